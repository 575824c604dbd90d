/** OCSP answers (RFC 6960). They are judged by their dates, so one that a server has stapled serves as well. */
import { equalBytes, fromLatin1, toLatin1 } from '../../util/bytes.ts';
import { digest, type Hash } from '../core/crypto.ts';
import { fail, malformed } from '../core/fail.ts';
import { memoize } from '../core/memo.ts';
import { isCurrent, requireCurrent, type Validity } from '../core/time.ts';
import {
  BASIC_CONSTRAINTS,
  type Certificate,
  type CertifiedKey,
  commonName,
  KEY_USAGE,
  parseCertificate,
  USAGE,
} from './certificate.ts';
import { children, type Element, expectTag, readDer, readOid, readSerial, readTime, TAG } from './der.ts';
import { isSignedBy, readExtensions, type Signed } from './signed.ts';

/** What an answer says of one certificate. */
export interface Status extends Validity {
  hash?: Hash;
  nameHash: Uint8Array;
  keyHash: Uint8Array;
  serial: string;
  state: 'good' | 'revoked' | 'on hold' | 'unknown';
}

export interface OcspResponse extends Signed {
  statuses: Status[];
  responders: Certificate[];
  /** The value of the nonce extension. */
  nonce?: Uint8Array;
}

/** A certificate whose status is wanted. */
export interface OcspQuery {
  subject: Certificate;
  issuer: CertifiedKey;
}

const OCSP_NONCE = '1.3.6.1.5.5.7.48.1.2';
const BASIC_RESPONSE = '1.3.6.1.5.5.7.48.1.1';
const NO_CHECK = '1.3.6.1.5.5.7.48.1.5';
const OCSP_SIGNING = '1.3.6.1.5.5.7.3.9';
const EXTENDED_USAGE = '2.5.29.37';
const HASHES: Record<string, Hash> = {
  '1.3.14.3.2.26': 'SHA-1',
  '2.16.840.1.101.3.4.2.1': 'SHA-256',
  '2.16.840.1.101.3.4.2.2': 'SHA-384',
};
const CERTIFICATE_HOLD = 6;
/** How long an answer without a `nextUpdate` holds. */
const DEFAULT_LIFETIME_MS = 3_600_000;
const MAX_BYTES = 2 ** 14;
const MAX_RESPONDERS = 4;
const MAX_STATUSES = 16;

const tagged = (elements: Element[], number: number): Element | undefined =>
  elements.find(({ tag }) => tag === TAG.context + number);

function readNonce(wrapper: Element | undefined): Uint8Array | undefined {
  const extensions = readExtensions(wrapper);
  for (const [oid, { critical }] of extensions) {
    if (critical && oid !== OCSP_NONCE) fail('unsupported', `an OCSP answer has the critical extension ${oid}`);
  }
  return extensions.get(OCSP_NONCE)?.value;
}

function readState(state: Element | undefined): Status['state'] {
  if (state?.tag === 0x80) return 'good';
  if (state?.tag === 0x82) return 'unknown';
  const reason = tagged(children(state, TAG.context + 1), 0);
  return reason?.content.at(-1) === CERTIFICATE_HOLD ? 'on hold' : 'revoked';
}

function readStatus(single: Element): Status {
  const [id, state, thisUpdate, ...rest] = children(single);
  const [algorithm, nameHash, keyHash, serial] = children(id);
  const [notBefore, nextUpdate] = [readTime(thisUpdate), tagged(rest, 0)];
  readNonce(tagged(rest, 1));
  return {
    hash: HASHES[readOid(children(algorithm)[0])],
    nameHash: expectTag(nameHash, TAG.octetString).content,
    keyHash: expectTag(keyHash, TAG.octetString).content,
    serial: readSerial(serial),
    state: readState(state),
    notBefore,
    notAfter: nextUpdate ? readTime(readDer(nextUpdate.content)) : notBefore + DEFAULT_LIFETIME_MS,
  };
}

const parse = memoize((key): OcspResponse => {
  const der = fromLatin1(key);
  const [outcome, wrapper] = children(readDer(der));
  const [code] = expectTag(outcome, TAG.enumerated).content;
  if (code !== 0) malformed(`an OCSP answer holds only the error ${code}`);
  const [type, response] = children(children(wrapper, TAG.context)[0]);
  if (readOid(type) !== BASIC_RESPONSE) fail('unsupported', 'an OCSP answer is not of the basic type');
  const [body, algorithm, signature, certificates] = children(readDer(expectTag(response, TAG.octetString).content));
  const fields = children(body);
  const [, , statuses, extensions] = fields.slice(fields[0]?.tag === TAG.context ? 1 : 0);
  const bits = expectTag(signature, TAG.bitString).content;
  if (bits[0] !== 0) malformed('an OCSP answer has a malformed signature');
  const responders = certificates ? children(children(certificates, TAG.context)[0]) : [];
  if (responders.length > MAX_RESPONDERS) malformed(`an OCSP answer has more than ${MAX_RESPONDERS} certificates`);
  if (children(statuses).length > MAX_STATUSES) malformed(`an OCSP answer has more than ${MAX_STATUSES} statuses`);
  return {
    der,
    body: expectTag(body, TAG.sequence).whole,
    algorithm: expectTag(algorithm, TAG.sequence),
    signature: bits.subarray(1),
    statuses: children(statuses).map(readStatus),
    responders: responders.map(({ whole }) => parseCertificate(whole)),
    nonce: readNonce(extensions),
  };
});

