/** url-oracle's payload, in both of its spellings. */

import { isObject, type JsonObject } from '../util/object.ts';
import { quoted } from '../util/text.ts';
import { attempt, fail, malformed } from '../verify/core/fail.ts';
import { asCount, asObject, asString, asTime, optional, parseObject } from '../verify/core/json.ts';
import { formatTime } from '../verify/core/time.ts';
import { decodeStrictly, goJson, labelled, sha256 } from './encoding.ts';

export const MAX_CONTENT_BYTES = 10 * 2 ** 20;

/** In the order in which they are hashed. The earlier spelling has `prev_attestation_digest` for the link. */
const FIELDS = ['commit_sha', 'timestamp', 'url', 'content', 'content_digest', 'content_size'];
const PREVIOUS_FIELDS = ['previous_attestation', 'prev_attestation_digest'];

export interface PreviousRecord {
  digest: string;
  /** Set by url-oracle, whose digest is then that of a GitHub artifact and not of a payload. */
  artifactUrl?: string;
}

export interface Fingerprint {
  digest: string;
  size: number;
}

/** All of a payload but its content, which is too large to keep for a whole chain. */
export interface Payload {
  /** What is signed, and what the next record links to. */
  digest: Buffer;
  commitSha: string;
  time: number;
  url: string;
  stated: Fingerprint;
  actual: Fingerprint;
  previous: PreviousRecord | undefined;
}

export function fingerprint(content: Uint8Array): Fingerprint {
  return { digest: labelled(sha256(content)), size: content.length };
}

/** A member that no signature covers would look as if one did. */
export function requireOnly(object: JsonObject, names: string[], what: string): JsonObject {
  const stray = Object.keys(object).find((name) => !names.includes(name));
  return stray === undefined ? object : malformed(`${what} has the unknown member ${quoted(stray)}`);
}

function inOrder(object: JsonObject, names: string[], what: string): JsonObject {
  requireOnly(object, names, what);
  return Object.fromEntries(names.map((name) => [name, object[name]]));
}

function readDigest(value: unknown, what: string): string {
  const [, hex] = /^(?:sha256:)?([0-9a-f]{64})$/.exec(asString(value, what)) ?? [];
  const bytes = hex ? Buffer.from(hex, 'hex') : attempt(() => decodeStrictly(value, what, 'base64'));
  return bytes?.length === 32 ? labelled(bytes) : malformed(`${what} is not a SHA-256 digest: ${quoted(value)}`);
}

/** `previous_attestation` is an object, or the base64 of its JSON. */
function readDetails(value: unknown, what: string): PreviousRecord {
  const details = isObject(value) ? value : parseObject(decodeStrictly(value, what, 'base64').toString(), what);
  const artifactUrl = optional(details.artifact_url, `${what}.artifact_url`, asString) || undefined;
  return { digest: readDigest(details.digest, `${what}.digest`), artifactUrl };
}

function readPrevious({
  previous_attestation: details,
  prev_attestation_digest: digest,
}: JsonObject): PreviousRecord | undefined {
  if (details !== undefined && digest !== undefined) malformed('the payload has both spellings of its link');
  if (digest) return { digest: readDigest(digest, 'prev_attestation_digest') };
  return optional(details, 'previous_attestation', readDetails);
}

/** The earlier spelling may hold the content as plain text. The signed digest tells which it is. */
function readContent(payload: JsonObject, digest: string): Buffer {
  const text = optional(payload.content, 'content', asString) ?? '';
  const decode = (): Buffer => decodeStrictly(text, 'content', 'base64');
  if ('previous_attestation' in payload) return decode();
  const plain = Buffer.from(text);
  return fingerprint(plain).digest === digest ? plain : (attempt(decode) ?? plain);
}

export function payloadDigest(payload: JsonObject): Buffer {
  const ordered = inOrder(payload, [...FIELDS, ...PREVIOUS_FIELDS], 'the payload');
  if (isObject(ordered.previous_attestation)) {
    ordered.previous_attestation = inOrder(ordered.previous_attestation, ['digest', 'artifact_url'], 'the link');
  }
  return sha256(goJson(ordered));
}

export function readPayload(value: unknown): { payload: Payload; content: Buffer } {
  const json = asObject(value, 'payload');
  const stated = {
    digest: readDigest(json.content_digest, 'content_digest'),
    size: asCount(json.content_size, 'content_size'),
  };
  const content = readContent(json, stated.digest);
  if (content.length > MAX_CONTENT_BYTES) malformed('the content is over the limit of 10 MiB');
  const payload = {
    digest: payloadDigest(json),
    commitSha: asString(json.commit_sha, 'commit_sha'),
    time: asTime(json.timestamp, 'timestamp'),
    url: asString(json.url, 'url'),
    stated,
    actual: fingerprint(content),
    previous: readPrevious(json),
  };
  return { payload, content };
}

/** url-oracle rebuilds a payload from its stated digest and size; here they are computed from the content. */
export function requireContent({ stated, actual }: Payload): string {
  const describe = ({ digest, size }: Fingerprint): string => `${size} bytes, ${digest}`;
  if (describe(stated) === describe(actual)) return describe(actual);
  return fail('binding-mismatch', `the content is ${describe(actual)}, but the payload says ${describe(stated)}`);
}

export interface Observation {
  commitSha: string;
  time: number;
  url: string;
  content: Buffer;
  /** The digest of the previous record's payload. */
  previous: Buffer | undefined;
}

export function writePayload({ commitSha, time, url, content, previous }: Observation): JsonObject {
  const link = previous && Buffer.from(goJson({ digest: labelled(previous), artifact_url: '' }));
  return {
    commit_sha: commitSha,
    timestamp: formatTime(time),
    url,
    content: content.toString('base64'),
    content_digest: fingerprint(content).digest,
    content_size: content.length,
    previous_attestation: link?.toString('base64') ?? null,
  };
}
