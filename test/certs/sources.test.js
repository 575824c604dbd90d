import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { accountSlot, certificateSlot } from '../../src/certs/cache.ts';
import { readIdentity } from '../../src/certs/files.ts';
import { selfSigned } from '../../src/certs/self-signed.ts';
import { renewalTime, renewing } from '../../src/certs/source.ts';
import { silentLog } from '../../src/util/log.ts';
import { createCa } from '../support/ca.js';
import { scratch } from '../support/cli.js';
import { eventually, openGate, send } from '../support/gate.js';
import { saveIdentity } from '../support/services.js';

it('renews at two thirds of the lifetime, with jitter', () => {
  expect([0, 0.5, 1].map((random) => Math.round(renewalTime({ notBefore: 0, notAfter: 90 }, random)))).toEqual([
    57, 60, 63,
  ]);
});

it('offers the same certificate again when it cannot be attested, instead of ordering another', async () => {
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const offered = [];
  const adopt = async (identity) => offered.push(identity) === 1 && Promise.reject(new Error('the device failed'));
  renewing(undefined, async () => selfSigned(['a.test'], 3600_000), 10, silentLog).follow(adopt, stop.signal);
  await eventually(() => offered.length).toBe(2);
  expect(offered[1]).toBe(offered[0]);
});

it('opens version 1 cache files, by their version 1 names', async () => {
  const [folder, directory] = [scratch(), 'https://ca.test/dir'];
  const { cert, key, fingerprint } = createCa().issue('a.test');
  const store = (name, fields) => writeFileSync(join(folder, name), JSON.stringify({ version: 1, ...fields }));
  store('account-3f0f069f145c3cbd.json', { format: 'teegate-acme-account', key });
  store('certificate-5094be82bd9ceaa9.json', { format: 'teegate-acme-certificate', cert, key });
  expect(await accountSlot(folder, directory, silentLog).read()).toBe(key);
  expect(await certificateSlot(folder, directory, ['b.test', 'a.test'], silentLog).read()).toMatchObject({
    fingerprint,
    origin: 'cache',
  });
});

it('serves certificate files, takes up new ones, and keeps the old when the new are broken', async () => {
  const ca = createCa();
  const [first, second] = [ca.issue('first'), ca.issue('second')];
  const { cert, key } = saveIdentity(first);
  const { port, logs } = await openGate({ tls: { cert, key } });
  const stated = async () =>
    (await send(port, '/.well-known/teegate-attestation', { ca: ca.pem, rejectUnauthorized: true })).json.data.tls;
  expect(await stated()).toMatchObject({ public: first.fingerprint, key_origin: 'file', key_stored: true });

  writeFileSync(cert, second.cert);
  await eventually(() => logs.find(({ level }) => level === 'error')?.error).toContain(
    'the key does not belong to the certificate',
  );
  expect((await stated()).public).toBe(first.fingerprint);
  saveIdentity(second, dirname(cert));
  await eventually(async () => (await stated()).public).toBe(second.fingerprint);
});

it('reads PEM as people save it, and names what is wrong with the rest', async () => {
  const good = createCa().issue('good');
  const read = (changes, options) => readIdentity({ ...saveIdentity({ ...good, ...changes }), ...options });
  const windows = (pem) => Buffer.from(`\ufeffBag Attributes\r\n${pem.replaceAll('\n', ' \r\n  ')}`, 'utf16le');
  expect((await read({ cert: windows(good.cert), key: windows(good.key), ca: windows(good.ca) })).fingerprint).toBe(
    good.fingerprint,
  );
  await expect(read({ cert: good.cert + good.ca.slice(0, 200) })).rejects.toThrow('damaged or incomplete');
  await expect(read({ key: '' })).rejects.toThrow('expected an unencrypted private key');
  await expect(read({ ca: createCa().pem })).rejects.toThrow('was not issued under');
  await expect(read({}, { webPki: true })).rejects.toThrow('does not chain to a public root');
});
