import { Socket } from 'node:net';
import { codeOf } from '../../util/errors.ts';

import { unknownNode } from '../accept/node-http.ts';

type Done = (error?: Error | null) => void;

/** Node documents these two methods for streams of one's own, but not that a socket's may be replaced. */
export function checkSocketWrites(socket: Socket): void {
  let seen = 0;
  const hasBoth = typeof socket._write === 'function' && typeof socket._writev === 'function';
  socket._write = () => void seen++;
  socket.write('a');
  socket.destroy();
  if (!hasBoth || seen !== 1) throw unknownNode('socket');
}

checkSocketWrites(new Socket());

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
