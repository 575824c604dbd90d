/**
 * Which folder of src/ may import which. `npm run lint` holds every import against this table.
 *
 * A row lists what a folder may import from beside it: other folders, or single files. Any file may import `util` and
 * `protocol`. A folder inside another is also bound by the outer one's row. Files that lie directly in a folder may import
 * all of it. `tinfoil/gate`, `tinfoil/client` and `tinfoil/verify` count as parts of the folders that they are named after.
 */
export const LAYERS = {
  cli: 'all',
  gate: [
    'access',
    'attest',
    'certs',
    'collateral',
    'config',
    'disk',
    'http',
    'inference',
    'net',
    'sealed',
    'trust',
    'verify',
  ],
  client: ['access/cors.ts', 'collateral', 'disk', 'http', 'net', 'sealed', 'trust', 'verify'],
  witness: ['attest', 'certs/key-pair.ts', 'collateral', 'disk', 'net', 'verify'],
  web: ['verify'],
  measure: ['verify'],
  config: ['disk', 'inference', 'verify'],
  inference: [],
  access: ['disk', 'http', 'net'],
  certs: ['disk', 'net'],
  trust: ['collateral', 'disk', 'net', 'verify'],
  attest: ['certs/key-pair.ts', 'collateral', 'disk', 'net', 'testing', 'verify'],
  testing: [
    'attest/formats',
    'attest/gpu-types.ts',
    'attest/types.ts',
    'certs/key-pair.ts',
    'collateral',
    'net',
    'verify',
  ],
  collateral: ['disk', 'net', 'verify'],
  http: ['net/addresses.ts'],
  verify: [],
  sealed: [],
  net: [],
  disk: [],
  protocol: [],
  util: [],

  'gate/lifecycle': ['admit', 'core', 'metrics', 'routes', 'upstream'],
  'gate/admit': ['core', 'metrics', 'routes', 'sealed', 'tinfoil', 'upstream'],
  'gate/sealed': ['core', 'routes/other-replica.ts'],
  'gate/routes': ['core', 'metrics', 'tinfoil'],
  'gate/tinfoil': ['core/state.ts', 'routes/documents.ts'],
  'gate/core': ['metrics', 'tinfoil', 'upstream'],
  'gate/upstream': ['core/state.ts'],
  'gate/metrics': [],

  'http/forward': ['accept', 'chunked.ts', 'queued.ts', 'valve.ts'],
  'http/accept': ['chunked.ts', 'queued.ts', 'valve.ts'],

  'cli/commands': ['flags', 'output', 'child.ts', 'demo-upstream.ts', 'signals.ts'],
  'cli/flags': ['output'],
  'cli/output': [],

  'attest/gpu': ['formats', 'host', 'check.ts', 'diagnosis.ts', 'gpu-types.ts', 'queue.ts', 'simulated.ts', 'types.ts'],
  'attest/devices': ['formats', 'host', 'types.ts'],
  'attest/host': ['formats', 'types.ts'],
  'attest/formats': [],
};

/** These run in browsers too, so they import none of Node's modules. */
export const PORTABLE = ['protocol', 'sealed', 'util', 'verify', 'web'];
