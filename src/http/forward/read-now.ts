/** Reading a paused socket. Node documents no way to, and resuming one costs two more system calls than the read. */
import { readSync } from 'node:fs';
import type { Socket } from 'node:net';
import { codeOf } from '../../util/errors.ts';

type Handled = Socket & { encrypted?: boolean; _handle?: { fd?: number } | null };

/** Negative under TLS, on Windows and once the socket is closed. */
const descriptorOf = (socket: Handled): number => (socket.encrypted ? -1 : (socket._handle?.fd ?? -1));

export const canReadNow = (socket: Socket): boolean => descriptorOf(socket) >= 0;

/** Returns how many bytes were waiting. The socket's end gives 0, and Node reports it once the socket resumes. */
export function readNow(socket: Socket, buffer: Buffer): number {
  try {
    return readSync(descriptorOf(socket), buffer, 0, buffer.length, null);
  } catch (error) {
    // The kernel reports a reset only once, so Node would take what follows for a clean end.
    if (codeOf(error) !== 'EAGAIN') socket.destroy(error as Error);
    return 0;
  }
}