/** The same bytes give the same object. */
export function parseAnswer(der: Uint8Array): OcspResponse {
  if (der.length > MAX_BYTES) malformed(`an OCSP answer is over the limit of ${MAX_BYTES} bytes`);
  return parse(toLatin1(der));
}

const hashed = new WeakMap<Certificate, Map<Hash, [Uint8Array, Uint8Array]>>();

/** The two hashes by which OCSP names an issuer: of its name as encoded, and of its key's bits. */
export async function issuerHashes({ subject, issuer }: OcspQuery, hash: Hash): Promise<[Uint8Array, Uint8Array]> {
  // Only one key can have signed the subject, so it stands for the whole question.
  const known = hashed.get(subject)?.get(hash);
  if (known) return known;
  const fields = children(readDer(subject.body));
  const name = expectTag(fields[fields[0]?.tag === TAG.context ? 3 : 2], TAG.sequence).whole;
  const key = expectTag(children(readDer(issuer.spki))[1], TAG.bitString).content.subarray(1);
  const hashes = await Promise.all([digest(hash, name), digest(hash, key)]);
  hashed.set(subject, (hashed.get(subject) ?? new Map()).set(hash, hashes));
  return hashes;
}

async function isAbout({ hash, nameHash, keyHash }: Status, question: OcspQuery): Promise<boolean> {
  if (!hash) return false;
  const [name, key] = await issuerHashes(question, hash);
  return equalBytes(name, nameHash) && equalBytes(key, keyHash);
}

export function isResponder({ extensions }: Certificate): boolean {
  const usages = extensions.get(EXTENDED_USAGE);
  return usages !== undefined && children(readDer(usages.value)).map(readOid).includes(OCSP_SIGNING);
}

/** The issuer itself, or a responder that this very issuer has appointed (§4.2.2.2). */
async function findSigner(answer: OcspResponse, issuer: CertifiedKey): Promise<CertifiedKey | undefined> {
  const understood = [BASIC_CONSTRAINTS, KEY_USAGE, EXTENDED_USAGE, NO_CHECK];
  for (const responder of answer.responders) {
    const plain = [...responder.extensions].every(([oid, { critical }]) => !critical || understood.includes(oid));
    if (!plain || !isResponder(responder) || !(responder.usage & USAGE.digitalSignature)) continue;
    if ((await isSignedBy(responder, issuer)) && (await isSignedBy(answer, responder))) return responder;
  }
  return (await isSignedBy(answer, issuer)) ? issuer : undefined;
}

/** The genuine statuses of a certificate, each no more lasting than its signer. Only forged ones are an error. */
export async function statusesOf(question: OcspQuery, answers: OcspResponse[]): Promise<Status[]> {
  const genuine: Status[] = [];
  let forged = false;
  for (const answer of answers) {
    for (const status of answer.statuses) {
      if (status.serial !== question.subject.serial || !(await isAbout(status, question))) continue;
      const signer = await findSigner(answer, question.issuer);
      forged ||= !signer;
      if (!signer) continue;
      const notBefore = Math.max(status.notBefore, signer.notBefore);
      genuine.push({ ...status, notBefore, notAfter: Math.min(status.notAfter, signer.notAfter) });
    }
  }
  if (!forged || genuine.length > 0) return genuine;
  const [name, issuer] = [question.subject, question.issuer].map(({ subject }) => commonName(subject));
  return fail('bad-signature', `the OCSP answer for ${name} is not signed by a responder of ${issuer}`);
}

/**
 * Needs a current answer that says `good`, and resolves to the time when it ends. Any genuine one can revoke.
 * During an `outage`, a stale answer counts as none.
 */
export async function requireGood(
  question: OcspQuery,
  answers: OcspResponse[],
  { at, outage }: { at: number; outage?: boolean },
): Promise<number> {
  const name = `${commonName(question.subject.subject)} (serial ${question.subject.serial})`;
  const statuses = (await statusesOf(question, answers)).filter(({ state }) => state !== 'unknown');
  const bad = statuses.find(({ state }) => state !== 'good');
  if (bad) fail('revoked', `${name} is ${bad.state}`);
  const current = statuses.filter((status) => isCurrent(status, at));
  if (current.length > 0) return Math.max(...current.map(({ notAfter }) => notAfter));
  if (statuses[0] && !outage) requireCurrent(statuses[0], at, `the OCSP answer for ${name}`);
  return fail('collateral-unavailable', `no OCSP answer for ${name}`, { remedy: 'revocation' });
}
