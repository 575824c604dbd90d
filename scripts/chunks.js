/**
 * Which modules share a file. Left alone, the bundler makes a file for each set of features that has a module in
 * common, which is nearly a file for each module.
 */
import { isAbsolute, join, relative, sep } from 'node:path';

/**
 * The files that a start waits for. Each row is one file, with what its modules import and no earlier row took, so these
 * files form no circle. A row comes before those that need more than it does. What only `import()` reaches stays out.
 */
const FILES = {
  version: ['gate/core/version.ts'],
  verify: [
    ...['verify/verify.ts', 'verify/inspect.ts', 'verify/x509/crl.ts', 'verify/x509/anchor.ts'],
    // The gate's check of its own evidence reads this too.
    'verify/azure/tpm-quote.ts',
    // `teegate/verify` exports these parsers, so they are loaded whatever the platform.
    ...['verify/azure/hcl.ts', 'verify/intel/pck.ts', 'verify/intel/quote.ts', 'verify/snp/report.ts'],
    'verify/snp/floors.ts',
  ],
  intel: ['verify/intel/verify.ts'],
  measure: ['measure/index.ts'],
  disk: ['disk/read.ts'],
  yaml: ['util/yaml.ts'],
  attest: ['attest/device.ts', 'attest/host/secure-boot.ts', 'certs/key-pair.ts'],
  keys: ['access/keys.ts', 'access/claims.ts'],
  // The browser client shares these names with the gate, and must import nothing else of it.
  sealed: ['sealed/protocol.ts'],
  forward: ['gate/accept/cors.ts', 'gate/accept/server.ts', 'gate/forward/pool.ts', 'gate/forward/relay.ts'],
  settings: ['config/resolve.ts'],
  gate: ['gate/lifecycle/log.ts', 'gate/lifecycle/start.ts', 'gate/lifecycle/engine.ts'],
  flags: ['cli/flags/config.ts'],
};

/** These stay files of their own, since other commands and the client use them too. */
const SHARED_PACKAGES = ['cborg', 'commander', 'lru-cache'];

/**
 * `@peculiar/x509` and what it needs: some 200 files, which a self-signed gate waits for. The bundler divides these
 * itself, because the simulators use a part of them that loads without the `Reflect` polyfill.
 */
export const CERTIFICATE_WRITER = ['@peculiar', 'asn1js', 'reflect-metadata', 'tslib', 'tsyringe'];

/** A file's path below src/, without its extension. */
export const nameOf = (root, file) => relative(join(root, 'src'), file).replaceAll(sep, '/').replace(/\.ts$/, '');

const packageOf = (id) => /.*node_modules[\\/]([^\\/]+)/.exec(id)?.[1];

/** Nearly every file needs some of the helpers in `util/`, so those that import nothing else are a file of their own. */
function isHelper(root, graph, id) {
  const isInUtil = (each) => isAbsolute(each) && nameOf(root, each).startsWith('util/');
  return [id, ...graph.getModuleInfo(id).importedIds].every(isInUtil);
}

function claim(root, graph) {
  const groups = new Map();
  function visit(id, name) {
    if (groups.has(id) || !isAbsolute(id) || SHARED_PACKAGES.includes(packageOf(id))) return;
    groups.set(id, isHelper(root, graph, id) ? 'util' : name);
    for (const imported of graph.getModuleInfo(id).importedIds) visit(imported, name);
  }
  for (const [name, files] of Object.entries(FILES)) {
    for (const file of files) {
      const id = join(root, 'src', file);
      if (!graph.getModuleInfo(id)) throw new Error(`scripts/chunks.js names src/${file}, which is not in the bundle`);
      visit(id, name);
    }
  }
  return groups;
}

/** The bundler's output options that divide and name the files. */
export function chunking(root) {
  let groups;
  function groupOf(id, graph) {
    groups ??= claim(root, graph);
    return CERTIFICATE_WRITER.includes(packageOf(id)) ? undefined : (groups.get(id) ?? packageOf(id));
  }
  /** Any other file is named after its last module, which imports the rest. */
  function chunkFileNames({ name, facadeModuleId, moduleIds }) {
    const last = facadeModuleId ?? moduleIds.at(-1) ?? '';
    const isNamed = !isAbsolute(last) || moduleIds.some((id) => packageOf(id) || groups.has(id));
    return `chunks/${isNamed ? name : nameOf(root, last).replaceAll('/', '-')}.js`;
  }
  return {
    chunkFileNames,
    codeSplitting: { includeDependenciesRecursively: false, groups: [{ name: groupOf, debugName: 'starts' }] },
  };
}
