/** The encodings that url-oracle and OpenPubkey hash. */
import { createHash } from 'node:crypto';
import { isObject, type JsonObject } from '../util/object.ts';
import { malformed } from '../verify/core/fail.ts';
import { asString, parseObject } from '../verify/core/json.ts';

export function sha256(data: string | Uint8Array): Buffer {
  return createHash('sha256').update(data).digest();
}

/** A digest as records spell it. */
export function labelled(digest: Buffer): string {
  return `sha256:${digest.toString('hex')}`;
}

/** JSON as Go's `json.Marshal` writes a struct: compact, and with five characters escaped for HTML's sake. */
export function goJson(value: unknown): string {
  const escaped = (char: string): string => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value).replace(/[&<>\u2028\u2029]/g, escaped);
}

/** The same for a Go map, whose keys are sorted. */
export function sortedJson(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(sortedJson).join(',')}]`;
  if (!isObject(value)) return goJson(value);
  const member = (key: string): string => `${goJson(key)}:${sortedJson(value[key])}`;
  return `{${Object.keys(value).sort().map(member).join(',')}}`;
}

/** Node's decoder skips what it does not know, so only the one spelling that it would write is accepted. */
export function decodeStrictly(value: unknown, what: string, encoding: 'base64' | 'base64url'): Buffer {
  const bytes = Buffer.from(asString(value, what), encoding);
  return bytes.toString(encoding) === value ? bytes : malformed(`${what} is not valid ${encoding}`);
}

/** A header or the claims of a JWS. */
export function decodeSegment(segment: unknown, what: string): JsonObject {
  return parseObject(decodeStrictly(segment, what, 'base64url').toString(), what);
}

export function encodeSegment(value: JsonObject): string {
  return Buffer.from(sortedJson(value)).toString('base64url');
}
