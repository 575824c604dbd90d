import { PassThrough } from 'node:stream';
import { expect, it } from 'vitest';
import { frames } from '../../src/gate/proxy/ehbp.ts';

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
