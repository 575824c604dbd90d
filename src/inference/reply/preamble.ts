/** Where a stream's first token is. Servers send events before it that name the role, open a part or report progress. */
import { TEXTS } from './scanner.ts';

const HAS_TEXT = new RegExp(`"(?:${TEXTS.join('|')})": ?"[^"]`);
const ANNOUNCES = new RegExp(`"(?:role|type)":|"(?:${TEXTS.join('|')})": ?""`);
const HAS_DATA = /^(?:data|\{)/m;
/** A line of NDJSON is whole at its end, but an event of an event stream only at a blank line. */
const endsWhole = (text: string): boolean => (text[0] === '{' ? /\n$/ : /(?:\n\r?\n|[\r\n]\r)$/).test(text);

export function isPreamble(bytes: Buffer): boolean {
  const text = bytes.toString('latin1');
  return !endsWhole(text) || (!HAS_TEXT.test(text) && (ANNOUNCES.test(text) || !HAS_DATA.test(text)));
}
