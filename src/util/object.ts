import { parseBounded } from './json.ts';

export type JsonObject = Record<string, unknown>;

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Not a promise, a map, bytes or the like, whose content is not in their keys. */
export function isPlainObject(value: unknown): value is JsonObject {
  return /^\[object (Object|Module)\]$/.test(Object.prototype.toString.call(value));
}

/** The value of a JSON text, or nothing if it is malformed or vast. The parser's own error would quote the text. */
export function tryJson(text: string): unknown {
  try {
    return parseBounded(text);
  } catch {
    return undefined;
  }
}

/** The JSON object in these bytes, or an empty one if they hold anything else. */
export function jsonOf(bytes: Uint8Array): JsonObject {
  const value = tryJson(new TextDecoder().decode(bytes));
  return isObject(value) ? value : {};
}
