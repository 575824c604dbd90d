/** Writes dist/: the code, its type declarations and the verification page. */
import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'rolldown';
import { buildPage } from './page.js';

/** What package.json offers, and the programs of two child processes. Each has the same name in src/ and dist/. */
const ENTRY_POINTS = [
  ...['index', 'cli/main', 'client/index', 'client/browser', 'measure/index', 'testing', 'verify/index'],
  ...['gate/lifecycle/workers/worker', 'attest/gpu/process'],
];

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
rmSync('dist', { recursive: true, force: true });
execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '--emitDeclarationOnly'], { stdio: 'inherit' });
await build({
  input: Object.fromEntries(ENTRY_POINTS.map((name) => [name, `./src/${name}.ts`])),
  platform: 'node',
  external: (id, _, isResolved) => !isResolved && !id.startsWith('.'),
  output: {
    dir: 'dist',
    chunkFileNames: 'chunks/[name]-[hash].js',
    // Node takes longer to find the verifier's hundred modules than to verify with them.
    codeSplitting: { groups: [{ name: 'verify', test: /src[\\/](tinfoil[\\/])?verify[\\/]/ }] },
    sourcemap: true,
    sourcemapExcludeSources: true,
  },
});
chmodSync('dist/cli/main.js', 0o755);
mkdirSync('dist/web', { recursive: true });
writeFileSync('dist/web/index.html', await buildPage(process.cwd()));
