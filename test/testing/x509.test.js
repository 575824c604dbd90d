import 'reflect-metadata';
import { X509Certificate } from 'node:crypto';
import { X509Certificate as PeerCertificate, X509Crl } from '@peculiar/x509';
import { expect, it } from 'vitest';
import { newKeyPair } from '../../src/certs/key-pair.ts';
import { basicConstraints, keyUsage, writeCertificate, writeCrl } from '../../src/testing/x509.ts';
import { toPem } from '../../src/util/pem.ts';

const [notBefore, notAfter] = [new Date('2049-12-31T23:59:59Z'), new Date('2050-01-01T00:00:00Z')];

it.each([
  ['ec', { namedCurve: 'P-256' }],
  ['ec', { namedCurve: 'P-384' }],
  ['rsa', { modulusLength: 2048 }],
])('writes a certificate and a CRL that other parsers verify: %s %o', async (type, parameters) => {
  const { publicKey, privateKey } = newKeyPair(type, parameters);
  const name = { commonName: 'größe', organization: 'example' };
  const extensions = [basicConstraints(true, 0), keyUsage('keyCertSign', 'cRLSign')];
  const fields = { subject: name, publicKey, notBefore, notAfter, serial: 0x80n, extensions };
  const pem = toPem(writeCertificate(fields, { name, privateKey }));
  const certificate = new X509Certificate(pem);
  expect(certificate).toMatchObject({ subject: 'O=example\nCN=größe', serialNumber: '80', ca: true });
  expect([new Date(certificate.validFrom), new Date(certificate.validTo)]).toEqual([notBefore, notAfter]);
  expect(certificate.verify(publicKey)).toBe(true);

  const crl = new X509Crl(
    writeCrl({ thisUpdate: notBefore, nextUpdate: notAfter, revoked: [0x7fn] }, { name, privateKey }),
  );
  expect(crl.entries.map(({ serialNumber }) => serialNumber)).toEqual(['7f']);
  expect(await crl.verify({ publicKey: new PeerCertificate(pem).publicKey })).toBe(true);
});
