import { PassThrough } from 'node:stream';
import { expect, it } from 'vitest';
import { frames, openEncrypted } from '../../src/gate/proxy/ehbp.ts';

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
