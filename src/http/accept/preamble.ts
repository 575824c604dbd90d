/** Looking at a connection's first bytes before TLS takes it over. */
import type { Socket } from 'node:net';

/** `undefined` asks for more bytes; a throw refuses the connection. `length` bytes are consumed. */
export type Reader<T> = (bytes: Buffer) => { value: T; length: number } | undefined;

/** Calls `done` with what `reader` found, having put back the bytes that it did not consume. */
export function readPreamble<T>(socket: Socket, reader: Reader<T>, done: (value: T) => void): void {
  let bytes = Buffer.alloc(0);
  function onReadable(): void {
    for (let chunk = socket.read(); chunk; chunk = socket.read()) bytes = Buffer.concat([bytes, chunk]);
    let found: ReturnType<Reader<T>>;
    try {
      found = bytes.length > 0 ? reader(bytes) : undefined;
    } catch {
      socket.destroy();
    }
    if (!found) return;
    socket.off('readable', onReadable);
    if (socket.readableEnded) return;
    if (found.length < bytes.length) socket.unshift(bytes.subarray(found.length));
    done(found.value);
  }
  socket.on('readable', onReadable);
}

const ACME_PROTOCOL = Buffer.from('\x0aacme-tls/1');

/**
 * Whether the first TLS record names the TLS-ALPN-01 protocol. This only chooses a server: OpenSSL then parses
 * the hello, and a client that merely holds these bytes gets a failed handshake.
 */
export const asksForChallenge: Reader<boolean> = (bytes) => {
  if (bytes[0] !== 0x16) return { value: false, length: 0 };
  if (bytes.length < 5 || bytes.length < 5 + bytes.readUInt16BE(3)) return undefined;
  return { value: bytes.includes(ACME_PROTOCOL), length: 0 };
};
