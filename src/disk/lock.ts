/**
 * Keeps other processes out of a folder. The lock is a listening socket in it, which the kernel closes when its process
 * dies, so none is ever stale and no process id is trusted.
 */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { open, readdir, rm } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { codeOf } from '../util/errors.ts';

const LOCK = /^lock-[\da-f]{8}$/;
/** Node cuts a socket's path short in silence, at 104 bytes on some systems. This leaves room for the lock's name. */
const MAX_FOLDER_BYTES = 88;

async function isHeld(path: string): Promise<boolean> {
  const socket = connect(path);
  const failure = await once(socket, 'connect').then(() => undefined, codeOf);
  socket.destroy();
  return failure !== 'ECONNREFUSED' && failure !== 'ENOENT';
}

/** Resolves to a function that unlocks the folder, or to nothing if it is taken. */
export async function lockFolder(folder: string): Promise<(() => Promise<void>) | undefined> {
  const handle = await open(folder);
  const short = Buffer.byteLength(folder) > MAX_FOLDER_BYTES ? `/proc/self/fd/${handle.fd}` : folder;
  const own = `lock-${randomBytes(4).toString('hex')}`;
  const server = createServer((socket) => socket.destroy()).unref();
  async function unlock(): Promise<void> {
    await new Promise((resolve) => server.close(resolve));
    await handle.close();
  }
  try {
    // Each contender listens before it looks for others, so two can never both win.
    await once(server.listen({ path: join(short, own), exclusive: true }), 'listening');
    for (const name of await readdir(folder)) {
      if (name === own || !LOCK.test(name)) continue;
      if (await isHeld(join(short, name))) return await unlock().then(() => undefined);
      await rm(join(folder, name), { force: true });
    }
    return unlock;
  } catch (error) {
    await unlock();
    throw error;
  }
}
