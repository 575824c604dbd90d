/** Building images, and booting them in an emulated machine that can reach nothing. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, openSync, readFileSync, readSync, writeFileSync, writeSync } from 'node:fs';
import { connect } from 'node:net';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFailed, onTestFinished } from 'vitest';
import { run, scratch } from '../support/cli.js';
import { startTpm } from '../support/efi.js';
import { send } from '../support/gate.js';
import { ROOT } from '../support/needs.js';
import { freePort } from '../support/servers.js';

const OVMF = '/usr/share/ovmf/OVMF.fd';

/** For `describeWith`. */
export const BUILDER = [
  ...['TEST_IMAGE', 'apt-get', 'micromamba', 'npm', 'cpio', 'objcopy', 'gcc', 'make', 'flex', 'bison', 'bc', 'patch'],
  ...['mkfs.erofs', 'veritysetup', 'mkfs.fat', 'mcopy', 'sgdisk'],
];
export const EMULATOR = ['qemu-system-x86_64', OVMF, 'swtpm'];

export const BASE = 'listen-port: 8443\nupstream-port: 8000\ncollateral: { enabled: false }\n';
export const PROBE = join(ROOT, 'test/image/probe');

/** A test may have to compile the kernel twice. */
export const PATIENCE_MS = 90 * 60_000;

export const runBuild = (args, options) => run(process.execPath, [join(ROOT, 'image/build.js'), ...args], options);

export function putFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

/** Builds `out` below `cwd`, for a simulated TEE. */
export async function buildImage(cwd, args, env) {
  const flags = ['--config', 'config.yaml', '--platform', 'nitro-tpm', '--simulate', '--out', 'out'];
  const { status, stderr } = await runBuild([...flags, ...args], { cwd, env });
  expect(status, stderr).toBe(0);
  const [disk, uki, policy, record] = ['disk.raw', 'uki.efi', 'policy.yaml', 'record.json'].map((name) =>
    join(cwd, 'out', name),
  );
  return { disk, uki, policy, stderr, record: JSON.parse(readFileSync(record)) };
}

export function flipBit(file, position) {
  const [fd, byte] = [openSync(file, 'r+'), Buffer.alloc(1)];
  readSync(fd, byte, 0, 1, position);
  writeSync(fd, Buffer.of(byte[0] ^ 1), 0, 1, position);
  closeSync(fd);
}

/** Resolves to the first reply that comes from the workload. `vm.running` says whether there is still hope. */
export async function firstReply(vm, path, options) {
  for (;;) {
    const reply = await send(vm.port, path, { signal: AbortSignal.timeout(60_000), ...options }).catch(() => {});
    if (reply && ![502, 503].includes(reply.status)) return reply;
    if (!vm.running()) throw new Error(`the VM has stopped:\n${vm.output()}`);
    await sleep(2000);
  }
}

export function launch(program, args, options) {
  const child = spawn(program, args, { ...options, stdio: ['ignore', 'pipe', 'pipe'] });
  const closed = once(child, 'close');
  const stop = () => child.kill('SIGKILL') && closed;
  onTestFinished(stop);
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (text) => {
      output += text;
    });
  }
  return { closed, stop, output: () => output, running: () => child.exitCode === null && !child.signalCode };
}

/** `port` leads to the guest's port 8443, and `workloadPort` to its port 8000. `forward` is added to `-netdev`. */
export async function boot(disks, more = [], { forward = '', card = true } = {}) {
  const monitor = join(scratch(), 'monitor');
  const [port, workloadPort] = [await freePort(), await freePort()];
  const forwards = `hostfwd=tcp:127.0.0.1:${port}-:8443,hostfwd=tcp:127.0.0.1:${workloadPort}-:8000${forward}`;
  const vm = launch('qemu-system-x86_64', [
    ...'-machine q35,accel=tcg -m 1G -nodefaults -display none -serial stdio -no-reboot'.split(' '),
    // QEMU 7.2 can leave garbage in the flags after cmpxchg16b, and the kernel's next interrupt then crashes it.
    ...['-cpu', 'Westmere,+rdrand,-cx16'],
    // The card's option ROM would be measured into PCR 2, and a cloud's card has none.
    ...(card ? ['-netdev', `user,id=n,restrict=on,${forwards}`, '-device', 'virtio-net-pci,netdev=n,romfile='] : []),
    ...['-bios', OVMF],
    ...disks.flatMap((disk) => ['-drive', `file=${disk},format=raw,if=virtio,readonly=on`]),
    ...(await startTpm(scratch())),
    ...['-monitor', `unix:${monitor},server,nowait`, ...more],
  ]);
  onTestFailed(() => console.error(vm.output()));
  async function printed(pattern) {
    while (vm.running() && !pattern.test(vm.output())) await sleep(200);
    expect(vm.output()).toMatch(pattern);
  }
  const pressPowerButton = () => connect(monitor).resume().write('system_powerdown\n');
  return { ...vm, port, workloadPort, printed, pressPowerButton };
}
