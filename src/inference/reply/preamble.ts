/** Where a stream's first token is. Servers send events before it that name the role, or open a message or a part. */
import { TEXTS } from './scanner.ts';

const HAS_TEXT = new RegExp(`"(?:${TEXTS.join('|')})": ?"[^"]`);
const ANNOUNCES = /"(?:role|type)":/;
const HAS_DATA = /^(?:data|\{)/m;

export function isPreamble(bytes: Buffer): boolean {
  const text = bytes.toString('latin1');
  return !/[\r\n]$/.test(text) || (!HAS_TEXT.test(text) && (ANNOUNCES.test(text) || !HAS_DATA.test(text)));
}
