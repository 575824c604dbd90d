/** Writes the simulators' certificates and CRLs (RFC 5280). `@peculiar/x509` is asynchronous, and most simulators are not. */
import { constants, createHash, createPublicKey, type KeyObject, randomBytes, sign } from 'node:crypto';
import * as der from '../util/der.ts';

export interface DistinguishedName {
  commonName: string;
  organization?: string;
}

/** An RSA key signs with PSS and SHA-384, as AMD does; P-256 with SHA-256; P-384 with SHA-384. */
export interface Issuer {
  name: DistinguishedName;
  privateKey: KeyObject;
}

export interface ExtensionFields {
  oid: string;
  critical?: boolean;
  /** What goes inside the extension's octet string. */
  value: Uint8Array;
}

export interface CertificateFields {
  subject: DistinguishedName;
  publicKey: KeyObject;
  notBefore: Date;
  notAfter: Date;
  /** Random by default. */
  serial?: bigint;
  extensions: ExtensionFields[];
}

export interface CrlFields {
  thisUpdate: Date;
  nextUpdate: Date;
  /** Serial numbers. */
  revoked: bigint[];
}

const KEY_USAGES = { digitalSignature: 0x80, nonRepudiation: 0x40, keyCertSign: 0x04, cRLSign: 0x02 };
export type KeyUsage = keyof typeof KEY_USAGES;

export function basicConstraints(cA: boolean, pathLength?: number): ExtensionFields {
  const parts = cA ? [der.boolean(true), ...(pathLength === undefined ? [] : [der.integer(pathLength)])] : [];
  return { oid: '2.5.29.19', critical: true, value: der.sequence(...parts) };
}

export function keyUsage(...usages: KeyUsage[]): ExtensionFields {
  const flags = usages.reduce((all, usage) => all | KEY_USAGES[usage], 0);
  // A bit string starts with the number of bits that it leaves unused at its end.
  const content = flags === 0 ? Uint8Array.of(0) : Uint8Array.of(Math.log2(flags & -flags), flags);
  return { oid: '2.5.29.15', critical: true, value: der.element(0x03, content) };
}

export function subjectKeyId(key: KeyObject): ExtensionFields {
  return { oid: '2.5.29.14', value: der.octets(keyId(key)) };
}

export function authorityKeyId(key: KeyObject): ExtensionFields {
  return { oid: '2.5.29.35', value: der.sequence(der.element(0x80, keyId(key))) };
}

export function randomSerial(): bigint {
  return BigInt(`0x1${randomBytes(15).toString('hex')}`);
}

/** Returns DER. For a self-signed certificate, the issuer is the subject with its own private key. */
export function writeCertificate(fields: CertificateFields, issuer: Issuer): Uint8Array {
  const body = der.sequence(
    der.explicit(0, der.integer(2)),
    der.integer(fields.serial ?? randomSerial()),
    writeAlgorithm(issuer.privateKey),
    writeName(issuer.name),
    der.sequence(der.time(fields.notBefore), der.time(fields.notAfter)),
    writeName(fields.subject),
    spki(fields.publicKey),
    ...(fields.extensions.length > 0 ? [der.explicit(3, writeExtensions(fields.extensions))] : []),
  );
  return signed(body, issuer.privateKey);
}

/** Returns DER. */
export function writeCrl({ thisUpdate, nextUpdate, revoked }: CrlFields, issuer: Issuer): Uint8Array {
  const entries = revoked.map((serial) => der.sequence(der.integer(serial), der.time(thisUpdate)));
  const crlNumber = { oid: '2.5.29.20', value: der.integer(1) };
  const body = der.sequence(
    der.integer(1),
    writeAlgorithm(issuer.privateKey),
    writeName(issuer.name),
    der.time(thisUpdate),
    der.time(nextUpdate),
    ...(entries.length > 0 ? [der.sequence(...entries)] : []),
    der.explicit(0, writeExtensions([crlNumber, authorityKeyId(issuer.privateKey)])),
  );
  return signed(body, issuer.privateKey);
}

export function writeExtensions(extensions: ExtensionFields[]): Uint8Array {
  const write = ({ oid, critical, value }: ExtensionFields): Uint8Array =>
    der.sequence(der.oid(oid), ...(critical ? [der.boolean(true)] : []), der.octets(value));
  return der.sequence(...extensions.map(write));
}

/** Certificates, CRLs and OCSP answers are signed alike. `trailer` is for an OCSP responder's certificate. */
export function signed(body: Uint8Array, key: KeyObject, ...trailer: Uint8Array[]): Uint8Array {
  const signer = isRsa(key) ? { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 48 } : key;
  const signature = sign(isP256(key) ? 'sha256' : 'sha384', body, signer);
  return der.sequence(body, writeAlgorithm(key), der.bits(signature), ...trailer);
}

const isRsa = (key: KeyObject): boolean => key.asymmetricKeyType === 'rsa';
const isP256 = (key: KeyObject): boolean => key.asymmetricKeyDetails?.namedCurve === 'prime256v1';

function writeAlgorithm(key: KeyObject): Uint8Array {
  if (!isRsa(key)) return der.sequence(der.oid(`1.2.840.10045.4.3.${isP256(key) ? 2 : 3}`));
  // RFC 4055's parameters. AMD writes out the default trailer field, which strict DER would leave out.
  const sha384 = der.sequence(der.oid('2.16.840.1.101.3.4.2.2'), der.NULL);
  const mgf1 = der.sequence(der.oid('1.2.840.113549.1.1.8'), sha384);
  const parts = [sha384, mgf1, der.integer(48), der.integer(1)].map((part, tag) => der.explicit(tag, part));
  return der.sequence(der.oid('1.2.840.113549.1.1.10'), der.sequence(...parts));
}

export function spki(key: KeyObject): Uint8Array {
  return (key.type === 'public' ? key : createPublicKey(key)).export({ type: 'spki', format: 'der' });
}

function keyId(key: KeyObject): Uint8Array {
  return createHash('sha256').update(spki(key)).digest().subarray(0, 20);
}

export function writeName({ commonName, organization }: DistinguishedName): Uint8Array {
  const part = (type: string, text: string): Uint8Array =>
    der.element(0x31, der.sequence(der.oid(type), der.utf8String(text)));
  return der.sequence(...(organization ? [part('2.5.4.10', organization)] : []), part('2.5.4.3', commonName));
}
