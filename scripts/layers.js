/**
 * Which folder of src/ may import which. `npm run lint` holds every import against this table, and the table in
 * docs/architecture.md too.
 *
 * A row lists what a folder may import from beside it: other folders, or single files. Any file may import `util`. A
 * folder inside another is also bound by the outer one's row. Files that lie directly in a folder may import all of it.
 */
export const LAYERS = {
  cli: 'all',
  gate: ['access', 'attest', 'certs', 'collateral', 'config', 'disk', 'inference', 'net', 'sealed', 'trust', 'verify'],
  client: ['collateral', 'disk', 'net', 'sealed', 'trust', 'verify'],
  witness: ['attest', 'certs/key-pair.ts', 'collateral', 'disk', 'net', 'verify'],
  web: ['verify'],
  measure: ['verify'],
  config: ['disk', 'inference', 'verify'],
  inference: [],
  access: ['disk', 'net'],
  certs: ['disk', 'net'],
  trust: ['collateral', 'disk', 'net', 'verify'],
  attest: ['certs/key-pair.ts', 'collateral', 'disk', 'net', 'verify'],
  collateral: ['disk', 'net', 'verify'],
  verify: [],
  sealed: [],
  net: [],
  disk: [],
  util: [],

  'gate/lifecycle': ['accept', 'admit', 'core', 'forward', 'metrics', 'routes'],
  'gate/admit': ['accept', 'core', 'forward', 'routes', 'sealed'],
  'gate/sealed': ['accept', 'core', 'forward'],
  'gate/routes': ['accept', 'core', 'metrics'],
  'gate/core': ['accept', 'forward', 'metrics'],
  'gate/forward': ['accept'],
  'gate/metrics': ['accept'],
  'gate/accept': [],

  'cli/commands': ['flags', 'output', 'demo-upstream.ts', 'signals.ts'],
  'cli/flags': ['output'],
  'cli/output': [],

  'attest/gpu': ['formats', 'host', 'simulator', 'check.ts', 'diagnosis.ts', 'gpu-types.ts', 'queue.ts', 'types.ts'],
  'attest/devices': ['formats', 'host', 'types.ts'],
  'attest/simulator': ['formats', 'gpu-types.ts', 'types.ts'],
  'attest/host': ['formats', 'types.ts'],
  'attest/formats': [],
};

/** These run in browsers too, so they import none of Node's modules. */
export const PORTABLE = ['sealed', 'util', 'verify', 'web'];
