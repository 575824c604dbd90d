/** What bundling could break, checked on dist/ in plain Node processes. */
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import { expect, it } from 'vitest';
import { simulateSnp } from '../../src/testing.ts';
import { CLI, run } from '../support/cli.js';
import { entriesOf } from '../support/evidence.js';
import { runAndList, sourcesOf } from '../support/loaded.js';
import { ROOT } from '../support/needs.js';

const { exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const ENTRY_POINTS = JSON.stringify(exports).match(/(?<=dist\/)[\w/]+(?=\.js")/g);
const BUNDLES = readdirSync(join(ROOT, 'dist'), { recursive: true })
  .filter((name) => name.endsWith('.js'))
  .map((name) => pathToFileURL(join(ROOT, 'dist', name)).href);

async function evaluate(program, ...flags) {
  const args = [...flags, '--input-type=module', '-e', program];
  const { status, stdout, stderr } = await run(process.execPath, args, { cwd: ROOT });
  expect(status, stderr).toBe(0);
  return stdout.trim();
}

it.each(ENTRY_POINTS)('%s exports what its source does, and has types', async (name) => {
  const shipped = await evaluate(`console.log(Object.keys(await import('./dist/${name}.js')).sort().join())`);
  const source = await import(join(ROOT, `src/${name}.ts`));
  expect(shipped.split(',')).toEqual(Object.keys(source).sort());
  expect(existsSync(join(ROOT, `dist/${name}.d.ts`))).toBe(true);
});

it('holds each module once, so that classes and caches are shared', () => {
  const sources = sourcesOf(BUNDLES);
  expect(sources).toContain('src/verify/errors.ts');
  expect(sources.filter((source, index) => sources.indexOf(source) !== index)).toEqual([]);
});

it('has no circle of files, in which one could run before what it imports', () => {
  const importsOf = (url) =>
    [...readFileSync(new URL(url), 'utf8').matchAll(/^import (?:.* from )?"(\..*)";$/gm)].map(
      ([, path]) => new URL(path, url).href,
    );
  const left = new Map(BUNDLES.map((url) => [url, importsOf(url)]));
  expect([...left.values()].flat().length).toBeGreaterThan(0);
  for (let size; size !== left.size; ) {
    size = left.size;
    for (const [url, imports] of left) if (!imports.some((each) => left.has(each))) left.delete(url);
  }
  expect([...left.keys()]).toEqual([]);
});

it('throws the same VerificationError from each entry point', async () => {
  const program = `import { verifyOnline } from 'teegate';
    import * as client from 'teegate/client';
    import { VerificationError } from 'teegate/verify';
    const error = await verifyOnline(new Uint8Array(9)).catch((thrown) => thrown);
    console.log(error.name, error instanceof VerificationError, error instanceof client.VerificationError);`;
  expect(await evaluate(program)).toBe('VerificationError true true');
});

it('names functions in a stack trace, and with source maps their lines in src/', async () => {
  const program = `import { parseSnpReport } from 'teegate/verify';
    try { parseSnpReport(new Uint8Array(9)); } catch ({ stack }) { console.log(stack); }`;
  expect(await evaluate(program)).toMatch(/at parseSnpReport \(.*dist\/chunks\/verify/);
  const [, line] = /at parseSnpReport \(.*src\/verify\/snp\/report\.ts:(\d+)/.exec(
    await evaluate(program, '--enable-source-maps'),
  );
  expect(readFileSync(join(ROOT, 'src/verify/snp/report.ts'), 'utf8').split('\n')[line - 1]).toContain('malformed(');
});

it.each(['teegate/verify', 'teegate/client'])('gives a bundler for browsers %s with nothing of Node', async (name) => {
  const stdin = { contents: `export * from '${name}';`, resolveDir: ROOT };
  const { outputFiles } = await build({ stdin, bundle: true, platform: 'browser', format: 'esm', write: false });
  expect(outputFiles[0].text).toContain('VerificationError');
});

it.each(['teegate', 'teegate/client', 'teegate/testing'])('loads no part of the gate for %s', async (name) => {
  const { status, stderr, sources } = await runAndList(['--input-type=module', '-e', `import '${name}';`]);
  expect(status, stderr).toBe(0);
  expect(sources).toContain('src/verify/verify.ts');
  expect(sources.filter((path) => /^src\/gate\/(accept|admit|forward)\//.test(path))).toEqual([]);
});

it('carries the licence of each package that it holds', () => {
  const notices = readFileSync(join(ROOT, 'dist/THIRD-PARTY-LICENSES.txt'), 'utf8');
  const held = new Set(sourcesOf(BUNDLES).flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []));
  expect(held).toContain('node_modules/zod');
  for (const folder of held) {
    const file = readdirSync(join(ROOT, folder))
      .sort()
      .find((name) => /^licen[cs]e/i.test(name));
    expect(notices).toContain(readFileSync(join(ROOT, folder, file), 'utf8').trim());
  }
});

it.each([
  [['--help'], ['cli'], ['commander']],
  [['help', 'keys'], ['access', 'cli', 'disk'], ['commander']],
  [['keys', 'inspect', '--help'], ['access', 'cli', 'disk'], ['commander']],
  [['measure', '--help'], ['cli', 'measure', 'verify'], ['commander']],
  [['verify', '-', '--allow-simulated', '--offline'], ['cli', 'collateral', 'disk', 'trust', 'verify'], ['commander']],
])('runs %j on the folders %j alone', async (args, folders, packages) => {
  const { status, stderr, sources } = await runAndList([CLI, ...args], { input: entriesOf(await simulateSnp()) });
  expect(status, stderr).toBe(0);
  const own = sources.filter((path) => !/^src\/util\/|\/version\.ts$/.test(path)).join('\n');
  const found = (pattern) => [...new Set(own.match(pattern))].sort();
  expect([found(/(?<=^src\/)\w+/gm), found(/(?<=^node_modules\/)[^/]+/gm)]).toEqual([folders, packages]);
});
