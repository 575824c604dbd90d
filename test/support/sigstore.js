/** A private Sigstore: a Fulcio-shaped authority, a certificate log, a Rekor log and their trusted root. */
import { createHash, sign } from 'node:crypto';
import { keyUsage, randomSerial, writeCertificate } from '../../src/testing/x509.ts';
import * as der from '../../src/util/der.ts';
import { toPem } from '../../src/util/pem.ts';
import { altNames, createCa, newKeys, validNow } from './ca.js';

export const GITHUB_ISSUER = 'https://token.actions.githubusercontent.com';

const sha256 = (...parts) => createHash('sha256').update(Buffer.concat(parts)).digest();
const base64 = (bytes) => Buffer.from(bytes).toString('base64');
const spki = (publicKey) => publicKey.export({ type: 'spki', format: 'der' });
const uint = (value, size) => Buffer.from(value.toString(16).padStart(2 * size, '0'), 'hex');
const sized = (bytes, size) => Buffer.concat([uint(bytes.length, size), bytes]);

/** The `build_info` of a GitHub Actions run, in the order of Fulcio's extensions .9 to .22. */
export function githubBuild({
  repository = 'example/model',
  workflow = '.github/workflows/release.yml',
  ref = 'refs/tags/v1.0.0',
  ...overrides
} = {}) {
  const url = `https://github.com/${repository}`;
  const commit = sha256(Buffer.from(url + ref)).toString('hex', 0, 20);
  return {
    BuildSignerURI: `${url}/${workflow}@${ref}`,
    BuildSignerDigest: commit,
    RunnerEnvironment: 'github-hosted',
    SourceRepositoryURI: url,
    SourceRepositoryDigest: commit,
    SourceRepositoryRef: ref,
    SourceRepositoryIdentifier: '1001',
    SourceRepositoryOwnerURI: url.replace(/\/[^/]*$/, ''),
    SourceRepositoryOwnerIdentifier: '1002',
    BuildConfigURI: `${url}/${workflow}@${ref}`,
    BuildConfigDigest: commit,
    BuildTrigger: 'push',
    RunInvocationURI: `${url}/actions/runs/1/attempts/1`,
    SourceRepositoryVisibility: 'public',
    ...overrides,
  };
}

function createLog(baseUrl) {
  const { publicKey, privateKey } = newKeys();
  const id = sha256(spki(publicKey));
  const validFor = { start: validNow().notBefore.toISOString() };
  const key = { rawBytes: base64(spki(publicKey)), keyDetails: 'PKIX_ECDSA_P256_SHA_256', validFor };
  return {
    id,
    sign: (bytes) => sign('sha256', Buffer.from(bytes), privateKey),
    listing: { baseUrl, hashAlgorithm: 'SHA2_256', publicKey: key, logId: { keyId: base64(id) } },
  };
}

/** RFC 6962, 3.2: the log's promise over a certificate that does not hold the promise yet. */
function certificateTimestamp(log, ca, precertificate) {
  const outer = Buffer.from(precertificate);
  const tbs = outer.subarray(4, 8 + outer.readUInt16BE(6));
  const [now, none] = [uint(Date.now(), 8), uint(0, 2)];
  const signed = Buffer.concat([uint(0, 2), now, uint(1, 2), sha256(spki(ca.publicKey)), sized(tbs, 3), none]);
  const stamp = Buffer.concat([uint(0, 1), log.id, now, none, Buffer.of(4, 3), sized(log.sign(signed), 2)]);
  return { oid: '1.3.6.1.4.1.11129.2.4.2', value: der.octets(sized(sized(stamp, 2), 2)) };
}

/** An entry that is the only leaf of its tree. */
function logEntry(log, kind, spec, at = Date.now()) {
  const body = Buffer.from(JSON.stringify({ apiVersion: '0.0.1', kind, spec }));
  const integratedTime = Math.floor(at / 1000);
  const promised = { body: base64(body), integratedTime, logID: log.id.toString('hex'), logIndex: 0 };
  const rootHash = base64(sha256(Buffer.of(0), body));
  const note = `rekor.test - 1\n1\n${rootHash}\n`;
  const envelope = `${note}\n\u2014 rekor.test ${base64(Buffer.concat([log.id.subarray(0, 4), log.sign(note)]))}\n`;
  return {
    logIndex: '0',
    logId: log.listing.logId,
    kindVersion: { kind, version: '0.0.1' },
    integratedTime: String(integratedTime),
    inclusionPromise: { signedEntryTimestamp: base64(log.sign(JSON.stringify(promised))) },
    inclusionProof: { logIndex: '0', rootHash, treeSize: '1', hashes: [], checkpoint: { envelope } },
    canonicalizedBody: base64(body),
  };
}

