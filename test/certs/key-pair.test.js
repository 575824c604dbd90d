import { sign, verify } from 'node:crypto';
import { expect, it } from 'vitest';
import { compile } from '../../scripts/compile.js';
import { newKeyPair } from '../../src/certs/key-pair.ts';
import { run } from '../support/cli.js';

it.each([
  ['ec', { namedCurve: 'P-384' }, 'sha384'],
  ['rsa', { modulusLength: 2048 }, 'sha256'],
  ['ed25519', undefined, null],
])('makes an %s pair whose halves belong together', (type, options, hash) => {
  const { privateKey, publicKey } = newKeyPair(type, options);
  const data = Buffer.from('data');
  expect([privateKey.type, publicKey.type, publicKey.asymmetricKeyType]).toEqual(['private', 'public', type]);
  expect(verify(hash, data, publicKey, sign(hash, data, privateKey))).toBe(true);
  expect(verify(hash, data, newKeyPair(type, options).publicKey, sign(hash, data, privateKey))).toBe(false);
});

it('makes keys that can be read during a garbage collection', async () => {
  const module = JSON.stringify(await compile('src/certs/key-pair.ts'));
  // With generateKeyPairSync in its place, Node 20 never ends this loop.
  const program = `import { newKeyPair } from ${module};
    for (let round = 0; round < 5000; round++) {
      const { privateKey } = newKeyPair('x25519');
      for (let read = 0; read < 20; read++) privateKey.export({ format: 'jwk' });
    }
    console.log('done');`;
  const outcome = await run(process.execPath, ['--max-semi-space-size=1', '--input-type=module', '--eval', program]);
  expect(outcome).toMatchObject({ status: 0, stdout: 'done\n' });
});
