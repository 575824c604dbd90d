import { messageOf } from '../util/errors.ts';
import { decodeText } from '../util/text.ts';

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** JSON in UTF-8 or UTF-16. `fail` makes the error for anything else. */
export function parseJsonFile(bytes: Uint8Array, fail: (problem: string) => Error): unknown {
  const text = decodeText(bytes);
  if (text === undefined) throw fail('it is not UTF-8 or UTF-16 text');
  try {
    return JSON.parse(text);
  } catch (error) {
    throw fail(`it is not JSON (${messageOf(error)})`);
  }
}
