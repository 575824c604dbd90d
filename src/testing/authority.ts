/** Throwaway certificate chains, any property of which a test can bend. */

import { generateKeyPair, type KeyObject, type KeyPairKeyObjectResult } from 'node:crypto';
import { promisify } from 'node:util';
import { hash } from '../attest/formats/hash.ts';
import { newKeyPair } from '../certs/key-pair.ts';
import { type OptionTable, tableOf } from '../util/options.ts';
import {
  authorityKeyId,
  basicConstraints,
  type DistinguishedName,
  type ExtensionFields,
  type Issuer,
  type KeyUsage,
  keyUsage,
  spki,
  subjectKeyId,
  writeCertificate,
  writeCrl,
} from './x509.ts';

export type KeyPair = KeyPairKeyObjectResult;

/** Verifiers know a simulated root by this organisation. */
export const MARK = 'teegate SIMULATED';

const DAY_MS = 864e5;
/** Everything lasts this long, CRLs and collateral too, so that a simulated gate never needs new ones. */
const LIFETIME_DAYS = 3650;

export interface PkiOptions {
  /** `false` leaves out the marks of simulation, so that the evidence passes only through `trustRoots`. */
  marked?: boolean;
  /** Certificates, CRLs and collateral are valid from a day before this time, for ten years. Defaults to now. */
  now?: Date;
}

export interface CertificateOverrides {
  subject?: Partial<DistinguishedName>;
  issuer?: Partial<DistinguishedName>;
  serial?: bigint;
  notBefore?: Date;
  notAfter?: Date;
  ca?: boolean;
  pathLength?: number;
  keyUsage?: KeyUsage[];
  /** By OID: a value to add or put in place of the usual one, or `null` to leave it out. */
  extensions?: Record<string, Uint8Array | Omit<ExtensionFields, 'oid'> | null>;
  /** Signs it in place of the issuer's key. */
  signedBy?: KeyObject;
  /** Lists it in its issuer's CRL. */
  revoked?: boolean;
}

export interface CrlOverrides {
  issuer?: Partial<DistinguishedName>;
  thisUpdate?: Date;
  nextUpdate?: Date;
  /** Serial numbers, besides those of certificates marked `revoked`. */
  revoked?: bigint[];
  signedBy?: KeyObject;
}

export const PKI_OPTIONS: OptionTable<PkiOptions> = { marked: 'switch', now: 'value' };

const NAME: OptionTable<DistinguishedName> = tableOf(['commonName', 'organization']);

export const CERTIFICATE_OVERRIDES: OptionTable<CertificateOverrides> = {
  ...tableOf(['subject', 'issuer'], NAME),
  ...tableOf(['serial', 'notBefore', 'notAfter', 'pathLength', 'keyUsage', 'extensions', 'signedBy']),
  ...tableOf(['ca', 'revoked'], 'switch'),
};

export const CRL_OVERRIDES: OptionTable<CrlOverrides> = {
  issuer: NAME,
  ...tableOf(['thisUpdate', 'nextUpdate', 'revoked', 'signedBy']),
};

export interface Issued extends Issuer {
  der: Uint8Array;
  serial: bigint;
  revoked: boolean;
}

interface Template {
  commonName: string;
  key: KeyPair;
  /** Self-signed without one. */
  issuer?: Issuer;
  ca?: boolean;
  pathLength?: number;
  serial?: bigint;
  extensions?: ExtensionFields[];
}

export function ecKey(namedCurve: 'P-256' | 'P-384'): KeyPair {
  return newKeyPair('ec', { namedCurve });
}

/** AMD's keys have 4096 bits, which take seconds to find. */
export function rsaKey(): Promise<KeyPair> {
  return promisify(generateKeyPair)('rsa', { modulusLength: 2048 });
}

/** A SHA-384 value that is the same on every start. */
export function constantDigest(label: string): Buffer {
  return hash('sha384', `${MARK} ${label}`);
}

export function validity({ now = new Date() }: PkiOptions): { from: Date; until: Date } {
  return { from: new Date(now.getTime() - DAY_MS), until: new Date(now.getTime() + LIFETIME_DAYS * DAY_MS) };
}

/** Lays `changes` over `base`, descending into plain objects only. */
export function merge<T extends object>(base: T, changes: T): T {
  const isPlain = (value: unknown): value is object => value?.constructor === Object;
  const merged = { ...base };
  for (const name of Object.keys(changes) as (keyof T)[]) {
    const [old, next] = [base[name], changes[name]];
    merged[name] = isPlain(old) && isPlain(next) ? merge(old, next) : next;
  }
  return merged;
}

/** Each key keeps one serial number, so that a variant's CRL speaks of the original's certificates too. */
function serialOf({ publicKey }: KeyPair): bigint {
  return BigInt(`0x1${hash('sha256', spki(publicKey)).toString('hex', 0, 15)}`);
}

export function issue(pki: PkiOptions, template: Template, overrides: CertificateOverrides = {}): Issued {
  const { publicKey, privateKey } = template.key;
  const { from, until } = validity(pki);
  const { ca = false, pathLength, serial = serialOf(template.key) } = { ...template, ...overrides };
  const organization = pki.marked === false ? 'teegate test' : MARK;
  const name = { commonName: template.commonName, organization, ...overrides.subject };
  const issuer = template.issuer ?? { name, privateKey };
  const usual = [
    basicConstraints(ca, pathLength),
    keyUsage(...(overrides.keyUsage ?? (template.ca ? ['keyCertSign', 'cRLSign'] : ['digitalSignature']))),
    subjectKeyId(publicKey),
    authorityKeyId(issuer.privateKey),
    ...(template.extensions ?? []),
  ];
  const changed = overrides.extensions ?? {};
  const extensions = [
    ...usual.filter(({ oid }) => !(oid in changed)),
    ...Object.entries(changed).flatMap(([oid, value]) =>
      value ? [{ oid, ...(value instanceof Uint8Array ? { value } : value) }] : [],
    ),
  ];
  const { notBefore = from, notAfter = until, revoked = false } = overrides;
  const fields = { subject: name, publicKey, notBefore, notAfter, serial, extensions };
  return { name, privateKey, serial, revoked, der: writeCertificate(fields, signer(issuer, overrides)) };
}

export function issueCrl(pki: PkiOptions, issuer: Issuer, covered: Issued[], overrides: CrlOverrides = {}): Uint8Array {
  const { from, until } = validity(pki);
  const { thisUpdate = from, nextUpdate = until } = overrides;
  const revoked = [...covered.filter((each) => each.revoked).map((each) => each.serial), ...(overrides.revoked ?? [])];
  return writeCrl({ thisUpdate, nextUpdate, revoked }, signer(issuer, overrides));
}

function signer(issuer: Issuer, overrides: Pick<CrlOverrides, 'issuer' | 'signedBy'>): Issuer {
  return { name: { ...issuer.name, ...overrides.issuer }, privateKey: overrides.signedBy ?? issuer.privateKey };
}
