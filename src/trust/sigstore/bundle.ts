/** Verifies a keyless Sigstore bundle with `@sigstore/verify`, and adds the checks that it leaves out. */
import { createHash, X509Certificate } from 'node:crypto';
import { type Bundle, bundleFromJSON, type Envelope } from '@sigstore/bundle';
import { HashAlgorithm } from '@sigstore/protobuf-specs';
import { type SignedEntity, type TrustMaterial, toSignedEntity, Verifier } from '@sigstore/verify';
import { messageOf } from '../../util/errors.ts';
import { decodeText } from '../../util/text.ts';
import { VerificationError } from '../../verify/errors.ts';
import { acceptAny, parseJsonLines } from './several.ts';
import { BUILD_FIELDS, type Signature } from './signer.ts';

const MAX_WITNESSES = 16;
const FULCIO_ARC = '1.3.6.1.4.1.57264.1';
const FIRST_BUILD_FIELD = 9;
const HASHES: Partial<Record<HashAlgorithm, string>> = {
  [HashAlgorithm.SHA2_256]: 'sha256',
  [HashAlgorithm.SHA2_384]: 'sha384',
  [HashAlgorithm.SHA2_512]: 'sha512',
};

function digest(algorithm: string, bytes: Uint8Array): Buffer {
  return createHash(algorithm).update(bytes).digest();
}

function parseBundles(bytes: Uint8Array): Bundle[] {
  try {
    return parseJsonLines(decodeText(bytes) ?? '').map(bundleFromJSON);
  } catch (cause) {
    const advice = 'make one with cosign 3\'s "sign-blob --bundle"';
    throw new VerificationError('malformed', `not a Sigstore bundle (${messageOf(cause)}); ${advice}`, { cause });
  }
}

function signingCertificate({ verificationMaterial: { content } }: Bundle): X509Certificate {
  if (content.$case === 'publicKey') {
    throw new VerificationError('unsupported', 'the bundle is signed with a bare key, not a Fulcio certificate');
  }
  const listed = content.$case === 'certificate' ? [content.certificate] : content.x509CertificateChain.certificates;
  const chain = listed.map(({ rawBytes }) => new X509Certificate(rawBytes));
  if (!chain[0]) throw new Error('it has no certificate');
  if (chain.some((member) => member.ca && member.checkIssued(member)))
    throw new Error('it brings its own root certificate');
  return chain[0];
}

