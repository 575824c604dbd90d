import type { Piece } from './queued.ts';

const CRLF = 0x0d0a;

export const LAST_CHUNK = '0\r\n\r\n';

/** One piece of a chunked body (RFC 9112, section 7.1). `chunk` is not empty, since an empty one would end the body. */
export function framed(chunk: Piece): Piece {
  const size = chunk.length.toString(16);
  if (typeof chunk === 'string') return `${size}\r\n${chunk}\r\n`;
  const frame = Buffer.allocUnsafe(size.length + chunk.length + 4);
  for (let at = 0; at < size.length; at++) frame[at] = size.charCodeAt(at);
  frame.writeUInt16BE(CRLF, size.length);
  frame.set(chunk, size.length + 2);
  frame.writeUInt16BE(CRLF, frame.length - 2);
  return frame;
}
