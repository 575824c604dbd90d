import type { Socket } from 'node:net';
import { codeOf } from '../../util/errors.ts';

type Done = (error?: Error | null) => void;

/**
 * A server that refuses an upload may reply and close without reading it (RFC 9112, section 9.5). Node would destroy
 * the socket at the write that then fails, with that reply unread. This leaves the write pending for good instead,
 * and reading finds the reply, if there is one, and then the end.
 */
export function readPastHangUp(socket: Socket, onHangUp: () => void): void {
  const { _write: write, _writev: writeMany } = socket;
  // A stream has one write under way at a time.
  let pending: Done;
  const settle: Done = (error) => {
    const code = codeOf(error);
    if (code === 'EPIPE' || code === 'ECONNRESET') onHangUp();
    else pending(error);
  };
  socket._write = (chunk, encoding, done) => {
    pending = done;
    write.call(socket, chunk, encoding, settle);
  };
  socket._writev = (chunks, done) => {
    pending = done;
    writeMany?.call(socket, chunks, settle);
  };
}
