export const CR = 0x0d;
const LF = 0x0a;
const CRLF = 0x0d0a;
const HEX = '0123456789abcdef';

export const LAST_CHUNK = '0\r\n\r\n';

/** One piece of a chunked body (RFC 9112, section 7.1). `chunk` is not empty, since an empty one would end the body. */
export function framed(chunk: Uint8Array): Buffer {
  const size = chunk.length.toString(16);
  const frame = Buffer.allocUnsafe(size.length + chunk.length + 4);
  for (let at = 0; at < size.length; at++) frame[at] = size.charCodeAt(at);
  frame.writeUInt16BE(CRLF, size.length);
  frame.set(chunk, size.length + 2);
  frame.writeUInt16BE(CRLF, frame.length - 2);
  return frame;
}

/** Whether `bytes` are exactly what `framed` makes of some piece. */
export function isFramed(bytes: Uint8Array): boolean {
  let digits = 0;
  while (digits < bytes.length && bytes[digits] !== CR) digits++;
  let size = bytes.length - digits - 4;
  if (size < 1 || bytes[digits + 1] !== LF || bytes[bytes.length - 2] !== CR || bytes[bytes.length - 1] !== LF)
    return false;
  for (; size > 0; size >>= 4) if (bytes[--digits] !== HEX.charCodeAt(size & 15)) return false;
  return digits === 0;
}
