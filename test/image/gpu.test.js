/** Images with NVIDIA's driver, in a machine that has no GPU. */
import { createHash } from 'node:crypto';
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, it, vi } from 'vitest';
import { parse } from 'yaml';
import { fetchDriver } from '../../image/nvidia.js';
import { parsePolicy } from '../../src/verify/policy/parse.ts';
import { run, scratch } from '../support/cli.js';
import { send } from '../support/gate.js';
import { describeWith, ROOT } from '../support/needs.js';
import { BUILDER, boot, buildImage, EMULATOR, firstReply, PATIENCE_MS, PROBE, putFiles, runBuild } from './support.js';

vi.setConfig({ testTimeout: PATIENCE_MS });

/** GPUs need collateral. The simulated gate fetches none, and the VM can reach nothing. */
const BASE = 'listen-port: 8443\nupstream-port: 8000\n';
const VERSION = '550.163.01';

/** A file that unpacks like NVIDIA's. Its libraries and firmware are real, and its modules and daemon are not. */
async function standInDriver() {
  const [folder, debian] = [scratch(), join(scratch(), 'debian')];
  const tree = join(folder, 'tree');
  fetchDriver('debian', 1, debian);
  cpSync(join(ROOT, 'test/image/driver/kernel-open'), join(tree, 'kernel-open'), { recursive: true });
  writeFileSync(join(tree, 'kernel-open/Makefile'), `ccflags-y := -DVERSION='"${VERSION}"'\n`, { flag: 'a' });
  const { stdout } = await run('find', [join(debian, 'usr/lib'), '-type', 'f']);
  for (const path of stdout.match(/.+\.(so\..+|bin)$/gm)) {
    cpSync(path, join(tree, path.endsWith('.bin') ? 'firmware' : '', basename(path)));
  }
  putFiles(tree, { [`32/libcuda.so.${VERSION}`]: 'for another machine', 'kernel-open/nvidia/nv-pci.c': '' });
  await run('gcc', ['-o', join(tree, 'nvidia-persistenced'), join(ROOT, 'test/image/driver/daemon.c')]);
  const script = `[ "$1 $2" = '--extract-only --target' ] && cp -R ${tree} "$3"\n`;
  putFiles(folder, { 'driver.run': script });
  return `${folder}/driver.run@sha256:${createHash('sha256').update(script).digest('hex')}`;
}

const inOrder = (...lines) => new RegExp(lines.join('.*'), 's');

describeWith([...BUILDER, ...EMULATOR], 'an image with a GPU driver', () => {
  const flags = (driver) => ['--workload', PROBE, '--nvidia', driver];
  const command = ['--', 'node', 'server.js'];

  it("has Debian's modules, and powers off without a GPU", async () => {
    const folder = putFiles(scratch(), { 'config.yaml': BASE });
    const image = await buildImage(folder, [...flags('debian'), ...command]);
    const policy = parse(readFileSync(image.policy, 'utf8'));
    expect(policy.gpus).toEqual({ 'min-count': 1, 'driver-versions': [VERSION] });
    expect(() => parsePolicy(policy)).not.toThrow();

    // The kernel's messages show how far the module came: it was linked, and looked for a GPU.
    const vm = await boot([image.disk], ['-kernel', image.uki, '-append', `${image.record.command_line} loglevel=7`]);
    await vm.closed;
    expect(vm.output()).toMatch(inOrder('NVRM: No NVIDIA GPU found', 'No such device', 'this image needs a GPU'));
    expect(vm.output()).not.toMatch(/DHCP|Unknown symbol|panic -/);
  });

  it('is the same when its kernel and modules are built again from nothing', async () => {
    const folder = putFiles(scratch(), { 'config.yaml': BASE });
    await buildImage(folder, [...flags('debian'), ...command]);
    const elsewhere = putFiles(scratch(), { 'config.yaml': BASE });
    const again = [...flags('debian'), '--reproduce', join(folder, 'out/record.json'), ...command];
    const env = { XDG_CACHE_HOME: scratch(), KCFLAGS: '-O1', TZ: 'Asia/Tokyo' };
    const rebuilt = await buildImage(elsewhere, again, env);
    expect(rebuilt.stderr).toMatch(inOrder('Compiling linux', 'Compiling nvidia'));
    expect((await run('diff', ['-r', join(folder, 'out'), join(elsewhere, 'out')])).status).toBe(0);
  });

  it('starts the driver, the daemon, the gate and the workload in that order, and stops with the daemon', async () => {
    const folder = putFiles(scratch(), { 'config.yaml': `${BASE}attestation: { gpus: 1 }\n` });
    const image = await buildImage(folder, [...flags(await standInDriver()), ...command]);
    const vm = await boot([image.disk]);
    const { json: view } = await firstReply(vm, '/view');
    expect(vm.output()).toMatch(
      inOrder(
        'loading the GPU driver',
        'the daemon holds the GPU',
        'lockdown is \\[confidentiality\\]',
        'DHCP',
        'GPUs attested',
        'starting the workload',
      ),
    );
    const nodes = ['nvidia-uvm', 'nvidia-uvm-tools', 'nvidia3', 'nvidiactl'];
    expect(view.folders['/dev'].filter((name) => name.startsWith('nvidia'))).toEqual(nodes);
    expect(view.folders['/']).not.toContain('opt');

    const { json: gpu } = await send(vm.port, '/gpu');
    expect(gpu.nodes).toEqual(Object.fromEntries(nodes.map((name) => [name, 'ok'])));
    expect(gpu.openers).toMatch(/^nvidia-persiste 3\n/);
    expect(gpu.nvLinkDisabled).toBe('1\n');
    const names = ['cuda.so.1', 'nvidia-ml.so.1', 'nvidia-ptxjitcompiler.so.1', 'nvidia-nvvm.so.4'];
    for (const name of [...names, `nvidia-pkcs11-openssl3.so.${VERSION}`]) expect(gpu.loaded).toContain(`lib${name}`);
    expect(gpu.loaded).toEqual(gpu.libraries);
    expect(gpu.libraries.join()).not.toContain('cfg');
    for (const name of [
      'sha256',
      'sha384',
      'gcm(aes)',
      'ecdh-nist-p384',
      'ecdsa-nist-p256',
      'ecdsa-nist-p384',
      'rsa',
    ]) {
      expect(gpu.algorithms).toContain(name);
    }

    await send(vm.port, '/end-daemon');
    await vm.closed;
    expect(vm.output()).toMatch(inOrder('daemon has ended', 'draining the gate', 'the gate ended with status 0'));
  });

  it('is refused for several GPUs if they would need NVSwitches', async () => {
    const cwd = putFiles(scratch(), { 'config.yaml': `${BASE}attestation: { gpus: 8 }\n` });
    const rest = '--config config.yaml --platform nitro-tpm --out out'.split(' ');
    const { status, stderr } = await runBuild([...flags('debian'), ...rest, ...command], { cwd });
    expect([status, stderr]).toEqual([2, expect.stringContaining('8 GPUs need NVSwitches')]);
  });
});

