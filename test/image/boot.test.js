/** Whole images, built and booted. test/e2e/manual-image.test.js builds the example twice and compares. */
import { createHash } from 'node:crypto';
import {
  copyFileSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:https';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterAll, beforeAll, expect, it, vi } from 'vitest';
import { parse } from 'yaml';
import { run, scratch, teegate } from '../support/cli.js';
import { send } from '../support/gate.js';
import { describeWith, which } from '../support/needs.js';
import { listen } from '../support/servers.js';
import {
  BASE,
  BUILDER,
  boot,
  buildImage,
  EMULATOR,
  firstReply,
  flipBit,
  PATIENCE_MS,
  PROBE,
  putFiles,
} from './support.js';

vi.setConfig({ testTimeout: PATIENCE_MS, hookTimeout: PATIENCE_MS });

const MIB = 2 ** 20;
const NEEDS = [...BUILDER, ...EMULATOR];
const AWKWARD = `it's "$(one)" word\n`;

async function json(args) {
  const { stdout, stderr } = await teegate([...args, '--json']);
  expect(stdout, stderr).toMatch(/^\{/);
  return JSON.parse(stdout);
}

const verify = ({ port }, ...flags) =>
  json(['verify', `https://127.0.0.1:${port}`, '--offline', '--timeout', '5m', ...flags]);

/** What the guest read from its TPM, and what `teegate measure` expects there. */
async function pcrsOf(vm, uki, bank) {
  const { data } = await verify(vm, '--allow-simulated');
  const { pcrs: computed } = await json(['measure', 'uki', uki, '--bank', bank]);
  return {
    booted: { 2: data.tpm.pcrs[2], 4: data.tpm.pcrs[4], 11: data.tpm.pcrs[11], 12: data.tpm.pcrs[12] },
    computed,
  };
}

describeWith(NEEDS, 'an image of a folder and a model', () => {
  let folder;
  let image;

  beforeAll(async () => {
    folder = putFiles(mkdtempSync(join(tmpdir(), 'teegate-')), {
      'config.yaml': `${BASE}attestation: { tpm: sha384 }\nrevoked-keys-file: lists/revoked\n`,
      'lists/revoked': '# none\n',
      'model/first': Buffer.alloc(4 * MIB, 'first'),
      'model/second': Buffer.alloc(4 * MIB, 'second'),
    });
    image = await buildImage(folder, [
      ...['--workload', PROBE, '--model', 'model'],
      ...['--env', `GREETING=${AWKWARD}`, '--', 'node', 'server.js', AWKWARD],
    ]);
  });
  afterAll(() => rmSync(folder, { recursive: true, force: true }));

  function copyOfDisk() {
    const disk = join(scratch(), 'disk.raw');
    copyFileSync(image.disk, disk);
    return disk;
  }

  /** Where `text` first stands in the disk, from the start of a volume on. */
  function find(text, volume) {
    const position = readFileSync(image.disk).indexOf(text, image.record.volumes[volume]?.offset);
    expect(position).toBeGreaterThan(0);
    return position;
  }

  it('has volumes that veritysetup accepts under the recorded roots', async () => {
    expect(Object.keys(image.record.volumes)).toEqual(['root', 'config', 'workload', 'model']);
    const [disk, volume] = [readFileSync(image.disk), join(scratch(), 'volume')];
    for (const { root, blocks, offset } of Object.values(image.record.volumes)) {
      writeFileSync(volume, disk.subarray(offset));
      const flags = ['--no-superblock', '--salt=-', `--data-blocks=${blocks}`, `--hash-offset=${blocks * 4096}`];
      expect(await run(which('veritysetup'), ['verify', ...flags, volume, volume, root])).toMatchObject({ status: 0 });
    }
  });

  it('boots to the computed PCRs, confines the workload, and stops at a changed byte of the model', async () => {
    const disk = copyOfDisk();
    const vm = await boot([disk]);
    const { json: view } = await firstReply(vm, '/view');

    const { booted, computed } = await pcrsOf(vm, image.uki, 'sha384');
    expect(booted).toEqual(computed);
    const rules = parse(readFileSync(image.policy, 'utf8')).validation_rules;
    expect(rules).toEqual({ 'pcrs.2': booted[2], 'pcrs.4': booted[4], 'pcrs.11': booted[11], 'pcrs.12': booted[12] });
    expect(image.record.command_line).toContain('teegate_simulate=1');
    expect(await verify(vm, '--policy', image.policy)).toMatchObject({ error: { code: 'simulated' } });

    expect(view.args).toEqual([AWKWARD]);
    expect(view.env).toEqual({
      GREETING: AWKWARD,
      HOME: '/tmp',
      PATH: '/usr/local/bin:/usr/bin:/bin',
      PWD: '/workload',
      USER: 'nobody',
    });
    expect(view.status).toMatch(/Uid:\t65534\t.*CapEff:\t0+\n.*NoNewPrivs:\t1/s);
    expect(view.programs).toHaveLength(2);
    expect(view.modulesDisabled).toBe('1\n');
    expect(vm.output()).toMatch(/lockdown is \[confidentiality\].*DHCP/s);
    expect(view.folders).toMatchObject({
      '/': ['bin', 'dev', 'etc', 'lib', 'lib64', 'model', 'proc', 'sys', 'tmp', 'usr', 'workload'],
      '/etc': ['hosts', 'passwd'],
      '/sys': ['devices'],
    });
    expect(view.folders['/dev'].filter((name) => /tpm|guest|mem|vd|dm-|console|ttyS/.test(name))).toEqual([]);
    expect(view.writes).toEqual({ workload: 'EROFS', model: 'EROFS', tmp: 'ok' });
    expect(view.dials).toEqual({ itself: 'ok', gate: 'ECONNREFUSED', card: 'ECONNREFUSED' });
    const direct = fetch(`http://127.0.0.1:${vm.workloadPort}/model/first`, { signal: AbortSignal.timeout(10_000) });
    await expect(direct).rejects.toThrow();

    flipBit(disk, find('second'.repeat(1000), 'model') + 2 * MIB);
    expect((await send(vm.port, '/model/first')).json).toEqual({ size: 4 * MIB });
    await expect(send(vm.port, '/model/second')).rejects.toThrow();
    await vm.closed;
    expect(vm.output()).toContain('"listening"');
    expect(vm.output()).not.toMatch(/logs a prompt|panic|ended with/);
  });

  it.each([
    ['manifest', "ports='8443'", /the manifest is not the one/],
    ['root', 'trap drain USR2', /opening the root volume\s+\S.*dm-verity device corrupted/],
    ['config', 'upstream-port: 8000', /opening the config volume\s+\S.*dm-verity device corrupted/],
  ])('stops before it has a network if a byte of the %s is changed', async (volume, text, message) => {
    const disk = copyOfDisk();
    flipBit(disk, find(text, volume) + text.length - 2);
    const vm = await boot([disk]);
    await vm.closed;
    expect(vm.output()).toMatch(message);
    expect(vm.output()).not.toContain('DHCP');
  });

  it('starts a workload that exits again, ever later, in the same boot, and powers off at the button', async () => {
    const vm = await boot([image.disk]);
    await firstReply(vm, '/view');
    const { data } = await verify(vm, '--allow-simulated');
    for (const pause of [1, 2, 4]) {
      expect((await send(vm.port, '/crash')).status).toBe(502);
      await vm.printed(RegExp(`ended with status 7, and starts again in ${pause} s`));
      expect((await firstReply(vm, '/view')).json.programs).toHaveLength(2);
    }
    expect((await verify(vm, '--allow-simulated')).data.hpke_key).toBe(data.hpke_key ?? 'none');
    vm.pressPowerButton();
    await vm.closed;
    expect(vm.output()).toContain('the gate ended with status 0');
  });

  it('powers off at the button while it waits for a network', async () => {
    const vm = await boot([image.disk], [], { card: false });
    await vm.printed(/DHCP/);
    vm.pressPowerButton();
    await vm.closed;
    expect(vm.output()).not.toContain('listening');
  });

  it.each([
    ['NVMe', 'nvme,serial=a,drive=d'],
    ['SCSI', 'virtio-scsi-pci -device scsi-hd,drive=d'],
  ])('finds its volumes on %s', async (_, device) => {
    const drive = `file=${image.disk},format=raw,if=none,id=d,readonly=on`;
    const vm = await boot([], ['-drive', drive, '-device', ...device.split(' ')]);
    await vm.printed(/DHCP/);
  });
});

/** Serves an image of one layer on loopback, and resolves to its name and the variable that makes skopeo trust the server. */
async function publish(tree, config) {
  const blobs = new Map();
  const digestOf = (bytes) => `sha256:${createHash('sha256').update(bytes).digest('hex')}`;
  function add(type, content) {
    const bytes = Buffer.isBuffer(content) ? content : Buffer.from(JSON.stringify(content));
    const entry = { mediaType: `application/vnd.oci.image.${type}`, digest: digestOf(bytes), size: bytes.length };
    blobs.set(entry.digest, { ...entry, bytes });
    return entry;
  }
  await run('tar', ['-cf', `${tree}.tar`, '-C', tree, '.']);
  const layer = readFileSync(`${tree}.tar`);
  const rootfs = { type: 'layers', diff_ids: [digestOf(layer)] };
  const { digest } = add('manifest.v1+json', {
    schemaVersion: 2,
    config: add('config.v1+json', { architecture: 'amd64', os: 'linux', config, rootfs }),
    layers: [add('layer.v1.tar+gzip', gzipSync(layer))],
  });
  const cwd = scratch();
  const request = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=registry -addext subjectAltName=IP:127.0.0.1';
  await run('openssl', `${request} -keyout key -out cert`.split(' '), { cwd });
  const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(cwd, name)));
  const server = createServer({ key, cert }, (req, res) => {
    const { mediaType = 'text/plain', bytes } = blobs.get(req.url.split('/').at(-1)) ?? {};
    res.setHeader('content-type', mediaType).end(bytes);
  });
  const registry = `127.0.0.1:${await listen(server)}`;
  const SSL_CERT_DIR = `${cwd}:${process.env.SSL_CERT_DIR ?? '/etc/ssl/certs'}`;
  return { name: `${registry}/app@${digest}`, digest, env: { SSL_CERT_DIR } };
}

