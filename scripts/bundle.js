/**
 * Bundles src/ into dist/. Node spends more on finding and linking a small module than on running it, so modules that
 * are always loaded together become one file. Each `import()` stays a boundary, and all entry points share one copy of
 * each module. Nothing is minified, so a stack trace names the functions that the source does.
 */
import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, isAbsolute, join, posix, sep } from 'node:path';
import { build } from 'rolldown';
import { CERTIFICATE_WRITER, chunking, nameOf } from './chunks.js';
import { licencesOf } from './licences.js';

/** The packages that a command, a gate or the verifier always loads. The others are imported from node_modules when first used. */
const INLINED = ['cborg', 'commander', 'lru-cache', 'yaml', 'zod', ...CERTIFICATE_WRITER];

/** What package.json offers, by its name under both src/ and dist/. */
function entryPoints(root) {
  const { bin, exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  const names = JSON.stringify([bin, exports]).match(/(?<=dist\/)[\w/-]+(?=\.js")/g);
  return Object.fromEntries(names.map((name) => [name, join(root, 'src', `${name}.ts`)]));
}

/**
 * Keeps paths that start from `import.meta.url` true, by giving each module the URL that it would have unbundled. A
 * script that is named in this way is the program of a child process, and becomes an entry point.
 */
function keepPlaces(root) {
  return {
    name: 'keep-places',
    transform: {
      filter: { id: /\.ts$/, code: 'import.meta.url' },
      handler(code, id) {
        for (const [, script] of code.matchAll(/new URL\('([\w./-]+)\.js', import\.meta\.url\)/g)) {
          const source = join(dirname(id), `${script}.ts`);
          this.emitFile({ type: 'chunk', id: source, fileName: `${nameOf(root, source)}.js` });
        }
        const place = `new URL('<dist>/${nameOf(root, id)}.js', import.meta.url)`;
        // No line moves, so the source map still holds.
        return { code: code.replaceAll('import.meta.url', place), map: null };
      },
    },
    renderChunk: (code, { fileName }) => ({
      code: code.replaceAll('<dist>', posix.relative(posix.dirname(fileName), '.') || '.'),
      map: null,
    }),
  };
}

/**
 * To `import` one of its own modules, Node reads every lazy export: that of `node:http` loads a WebSocket client, and
 * that of `node:tls` lists the root certificates. The folders that a client uses keep `import`, for other runtimes.
 */
function lazyBuiltins(root) {
  const isForNode = (id) => /^(access|attest|certs|cli|config|gate|measure)\//.test(nameOf(root, id));
  const asCall = (_, names, from) => `const ${names.replaceAll(' as ', ': ')} = process.getBuiltinModule(${from});`;
  return {
    name: 'lazy-builtins',
    renderChunk: (code, { moduleIds }) =>
      moduleIds.some(isForNode)
        ? { code: code.replace(/^import (\{.*\}) from ("node:.*");$/gm, asCall), map: null }
        : null,
  };
}

/** Commander loads `node:child_process`, and with it all of Node's sockets, for commands that are programs of their own. */
function lazySubprocesses() {
  const eager = "const childProcess = require('node:child_process');";
  const lazy = "const childProcess = { spawn: (...args) => require('node:child_process').spawn(...args) };";
  return {
    name: 'lazy-subprocesses',
    transform: {
      filter: { id: /commander[\\/]lib[\\/]command\.js$/ },
      handler: (code) => ({ code: code.replace(eager, lazy), map: null }),
    },
  };
}

/** The command's first file must be CommonJS, for the reason that it gives, and its released name ends in `.js`. */
function commonJsLauncher() {
  return {
    name: 'commonjs-launcher',
    generateBundle(_, { 'cli/main.js': launcher }) {
      launcher.code = launcher.code.replace('export {};', '');
      this.emitFile({ type: 'asset', fileName: 'cli/package.json', source: '{ "type": "commonjs" }\n' });
    },
  };
}

export async function bundle(root) {
  const { output } = await build({
    cwd: root,
    input: entryPoints(root),
    platform: 'node',
    external: (id) => !id.startsWith('.') && !isAbsolute(id) && !INLINED.includes(id.split('/')[0]),
    resolve: {
      symlinks: false,
      // The same code as ES modules, of which only the parts in use are kept.
      alias: {
        tsyringe: join(root, 'node_modules/tsyringe/dist/esm2015/index.js'),
        yaml: join(root, 'node_modules/yaml/browser/index.js'),
      },
    },
    preserveEntrySignatures: 'allow-extension',
    plugins: [keepPlaces(root), lazyBuiltins(root), lazySubprocesses(), commonJsLauncher()],
    onLog(level, log, print) {
      print(level === 'warn' ? 'error' : level, log);
    },
    output: {
      dir: join(root, 'dist'),
      ...chunking(root),
      minifyInternalExports: false,
      comments: { jsdoc: false },
      sourcemap: true,
      sourcemapExcludeSources: true,
    },
  });
  const inputs = output.flatMap(({ moduleIds = [] }) => moduleIds.map((id) => id.replaceAll(sep, '/')));
  const notices = licencesOf(root, inputs).map(({ name, text }) => `This folder includes ${name}:\n\n${text}\n`);
  writeFileSync(join(root, 'dist/THIRD-PARTY-LICENSES.txt'), notices.join('\n\n'));
}