/** QEMU cannot give a device NVIDIA's ids, so here the boot script runs on a folder that looks like sysfs. */
describeWith(['busybox'], "the boot script, on NVIDIA's PCI devices", () => {
  async function runOn(devices, call) {
    const root = scratch();
    mkdirSync(join(root, 'sys/module/firmware_class/parameters'), { recursive: true });
    for (const [name, [vendor, kind]] of Object.entries(devices)) {
      putFiles(join(root, 'sys/bus/pci/devices', name), { vendor: `${vendor}\n`, class: `${kind}\n`, reset: '' });
    }
    const script = readFileSync(join(ROOT, 'image/boot/gpus.sh'), 'utf8').replace(/\/(sys|proc)\//g, `${root}$&`);
    const standIns = `set -eu; fail() { echo "$*"; exit 1; }; sleep() { :; }
      insmod() { echo "insmod $*"; mkdir -p ${root}/proc/driver/nvidia/gpus/a; : >${root}/proc/driver/nvidia/gpus/a/information; }`;
    const result = await run('busybox', ['sh', '-c', `${standIns}\n${script}\n${call}`]);
    const wasReset = (name) => readFileSync(join(root, 'sys/bus/pci/devices', name, 'reset'), 'utf8') !== '';
    return { ...result, reset: Object.keys(devices).filter(wasReset) };
  }
  const [GPU, SWITCH, SCREEN] = [
    ['0x10de', '0x030200'],
    ['0x10de', '0x068000'],
    ['0x1234', '0x030000'],
  ];

  it('resets each GPU and nothing else, and shows the workload only those', async () => {
    const { status, stdout, reset } = await runOn({ gpu: GPU, screen: SCREEN }, 'load_driver; gpu_sandbox');
    expect([status, reset]).toEqual([0, ['gpu']]);
    expect(stdout).toMatch(inOrder('nvidia.ko NVreg_NvLinkDisable=1', 'nvidia-uvm.ko', '--ro-bind \\S+/gpu '));
    expect(stdout).not.toContain('screen');
  });

  it('keeps NVLink for several, and stops if the driver leaves one out', async () => {
    const { status, stdout } = await runOn({ a: GPU, b: GPU }, 'load_driver');
    expect([status, stdout]).toEqual([1, expect.stringMatching(inOrder('nvidia.ko\n', 'lists 1 of 2 GPUs'))]);
  });

  it('refuses NVSwitches before it touches a GPU', async () => {
    const { status, stdout, reset } = await runOn({ gpu: GPU, other: SWITCH }, 'load_driver');
    expect([status, stdout, reset]).toEqual([1, expect.stringMatching(/^this VM has NVSwitches/), []]);
  });
});
