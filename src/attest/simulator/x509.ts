/**
 * Writes the simulators' certificates and CRLs (RFC 5280) with the structures that `@peculiar/x509` is built on. Its
 * generators cannot be used: they are asynchronous, and most simulators are not.
 */
import { constants, createHash, createPublicKey, type KeyObject, randomBytes, sign } from 'node:crypto';
import { AsnConvert, OctetString } from '@peculiar/asn1-schema';
import * as asn1 from '@peculiar/asn1-x509';
import { RawData, type ViewWriter } from 'asn1js';
import { toHex } from '../../util/bytes.ts';
import * as der from './der.ts';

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

export type KeyUsage = 'digitalSignature' | 'nonRepudiation' | 'keyCertSign' | 'cRLSign';

const encode = (structure: object): Uint8Array => new Uint8Array(AsnConvert.serialize(structure));
const bufferOf = (bytes: Uint8Array): ArrayBuffer => new Uint8Array(bytes).buffer;
const serialBytes = (serial: bigint): ArrayBuffer => bufferOf(der.integerBytes(serial));

/** Inside another value, the library's own class would write nothing. */
class Encoded extends RawData {
  override toBER(_sizeOnly?: boolean, writer?: ViewWriter): ArrayBuffer {
    writer?.write(this.data);
    return this.data;
  }
}

/** Stands in for a structure that is encoded already. */
function encoded<Structure>(data: Uint8Array): Structure {
  return { toASN: () => new Encoded({ data }), fromASN: undefined } as Structure;
}

const MAX_RECURRING = 1000;
const recurring = new Map<string, Uint8Array>();

/** A chain repeats its names, algorithms and extensions, and encoding them is much of a simulated gate's start. */
function encodeOnce(key: unknown[], make: () => object): Uint8Array {
  const text = JSON.stringify(key);
  const bytes = recurring.get(text) ?? encode(make());
  if (recurring.size < MAX_RECURRING) recurring.set(text, bytes);
  return bytes;
}

export function basicConstraints(cA: boolean, pathLength?: number): ExtensionFields {
  const fields = { cA, pathLenConstraint: cA ? pathLength : undefined };
  const value = encodeOnce(['constraints', fields], () => new asn1.BasicConstraints(fields));
  return { oid: asn1.id_ce_basicConstraints, critical: true, value };
}

export function keyUsage(...usages: KeyUsage[]): ExtensionFields {
  const flags = usages.reduce((all, usage) => all | asn1.KeyUsageFlags[usage], 0);
  const value = encodeOnce(['usage', flags], () => new asn1.KeyUsage(flags));
  return { oid: asn1.id_ce_keyUsage, critical: true, value };
}

export function subjectKeyId(key: KeyObject): ExtensionFields {
  return { oid: asn1.id_ce_subjectKeyIdentifier, value: encode(new asn1.SubjectKeyIdentifier(keyId(key))) };
}

export function authorityKeyId(key: KeyObject): ExtensionFields {
  const id = keyId(key);
  const value = encodeOnce(
    ['authority', toHex(id)],
    () => new asn1.AuthorityKeyIdentifier({ keyIdentifier: new asn1.KeyIdentifier(id) }),
  );
  return { oid: asn1.id_ce_authorityKeyIdentifier, value };
}

export function randomSerial(): bigint {
  return BigInt(`0x1${randomBytes(15).toString('hex')}`);
}

/** Returns DER. For a self-signed certificate, the issuer is the subject with its own private key. */
export function writeCertificate(fields: CertificateFields, issuer: Issuer): Uint8Array {
  const body = new asn1.TBSCertificate({
    version: asn1.Version.v3,
    serialNumber: serialBytes(fields.serial ?? randomSerial()),
    signature: encoded(writeAlgorithm(issuer.privateKey)),
    issuer: encoded(writeName(issuer.name)),
    validity: new asn1.Validity(fields),
    subject: encoded(writeName(fields.subject)),
    subjectPublicKeyInfo: encoded(spki(fields.publicKey)),
    extensions: fields.extensions.length > 0 ? extensionsOf(fields.extensions) : undefined,
  });
  return signed(encode(body), issuer.privateKey);
}

