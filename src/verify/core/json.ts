/** JSON as a verifier needs it: no duplicate keys, bounded depth and size, and the text of an object as it was written. */

import { fromBase64, fromHex, fromHexOrBase64 } from '../../util/bytes.ts';
import { endOfString, parseBounded } from '../../util/json.ts';
import { isObject, type JsonObject } from '../../util/object.ts';
import { quoted } from '../../util/text.ts';
import { malformed } from './fail.ts';

/** Sixteen nested documents take two levels each, which leaves room for their own members. */
const MAX_DEPTH = 48;

export interface Json {
  value: unknown;
  /** An object of `value` as written, less whitespace between tokens. */
  written(object: JsonObject): string;
}

/** The text is known to be valid JSON. */
function tokenize(text: string): string[] {
  const tokens: string[] = [];
  const start = /[^\s,:"[\]{}]+|\S/g;
  for (let match = start.exec(text); match; match = start.exec(text)) {
    if (match[0] === '"') start.lastIndex = endOfString(text, match.index);
    tokens.push(text.slice(match.index, start.lastIndex));
  }
  return tokens;
}

export function parseJson(text: string, what: string): Json {
  let value: unknown;
  try {
    value = parseBounded(text);
  } catch (error) {
    if (error instanceof RangeError) malformed(`${what} ${error.message}`);
    malformed(`${what} is not valid JSON: ${(error as Error).message}`);
  }
  const tokens = tokenize(text);
  const spans = new Map<unknown, [number, number]>();
  let at = 0;

  function walk(node: unknown, depth: number): void {
    const first = at++;
    const isArray = tokens[first] === '[';
    if (!isArray && tokens[first] !== '{') return;
    if (depth > MAX_DEPTH) malformed(`${what} is nested too deeply`);
    const keys = new Set<string>();
    for (let index = 0; tokens[at] !== ']' && tokens[at] !== '}'; index++) {
      if (index > 0) at++;
      const key: string = isArray ? String(index) : JSON.parse(tokens[at] ?? '');
      if (!isArray) {
        if (keys.has(key)) malformed(`${what} has the key ${quoted(key)} twice in one object`);
        keys.add(key);
        at += 2;
      }
      walk((node as JsonObject | null | undefined)?.[key], depth + 1);
    }
    at++;
    if (keys.size > 0) spans.set(node, [first, at]);
  }

  walk(value, 1);
  return { value, written: (object) => tokens.slice(...(spans.get(object) ?? [0, 0])).join('') || '{}' };
}

function expected(what: string, kind: string, value: unknown): never {
  return malformed(`${what} should be ${kind}, found ${quoted(value)}`);
}

export function asObject(value: unknown, what: string): JsonObject {
  return isObject(value) ? value : expected(what, 'an object', value);
}

export function parseObject(text: string, what: string): JsonObject {
  return asObject(parseJson(text, what).value, what);
}

export function asArray(value: unknown, what: string, maxLength: number): unknown[] {
  if (!Array.isArray(value)) expected(what, 'a list', value);
  return value.length <= maxLength ? value : malformed(`${what} has more than ${maxLength} entries`);
}

export function asString(value: unknown, what: string): string {
  return typeof value === 'string' ? value : expected(what, 'text', value);
}

export function asCount(value: unknown, what: string): number {
  return Number.isSafeInteger(value) && Number(value) >= 0 ? Number(value) : expected(what, 'a whole number', value);
}

export function asHex(value: unknown, what: string, size?: number): Uint8Array {
  const bytes = fromHex(asString(value, what)) ?? expected(what, 'hex', value);
  return size === undefined || bytes.length === size ? bytes : expected(what, `${size} bytes of hex`, value);
}

/** A nonce, a key or a SHA-256. */
export function asHex32(value: unknown, what: string): Uint8Array {
  return asHex(value, what, 32);
}

/** Bytes as serde writes them by default. */
export function asByteList(value: unknown, what: string, size?: number): Uint8Array {
  const isBytes = Array.isArray(value) && value.every((byte) => Number.isInteger(byte) && byte >= 0 && byte < 256);
  if (isBytes && value.length === (size ?? value.length)) return Uint8Array.from(value);
  return expected(what, `a list of ${size === undefined ? '' : `${size} `}bytes`, value);
}

export function asBase64(value: unknown, what: string): Uint8Array {
  return fromBase64(asString(value, what)) ?? expected(what, 'base64', value);
}

/** Evidence in hex, in base64 or as a list of bytes. None is so short that its base64 could be all hex digits. */
export function asBlob(value: unknown, what: string): Uint8Array {
  if (Array.isArray(value)) return asByteList(value, what);
  return fromHexOrBase64(asString(value, what)) ?? expected(what, 'hex or base64', value);
}

/** An RFC 3339 time, in milliseconds. */
export function asTime(value: unknown, what: string): number {
  const text = asString(value, what);
  const time = /^\d{4}-\d\d-\d\dT[\d:.]+(Z|[+-]\d\d:\d\d)$/.test(text) ? Date.parse(text) : Number.NaN;
  return Number.isNaN(time) ? expected(what, 'an RFC 3339 time', value) : time;
}

/** Reads a member that may be absent or null. */
export function optional<T>(value: unknown, what: string, read: (value: unknown, what: string) => T): T | undefined {
  return value === undefined || value === null ? undefined : read(value, what);
}