function bundleOf(certificate, entry, content) {
  return JSON.stringify({
    mediaType: 'application/vnd.dev.sigstore.bundle.v0.3+json',
    verificationMaterial: { certificate: { rawBytes: base64(certificate) }, tlogEntries: [entry] },
    ...content,
  });
}

/** `trustedRoot` is the text of a trusted_root.json, and `sign` and `attest` return the text of a bundle. */
export function createSigstore() {
  const ca = createCa('fulcio.test');
  const [ctLog, rekor] = [createLog('https://ctfe.test'), createLog('https://rekor.test')];
  const { validFor } = rekor.listing.publicKey;

  function certify(publicKey, build, issuer) {
    const fulcio = [issuer, ...Object.values(build)].map((text, index) => ({
      oid: `1.3.6.1.4.1.57264.1.${8 + index}`,
      value: der.element(0x0c, Buffer.from(text)),
    }));
    const identity = build.BuildSignerURI ?? 'https://accounts.test/someone';
    const extensions = [keyUsage('digitalSignature'), altNames([identity]), ...fulcio];
    const fields = { subject: { commonName: 'signer' }, publicKey, serial: randomSerial(), ...validNow(), extensions };
    const stamp = certificateTimestamp(ctLog, ca, writeCertificate(fields, ca.issuer));
    return writeCertificate({ ...fields, extensions: [...extensions, stamp] }, ca.issuer);
  }

  /** `logged` is the build whose certificate, for the same key, goes into the log, and `at` is when it does. */
  function signFile(content, build = githubBuild(), { issuer = GITHUB_ISSUER, logged, at } = {}) {
    const bytes = Buffer.from(content);
    const { publicKey, privateKey } = newKeys();
    const certificate = certify(publicKey, build, issuer);
    const signature = base64(sign('sha256', bytes, privateKey));
    const inLog = toPem(logged ? certify(publicKey, logged, issuer) : certificate);
    const entry = logEntry(
      rekor,
      'hashedrekord',
      {
        data: { hash: { algorithm: 'sha256', value: sha256(bytes).toString('hex') } },
        signature: { content: signature, publicKey: { content: base64(inLog) } },
      },
      at,
    );
    return bundleOf(certificate, entry, {
      messageSignature: { messageDigest: { algorithm: 'SHA2_256', digest: base64(sha256(bytes)) }, signature },
    });
  }

  /** An in-toto statement about whatever has these digests. */
  function attest(digest, build = githubBuild()) {
    const { publicKey, privateKey } = newKeys();
    const certificate = certify(publicKey, build, GITHUB_ISSUER);
    const payloadType = 'application/vnd.in-toto+json';
    const payload = Buffer.from(JSON.stringify({ _type: 'https://in-toto.io/Statement/v1', subject: [{ digest }] }));
    const signed = Buffer.from(`DSSEv1 ${payloadType.length} ${payloadType} ${payload.length} ${payload}`);
    const sig = base64(sign('sha256', signed, privateKey));
    const entry = logEntry(rekor, 'dsse', {
      payloadHash: { algorithm: 'sha256', value: sha256(payload).toString('hex') },
      signatures: [{ signature: sig, verifier: base64(toPem(certificate)) }],
    });
    return bundleOf(certificate, entry, {
      dsseEnvelope: { payloadType, payload: base64(payload), signatures: [{ sig }] },
    });
  }

  const trustedRoot = JSON.stringify({
    mediaType: 'application/vnd.dev.sigstore.trustedroot+json;version=0.1',
    certificateAuthorities: [{ certChain: { certificates: [{ rawBytes: base64(ca.raw) }] }, validFor }],
    tlogs: [rekor.listing],
    ctlogs: [ctLog.listing],
  });
  return { trustedRoot, sign: signFile, attest };
}