describeWith(
  [...NEEDS, 'openssl', 'skopeo', 'umoci', '/usr/share/doc/busybox-static'],
  'an image of an OCI image',
  () => {
    it('serves from it; a command line from the host shows in PCR 12, and its variables reach no program', async () => {
      const folder = putFiles(scratch(), { 'config.yaml': `${BASE}attestation: { tpm: sha256 }\n`, 'mine/kept': '' });
      const tree = join(folder, 'tree');
      for (const name of ['bin', 'app']) mkdirSync(join(tree, name), { recursive: true });
      copyFileSync('/bin/busybox', join(tree, 'bin/busybox'));
      // The build writes below both of these, and must not follow them out of the image.
      for (const name of ['etc', 'sys']) symlinkSync(join(folder, 'mine'), join(tree, name));
      const { name, digest, env } = await publish(tree, { Env: ['FROM_IMAGE=a=b'], WorkingDir: '/app' });

      const script = 'env >/tmp/env && exec httpd -f -p 127.0.0.1:8000 -h /tmp';
      const image = await buildImage(folder, ['--workload', name, '--', 'busybox', 'sh', '-c', script], env);
      expect(image.record.inputs.workload.image).toBe(digest);
      expect(readdirSync(join(folder, 'mine'))).toEqual(['kept']);

      const append = `${image.record.command_line} TEEGATE_UPSTREAM_PORT=1`;
      const vm = await boot([image.disk], ['-kernel', image.uki, '-append', append]);
      const { text } = await firstReply(vm, '/env');
      expect(text.split('\n')).toEqual(expect.arrayContaining(['FROM_IMAGE=a=b', 'PWD=/app']));
      expect(text).not.toMatch(/teegate/i);
      const { booted, computed } = await pcrsOf(vm, image.uki, 'sha256');
      expect(booted[11]).toBe(computed[11]);
      expect(booted[12]).not.toBe(computed[12]);
    });
  },
);
