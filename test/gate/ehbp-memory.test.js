import { PassThrough } from 'node:stream';
import { expect, it } from 'vitest';
import { compile } from '../../scripts/compile.js';
import { openEncrypted } from '../../src/tinfoil/gate/ehbp.ts';
import { frames } from '../../src/tinfoil/gate/frames.ts';
import { run } from '../support/cli.js';

it.each([
  ['one caller', () => 'the same', 4],
  ['many callers', (at) => `caller ${at}`, 7],
])(
  'gives %s no more than is left free of 256 MiB, and has room again once the frames end',
  async (_, callerOf, held) => {
    const unfinished = Buffer.alloc(31 * 2 ** 20);
    unfinished.writeUInt32BE(32 * 2 ** 20);
    for (let round = 0; round < 2; round++) {
      const sources = Array.from({ length: 9 }, () => new PassThrough({ objectMode: true }));
      const readers = [];
      for (const [at, source] of sources.entries()) {
        source.write(unfinished);
        readers.push(
          frames(source, callerOf(at))
            .next()
            .catch((error) => error.constructor.name),
        );
        await new Promise(setImmediate);
      }
      for (const source of sources) source.end();
      expect(await Promise.all(readers)).toEqual(sources.map((_, at) => (at < held ? 'SyntaxError' : 'TooMuchHeld')));
    }
  },
);

it('holds nothing for a request that ended while the module loaded', async () => {
  const exchange = { awaitsReply: false, headers: { 'ehbp-encapsulated-key': '00'.repeat(32) } };
  const endless = new PassThrough();
  const keys = { privateKey: new Uint8Array(32).fill(1), publicKey: new Uint8Array(32).fill(1) };
  expect(await openEncrypted(exchange, endless, keys)).toBeUndefined();
});

it('holds little more than its bytes for a frame that comes a byte at a time', async () => {
  const program = `
    import { frames } from '${await compile('src/tinfoil/gate/frames.ts')}';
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