function checkLogEntries({ verificationMaterial: material }: Bundle, certificate: X509Certificate): void {
  const timestamps = material.timestampVerificationData?.rfc3161Timestamps ?? [];
  if (material.tlogEntries.length === 0 && timestamps.length > 0) {
    const problem = "the bundle has a timestamp but no log entry, as GitHub's attestations of a private repository do";
    throw new VerificationError('unsupported', `${problem}; sign with cosign 3's "sign-blob --bundle" instead`);
  }
  if (material.tlogEntries.length + timestamps.length > MAX_WITNESSES) {
    throw new Error(`it has over ${MAX_WITNESSES} log entries and timestamps`);
  }
  for (const { inclusionProof, canonicalizedBody } of material.tlogEntries) {
    if (inclusionProof && !inclusionProof.checkpoint) throw new Error('its inclusion proof has no checkpoint');
    // The library runs a checkpoint signer's name as a regular expression, which could take for ever.
    for (const [, name = ''] of inclusionProof?.checkpoint?.envelope.matchAll(/\u2014 (\S+)/g) ?? []) {
      if (/[*+?{|\\]/.test(name)) throw new Error('a checkpoint signer has an invalid name');
    }
    const { spec } = JSON.parse(canonicalizedBody.toString());
    const [logged] = [
      spec?.signature?.publicKey?.content, // hashedrekord 0.0.1
      spec?.hashedRekordV002?.signature?.verifier?.x509Certificate?.rawBytes,
      spec?.dsseV002?.signatures?.[0]?.verifier?.x509Certificate?.rawBytes,
      spec?.signatures?.[0]?.verifier, // dsse 0.0.1
      spec?.content?.envelope?.signatures?.[0]?.publicKey, // intoto 0.0.2
    ].filter((value) => typeof value === 'string');
    // Monitors find a misused identity by the certificate in the log, so it must be this one.
    if (!logged || !new X509Certificate(Buffer.from(logged, 'base64')).raw.equals(certificate.raw)) {
      throw new Error('its log entry names another certificate');
    }
  }
}

type InTotoSubject = { digest?: Record<string, unknown> } | null;

/** The library checks an envelope's signature, but not that the envelope is about the file. */
function checkSubject({ payloadType, payload }: Envelope, artifact: Uint8Array): void {
  if (payloadType !== 'application/vnd.in-toto+json') throw new Error('its envelope holds no in-toto statement');
  const { subject } = JSON.parse(payload.toString());
  // GitHub names a subject by SHA-256, and npm by SHA-512.
  const namedBy = (algorithm: string): boolean => {
    const stated = subject.map((entry: InTotoSubject) => entry?.digest?.[algorithm]).filter(Boolean);
    return stated.length > 0 && stated.includes(digest(algorithm, artifact).toString('hex'));
  };
  if (!Array.isArray(subject) || !Object.values(HASHES).some(namedBy)) {
    throw new Error('its statement is about another file');
  }
}

function toEntity(bundle: Bundle, artifact: Uint8Array): SignedEntity {
  const entity = toSignedEntity(bundle, Buffer.from(artifact));
  const { content } = bundle;
  if (content.$case === 'messageSignature') {
    const stated = content.messageSignature.messageDigest;
    const actual = digest(HASHES[stated.algorithm] ?? 'sha256', artifact);
    if (!actual.equals(stated.digest)) throw new Error('it signs another file');
    return entity;
  }
  checkSubject(content.dsseEnvelope, artifact);
  if (entity.tlogEntries.every((entry) => entry.kindVersion?.kind === 'hashedrekord')) {
    // Rekor 2 logs an envelope as the hash of its pre-authentication encoding, which the library does not know.
    const { payloadType, payload } = content.dsseEnvelope;
    const header = Buffer.from(`DSSEv1 ${payloadType.length} ${payloadType} ${payload.length} `);
    const encoded = digest('sha256', Buffer.concat([header, payload]));
    entity.signature.compareDigest = (logged) => logged.equals(encoded);
  }
  return entity;
}

function timeOf(stamp: SignedEntity['timestamps'][number]): Date {
  if (stamp.$case === 'timestamp-authority') return stamp.timestamp.signingTime;
  return new Date(Number(stamp.tlogEntry.integratedTime) * 1000);
}

/** For a bundle that has been verified. Only an entry's promise signs its time: without one, anyone can set it. */
function provenTime({ timestamps }: SignedEntity): number {
  const signed = timestamps.filter(
    (stamp) => stamp.$case === 'timestamp-authority' || stamp.tlogEntry.inclusionPromise,
  );
  if (signed.length === 0) throw new Error('nothing vouches for its time');
  return Math.min(...signed.map((stamp) => timeOf(stamp).getTime()));
}

/** The library checks a log key's validity for Rekor 1's promises only, not for checkpoints. */
function withLogsInService(root: TrustMaterial, { timestamps }: SignedEntity): TrustMaterial {
  const times = timestamps.map(timeOf);
  const tlogs = root.tlogs.filter(({ validFor }) => times.every((at) => validFor.start <= at && at <= validFor.end));
  return { ...root, tlogs };
}

/** The text of a DER UTF8String. */
function utf8String(der: Buffer): string {
  const [tag, length = 0] = der;
  if (tag !== 0x0c) throw new Error('a Fulcio extension is not a UTF8String');
  return der.subarray(length < 0x80 ? 2 : 2 + (length & 0x7f)).toString();
}

/** Proves that a certificate from the root's authority signed `artifact` and was logged, and says whose it is. */
function verifyBundle(artifact: Uint8Array, bundle: Bundle, root: TrustMaterial): Signature {
  try {
    checkLogEntries(bundle, signingCertificate(bundle));
    const entity = toEntity(bundle, artifact);
    const { identity } = new Verifier(withLogsInService(root, entity)).verify(entity);
    const build: Signature['build'] = {};
    for (const [index, field] of BUILD_FIELDS.entries()) {
      const id = `${FULCIO_ARC}.${FIRST_BUILD_FIELD + index}`;
      const extension = identity?.oids?.find(({ oid }) => oid?.id.join('.') === id);
      if (extension) build[field] = utf8String(extension.value);
    }
    const [name, issuer] = [identity?.subjectAlternativeName ?? '', identity?.extensions?.issuer ?? ''];
    return { identity: name, issuer, build, signedAt: provenTime(entity) };
  } catch (cause) {
    if (cause instanceof VerificationError) throw cause;
    throw new VerificationError('bad-signature', `the Sigstore bundle is refused: ${messageOf(cause)}`, { cause });
  }
}

/** The signer of each bundle in the file that holds. Roots are never mixed: one must vouch for a whole bundle. */
export function verifyBundles(
  artifact: Uint8Array,
  file: Uint8Array,
  roots: TrustMaterial[],
): [Signature, ...Signature[]] {
  return acceptAny(parseBundles(file), (bundle) => acceptAny(roots, (root) => verifyBundle(artifact, bundle, root))[0]);
}
