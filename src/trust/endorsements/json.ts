import { messageOf } from '../../util/errors.ts';
import { decodeText } from '../../util/text.ts';
import { parseJson } from '../../verify/core/json.ts';

/** JSON in UTF-8 or UTF-16, without duplicate keys. `fail` makes the error for anything else. */
export function parseJsonFile(bytes: Uint8Array, fail: (problem: string) => Error): unknown {
  const text = decodeText(bytes);
  if (text === undefined) throw fail('it is not UTF-8 or UTF-16 text');
  try {
    return parseJson(text.trim(), 'it').value;
  } catch (error) {
    throw fail(messageOf(error));
  }
}
