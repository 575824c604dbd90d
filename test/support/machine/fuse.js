/** Special files served through FUSE, so that the product makes its real system calls. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, openSync, readSync, writeSync } from 'node:fs';
import { createServer } from 'node:net';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

/** For `describeWith`. */
export const FUSE = ['/dev/fuse', 'fusermount3', '/usr/lib/python3/dist-packages/fusepy.py'];

export const FOLDER = 0o40755;
export const FILE = 0o100644;

export function refuse(code) {
  throw Object.assign(new Error(code), { code });
}

/** What a driver does with `copy_from_user` and `copy_to_user`, on the process that called it. */
async function withCallerMemory(pid, use) {
  const fd = openSync(`/proc/${pid}/mem`, 'r+');
  const read = (address, size) => {
    const bytes = Buffer.alloc(Number(size));
    readSync(fd, bytes, 0, bytes.length, Number(address));
    return bytes;
  };
  const write = (address, bytes) => writeSync(fd, bytes, 0, bytes.length, Number(address));
  try {
    return await use({ read, write });
  } finally {
    closeSync(fd);
  }
}

async function answer(nodes, [operation, path, ...args]) {
  if (path === '/') return FOLDER;
  const [name, ...rest] = path.slice(1).split('/');
  const node = nodes[name] ?? refuse('ENOENT');
  if (!node[operation]) return operation === 'mode' ? FILE : refuse('EINVAL');
  if (operation === 'read') return Buffer.from(await node.read(rest, ...args)).toString('hex');
  if (operation === 'write') return node.write(rest, Buffer.from(args[0], 'hex'));
  if (operation === 'ioctl') return withCallerMemory(args[2], (memory) => node.ioctl(args[0], args[1], memory));
  return node[operation](rest);
}

/**
 * Mounts `nodes`, by name, and resolves to a function that unmounts them.
 * This process answers for them, so it must never touch them with a synchronous call.
 */
export async function mount(folder, nodes) {
  mkdirSync(folder);
  const server = createServer(async (socket) => {
    const [line] = await once(createInterface(socket.on('error', () => {})), 'line');
    const reply = await answer(nodes, JSON.parse(line)).then(
      (result) => ({ result }),
      (error) => {
        if (!/^E[A-Z]+$/.test(error.code)) console.error(error);
        return { error: error.code ?? 'EPROTO' };
      },
    );
    socket.end(JSON.stringify(reply));
  });
  await once(server.listen(`${folder}.sock`), 'listening');
  const script = fileURLToPath(new URL('bridge.py', import.meta.url));
  const bridge = spawn('/usr/bin/python3', [script, `${folder}.sock`, folder], { stdio: ['pipe', 'pipe', 'inherit'] });
  const exited = once(bridge, 'exit');
  await Promise.race([once(bridge.stdout, 'data'), exited.then(() => refuse('the FUSE bridge did not start'))]);
  return async () => {
    bridge.stdin.end();
    await exited;
    server.close();
  };
}
