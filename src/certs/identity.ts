import { createHash, createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { newKeyPair } from './key-pair.ts';

export type KeyOrigin = 'generated' | 'cache' | 'file';

/** A TLS certificate with its key. It is plain data, so that workers can be sent a copy. */
export interface Identity {
  /** The chain in PEM, leaf first. */
  cert: string;
  key: string;
  /** The authorities whose clients are accepted, for mTLS. */
  ca?: string;
  origin: KeyOrigin;
  /** Whether the key has been on a disk. */
  stored: boolean;
  /** Whether the gate wrote the certificate itself, and so may write another in its place. */
  selfSigned?: boolean;
  /** SHA-256 of the leaf, in hex. */
  fingerprint: string;
  /** SHA-256 of the leaf's SubjectPublicKeyInfo, in hex. */
  spki: string;
  /** In Unix milliseconds. */
  notBefore: number;
  notAfter: number;
}

export function fingerprintOf(der: Uint8Array): string {
  return createHash('sha256').update(der).digest('hex');
}

export function generateKey(): { privateKey: KeyObject; publicKey: KeyObject; pem: string } {
  const pair = newKeyPair('ec', { namedCurve: 'P-256' });
  return { ...pair, pem: String(pair.privateKey.export({ type: 'pkcs8', format: 'pem' })) };
}

function attempt<T>(problem: string, read: () => T): T {
  try {
    return read();
  } catch (cause) {
    throw new Error(problem, { cause });
  }
}

/** Each certificate in PEM text. A block that is cut short is an error, as a half-written file has one. */
export function readCertificates(pem: string): X509Certificate[] {
  const blocks = pem.split(/(?=-----BEGIN )/).filter((block) => block.startsWith('-----BEGIN CERTIFICATE'));
  return blocks.map((block) => attempt('a certificate is damaged or incomplete', () => new X509Certificate(block)));
}

/** Throws unless the certificate and the key belong together and TLS can use them. */
export function identityFrom(pem: string, key: string, origin: KeyOrigin): Identity {
  const chain = readCertificates(pem);
  const [leaf] = chain;
  if (!leaf) throw new Error('expected a certificate in PEM');
  const privateKey = attempt('expected an unencrypted private key in PEM', () => createPrivateKey(key));
  if (!leaf.checkPrivateKey(privateKey)) throw new Error('the key does not belong to the certificate');
  const cert = chain.map(String).join('');
  // Without `ca`, Node would parse all its built-in roots.
  createSecureContext({ cert, key, ca: [] });
  return describeIdentity(leaf, cert, key, origin);
}

/** Checks nothing, so it is for a certificate that the gate has just written for its own key. */
export function describeIdentity(leaf: X509Certificate, cert: string, key: string, origin: KeyOrigin): Identity {
  return {
    cert,
    key,
    origin,
    stored: origin !== 'generated',
    fingerprint: fingerprintOf(leaf.raw),
    spki: fingerprintOf(leaf.publicKey.export({ type: 'spki', format: 'der' })),
    notBefore: Date.parse(leaf.validFrom),
    notAfter: Date.parse(leaf.validTo),
  };
}
