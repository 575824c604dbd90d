/** What the package offers, checked on dist/ in plain Node processes. */
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { expect, it } from 'vitest';
import { CLI, run } from '../support/cli.js';
import { ROOT } from '../support/needs.js';

const { exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const ENTRY_POINTS = JSON.stringify(exports).match(/(?<=dist\/)[\w/]+(?=\.js")/g);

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

it.each(['teegate/verify', 'teegate/client', 'teegate/client/browser'])(
  'gives a bundler for browsers %s with nothing of Node',
  async (name) => {
    const stdin = { contents: `export * from '${name}';`, resolveDir: ROOT };
    const { outputFiles } = await build({ stdin, bundle: true, platform: 'browser', format: 'esm', write: false });
    expect(outputFiles[0].text).toContain('VerificationError');
  },
);

it('a command that is left waiting for ever does not end as a success', async () => {
  const silentInput = `Object.defineProperty(process, 'stdin', {
    value: new (process.getBuiltinModule('node:stream').PassThrough)(),
  });`;
  const preload = ['--import', `data:text/javascript,${encodeURIComponent(silentInput)}`];
  expect(await run(process.execPath, [...preload, CLI, 'verify', '-', '--offline'])).toMatchObject({
    status: 13,
    stdout: '',
    stderr: 'teegate: the command stopped before it had finished\n',
  });
});
