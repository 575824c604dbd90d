import { createHash, X509Certificate } from 'node:crypto';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, it } from 'vitest';
import { challengeIdentity } from '../../src/certs/challenges.ts';
import { identityFrom } from '../../src/certs/identity.ts';
import { newKeyPair } from '../../src/certs/key-pair.ts';
import { selfSigned, withNames } from '../../src/certs/self-signed.ts';
import { writeCertificate } from '../../src/testing/x509.ts';
import { toPem } from '../../src/util/pem.ts';
import { parseCertificate } from '../../src/verify/x509/certificate.ts';
import { run } from '../support/cli.js';
import { ROOT } from '../support/needs.js';

const YEAR = 365 * 864e5;

it.each([1, 40])(
  'writes a server certificate for %i years that OpenSSL and the strict reader accept',
  async (years) => {
    const identity = await selfSigned(['localhost', '127.0.0.1', '::1'], years * YEAR);
    const leaf = new X509Certificate(identity.cert);
    expect(leaf).toMatchObject({
      subject: 'CN=teegate',
      ca: false,
      keyUsage: ['1.3.6.1.5.5.7.3.1'],
      subjectAltName: 'DNS:localhost, IP Address:127.0.0.1, IP Address:0:0:0:0:0:0:0:1',
    });
    expect(leaf.verify(leaf.publicKey)).toBe(true);
    expect(Math.abs(identity.notAfter - Date.now() - years * YEAR)).toBeLessThan(10_000);
    expect(parseCertificate(leaf.raw).notAfter).toBe(identity.notAfter);
  },
);

it("puts the digest of a TLS-ALPN answer in RFC 8737's critical extension", async () => {
  const { raw } = new X509Certificate((await challengeIdentity('a.test', 'answer')).cert);
  const digest = createHash('sha256').update('answer').digest('hex');
  expect(raw.toString('hex')).toContain(`06082b0601050507011f0101ff04220420${digest}`);
});

it.each([
  ['rsa', { modulusLength: 2048 }],
  ['ec', { namedCurve: 'P-384' }],
  ['ed25519', {}],
])('names other hosts for the same %s key', async (type, parameters) => {
  const { publicKey, privateKey } = newKeyPair(type, parameters);
  const name = { commonName: 'a.test' };
  const fields = { subject: name, publicKey, notBefore: new Date(), notAfter: new Date(), extensions: [] };
  const pem = toPem(writeCertificate(fields, { name, ...newKeyPair('ec', { namedCurve: 'P-256' }) }));
  const identity = identityFrom(pem, privateKey.export({ type: 'pkcs8', format: 'pem' }), 'file');
  const leaf = new X509Certificate((await withNames(identity, ['b.test'], () => true)).cert);
  expect([leaf.subjectAltName, leaf.publicKey.equals(publicKey)]).toEqual(['DNS:b.test', true]);
});

async function inHost(before, after) {
  const script = `const { startGate } = await import(${JSON.stringify(pathToFileURL(join(ROOT, 'dist/index.js')))});
    ${before};
    const settings = { 'listen-port': 0, 'listen-host': '127.0.0.1', 'upstream-port': 1 };
    await (await startGate(settings, { simulate: 'tdx' })).close();
    console.log(JSON.stringify(${after}));`;
  const { stdout, stderr, status } = await run(process.execPath, ['--input-type=module', '-e', script], { cwd: ROOT });
  expect(status, stderr).toBe(0);
  return JSON.parse(stdout.trim().split('\n').at(-1));
}

it("leaves no function on a host program's Reflect, and keeps the host's own", async () => {
  const names = 'Object.getOwnPropertyNames(Reflect)';
  expect(await inHost(`const had = ${names}`, `${names}.filter((name) => !had.includes(name))`)).toEqual([]);
  const own = "await import('reflect-metadata'); const own = Reflect.getMetadata";
  expect(await inHost(own, 'Reflect.getMetadata === own')).toBe(true);
});