/** Returns DER. */
export function writeCrl({ thisUpdate, nextUpdate, revoked }: CrlFields, issuer: Issuer): Uint8Array {
  const revocationDate = new asn1.Time(thisUpdate);
  const entries = revoked.map(
    (serial) => new asn1.RevokedCertificate({ userCertificate: serialBytes(serial), revocationDate }),
  );
  const crlNumber = { oid: asn1.id_ce_cRLNumber, value: encode(new asn1.CRLNumber(1)) };
  const body = new asn1.TBSCertList({
    version: asn1.Version.v2,
    signature: encoded(writeAlgorithm(issuer.privateKey)),
    issuer: encoded(writeName(issuer.name)),
    thisUpdate: new asn1.Time(thisUpdate),
    nextUpdate: new asn1.Time(nextUpdate),
    revokedCertificates: entries.length > 0 ? entries : undefined,
    crlExtensions: extensionsOf([crlNumber, authorityKeyId(issuer.privateKey)]),
  });
  return signed(encode(body), issuer.privateKey);
}

export const writeExtensions = (extensions: ExtensionFields[]): Uint8Array => encode(extensionsOf(extensions));

/** Certificates, CRLs and OCSP answers are signed alike. `trailer` is for an OCSP responder's certificate. */
export function signed(body: Uint8Array, key: KeyObject, ...trailer: Uint8Array[]): Uint8Array {
  const signer = isRsa(key) ? { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 48 } : key;
  const signature = sign(isP256(key) ? 'sha256' : 'sha384', body, signer);
  return der.sequence(body, writeAlgorithm(key), der.bits(signature), ...trailer);
}

const isRsa = (key: KeyObject): boolean => key.asymmetricKeyType === 'rsa';
const isP256 = (key: KeyObject): boolean => key.asymmetricKeyDetails?.namedCurve === 'prime256v1';

const writeAlgorithm = (key: KeyObject): Uint8Array =>
  encodeOnce(['algorithm', isRsa(key), isP256(key)], () => algorithmOf(key));

function algorithmOf(key: KeyObject): asn1.AlgorithmIdentifier {
  if (!isRsa(key)) return new asn1.AlgorithmIdentifier({ algorithm: `1.2.840.10045.4.3.${isP256(key) ? 2 : 3}` });
  // RFC 4055's parameters. AMD writes out the default trailer field, which DER, and so the library, leaves out.
  const sha384 = der.sequence(der.oid('2.16.840.1.101.3.4.2.2'), der.NULL);
  const mgf1 = der.sequence(der.oid('1.2.840.113549.1.1.8'), sha384);
  const parts = [sha384, mgf1, der.integer(48), der.integer(1)].map((part, tag) => der.explicit(tag, part));
  const parameters = bufferOf(der.sequence(...parts));
  return new asn1.AlgorithmIdentifier({ algorithm: '1.2.840.113549.1.1.10', parameters });
}

/** OpenSSL is slow to export a key, and each is asked for several times. */
const exported = new WeakMap<KeyObject, Uint8Array>();

export function spki(key: KeyObject): Uint8Array {
  const bytes =
    exported.get(key) ?? (key.type === 'public' ? key : createPublicKey(key)).export({ type: 'spki', format: 'der' });
  exported.set(key, bytes);
  return bytes;
}

function keyId(key: KeyObject): Uint8Array {
  return createHash('sha256').update(spki(key)).digest().subarray(0, 20);
}

export function writeName({ commonName, organization }: DistinguishedName): Uint8Array {
  const part = (type: string, utf8String: string): asn1.RelativeDistinguishedName =>
    new asn1.RelativeDistinguishedName([
      new asn1.AttributeTypeAndValue({ type, value: new asn1.AttributeValue({ utf8String }) }),
    ]);
  return encodeOnce(
    ['name', commonName, organization],
    () => new asn1.Name([...(organization ? [part('2.5.4.10', organization)] : []), part('2.5.4.3', commonName)]),
  );
}

function writeExtension({ oid, critical = false, value }: ExtensionFields): Uint8Array {
  return encodeOnce(
    ['extension', oid, critical, toHex(value)],
    () => new asn1.Extension({ extnID: oid, critical, extnValue: new OctetString(bufferOf(value)) }),
  );
}

function extensionsOf(extensions: ExtensionFields[]): asn1.Extensions {
  return new asn1.Extensions(extensions.map((each) => encoded(writeExtension(each))));
}
