import { PassThrough } from 'node:stream';
import { expect, it } from 'vitest';
import { openEncrypted } from '../../src/gate/proxy/ehbp.ts';
import { frames } from '../../src/gate/proxy/frames.ts';
import { run } from '../support/cli.js';

it('holds at most 256 MiB of unfinished frames, and has room again once they end', async () => {
  const unfinished = Buffer.alloc(31 * 2 ** 20);
  unfinished.writeUInt32BE(32 * 2 ** 20);
  for (let round = 0; round < 2; round++) {
    const sources = Array.from({ length: 9 }, () => new PassThrough({ objectMode: true }));
    const readers = sources.map(
      (source) =>
        source.write(unfinished) &&
        frames(source)
          .next()
          .catch((error) => error.constructor.name),
    );
    expect(await Promise.race(readers)).toBe('TooMuchHeld');
    for (const source of sources) source.end();
    expect((await Promise.all(readers)).filter((name) => name === 'SyntaxError')).toHaveLength(8);
  }
});

it.each([
  ['was cancelled', { cancelled: true, status: 0 }],
  ['was refused', { cancelled: false, status: 413 }],
])('holds nothing for a request that %s while the module loaded', async (_, state) => {
  const exchange = { ...state, headers: { 'ehbp-encapsulated-key': '00'.repeat(32) } };
  const endless = new PassThrough();
  const keys = { privateKey: new Uint8Array(32).fill(1), publicKey: new Uint8Array(32).fill(1) };
  expect(await openEncrypted(exchange, endless, keys)).toBeUndefined();
});

it('holds little more than its bytes for a frame that comes a byte at a time', async () => {
  const program = `
    import { frames } from '${new URL('../../dist/gate/proxy/frames.js', import.meta.url)}';
    async function* trickle() {
      yield Buffer.of(0, 0, 0x40, 0);
      for (let sent = 1; sent < 0x4000; sent++) yield Buffer.alloc(4096).subarray(0, 1);
      for (let pass = 0; pass < 2; pass++) await new Promise((resolve) => setTimeout(resolve, 20, gc()));
      console.log(process.memoryUsage().arrayBuffers);
      yield Buffer.of(0);
    }
    await frames(trickle()).next();`;
  const { status, stdout } = await run(process.execPath, ['--expose-gc', '--input-type=module', '-e', program]);
  expect(status).toBe(0);
  expect(Number.parseInt(stdout, 10)).toBeLessThan(2 ** 22);
});
