import { createHash } from 'node:crypto';
import { isIPv4 } from 'node:net';
import { newKeyPair } from '../../src/certs/key-pair.ts';
import { basicConstraints, keyUsage, writeCertificate } from '../../src/testing/x509.ts';
import * as der from '../../src/util/der.ts';
import { toPem } from '../../src/util/pem.ts';

export const newKeys = () => newKeyPair('ec', { namedCurve: 'P-256' });

/** From an hour ago until tomorrow. */
export const validNow = () => ({ notBefore: new Date(Date.now() - 3600_000), notAfter: new Date(Date.now() + 864e5) });

/** A subjectAltName extension of DNS names, IPv4 addresses and URIs. */
export function altNames(names) {
  const encode = (name) =>
    isIPv4(name)
      ? der.element(0x87, Uint8Array.from(name.split('.')))
      : der.element(name.includes('://') ? 0x86 : 0x82, Buffer.from(name));
  return { oid: '2.5.29.17', value: der.sequence(...names.map(encode)) };
}

/** A private certificate authority. `pem` is its root; what `issue` returns suits both ends of mutual TLS. */
export function createCa(commonName = 'teegate test CA') {
  const { publicKey, privateKey } = newKeys();
  const issuer = { name: { commonName }, privateKey };
  const extensions = [basicConstraints(true), keyUsage('keyCertSign', 'cRLSign')];
  const raw = writeCertificate({ subject: issuer.name, publicKey, ...validNow(), extensions }, issuer);
  const pem = toPem(raw);

  /** Returns `cert`, `key` and `ca` as PEM, and the certificate's SHA-256 `fingerprint`. */
  function issue(name, hosts = ['localhost', '127.0.0.1']) {
    const keys = newKeys();
    const fields = { subject: { commonName: name }, publicKey: keys.publicKey, ...validNow() };
    const leaf = writeCertificate({ ...fields, extensions: [basicConstraints(false), altNames(hosts)] }, issuer);
    return {
      cert: toPem(leaf),
      key: keys.privateKey.export({ type: 'pkcs8', format: 'pem' }),
      ca: pem,
      fingerprint: createHash('sha256').update(leaf).digest('hex'),
    };
  }

  return { pem, raw, issuer, publicKey, issue };
}
