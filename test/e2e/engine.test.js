/** The command changes V8's flags while it starts. What it leaves behind is read from inside a serving gate. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { CLI, run, scratch } from '../support/cli.js';
import { echo, eventually, send, spawnGate } from '../support/gate.js';

/** The tag is a hash of the flags. Objects that stay alive make the young heap grow as far as it may. */
const READ = `
  const v8 = process.getBuiltinModule('node:v8');
  function read() {
    const kept = Array.from({ length: 2e6 }, (_, at) => ({ at }));
    const young = v8.getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space').space_size;
    return JSON.stringify({ tag: v8.cachedDataVersionTag(), young, kept: kept.length });
  }`;

async function inGate(...flags) {
  const file = join(scratch(), 'reading');
  const preload = `${READ}
    process.on('SIGUSR2', () => process.getBuiltinModule('node:fs').writeFileSync(${JSON.stringify(file)}, read()));`;
  const nodeArgs = [...flags, '--import', `data:text/javascript,${encodeURIComponent(preload)}`];
  const { port, child } = await spawnGate({}, echo, { nodeArgs });
  expect((await send(port, '/')).status).toBe(200);
  child.kill('SIGUSR2');
  const parse = () => JSON.parse(readFileSync(file, 'utf8'));
  await eventually(parse).toBeDefined();
  return parse();
}

/** Sets what a serving gate should have changed, and nothing else. */
async function inPlainNode(...flags) {
  const program = `${READ} v8.setFlagsFromString('--no-allocation-site-pretenuring'); console.log(read());`;
  return JSON.parse((await run(process.execPath, [...flags, '--eval', program])).stdout);
}

it.each([[[]], [['--no-opt']], [['--no-sparkplug']]])('serves with the compilers that %j leaves on', async (flags) => {
  const [{ tag }, plain] = await Promise.all([inGate(...flags), inPlainNode(...flags)]);
  expect(tag).toBe(plain.tag);
  expect(tag).not.toBe((await inPlainNode('--no-opt', '--no-sparkplug')).tag);
});

it('keeps to the limit on the young heap that it was started with', async () => {
  const limit = 2 * 2 * 2 ** 20;
  expect((await inGate('--max-semi-space-size=2')).young).toBeLessThanOrEqual(limit);
  expect((await inGate()).young).toBeGreaterThan(limit);
});

it('does not end as a success if a command is left waiting for ever', async () => {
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
