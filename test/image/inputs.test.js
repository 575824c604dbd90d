/** What the build refuses before it fetches anything, and what it makes of a config and a folder. */
import { createHash } from 'node:crypto';
import { chmodSync, readdirSync, readFileSync, truncateSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { stageConfig } from '../../image/config.js';
import { makeDisk, makeVolume, planDisks } from '../../image/disk.js';
import { encryptVolume } from '../../image/encrypt.js';
import { ignoredLines } from '../../image/kernel.js';
import { createSigner } from '../../src/access/signer.ts';
import { run, scratch } from '../support/cli.js';
import { describeWith, which } from '../support/needs.js';
import { flipBit, putFiles, runBuild } from './support.js';

const PORT = 'upstream-port: 8000\n';
const OWNED = `${PORT}secrets: { owner-public-key: ${createSigner().publicKey} }\n`;
const KEY = 'c0ffee00'.repeat(8);
const OUTSIDE = 'upstream: prompts must stay in the VM';

function stage(text, { files, ...flags } = {}) {
  const folder = putFiles(scratch(), { 'mine/config.yaml': text, 'mine/list': '', list: '', ...files });
  const config = join(folder, 'mine/config.yaml');
  const staged = join(folder, 'staged');
  return { ...stageConfig({ config, platform: 'tdx', ...flags }, staged), staged };
}

it.each([
  ['upstream: { url: "https://api.example.com" }', OUTSIDE],
  ['upstream: { url: "http://localhost:8000" }', OUTSIDE],
  ['upstream: { url: "http://127.0.0.1.example.com", allow-plain-http: true }', OUTSIDE],
  ['upstream: { socket: /run/model.sock }', OUTSIDE],
  [`${PORT}listen-host: 127.0.0.1`, 'listen-host: remove it'],
  [`${PORT}listen-port: 0`, 'listen-port: expected a fixed port'],
  [`${PORT}cache-dir: /run/teegate-disk`, 'cache-dir: only /run/teegate'],
  [`${PORT}acme: { challenge: dns-01, dns-hook: hook }`, 'acme.dns-hook'],
  [`${PORT}attestation: { device-root: . }`, 'attestation.device-root'],
  [`${PORT}attestation: { gpus: 1 }`, 'the image has no GPU driver'],
  [`${PORT}attestation: { platform: snp }`, 'attestation.platform: expected tdx'],
  [`${PORT}revoked-keys-file: ../list`, "in the config's folder"],
  [`${PORT}upstrem: {}`, 'did you mean "upstream"'],
])('refuses the config %j', (text, message) => {
  expect(() => stage(text)).toThrow(message);
});

it('refuses a file that is named by an absolute path, which the image would not have', () => {
  const folder = scratch();
  putFiles(folder, { 'config.yaml': `${PORT}revoked-keys-file: ${folder}/list`, list: '' });
  const flags = { config: join(folder, 'config.yaml'), platform: 'tdx' };
  expect(() => stageConfig(flags, scratch())).toThrow('by a relative path');
});

describeWith(['openssl'], 'a private key', () => {
  it.each(['tls: { cert: c.pem, key: k.pem }', 'mtls: { cert: c.pem, key: k.pem, ca: c.pem }'])(
    'is kept out of the image: %s',
    async (text) => {
      const cwd = putFiles(scratch(), { 'config.yaml': PORT + text });
      await run('openssl', 'req -x509 -newkey rsa:2048 -nodes -subj /CN=a -keyout k.pem -out c.pem'.split(' '), {
        cwd,
      });
      const flags = { config: join(cwd, 'config.yaml'), platform: 'tdx' };
      expect(() => stageConfig(flags, scratch())).toThrow('tls.key: the host can read the image');
    },
  );
});

it('takes the files that the config names and no others, and opens only the ports in use', () => {
  const text = `upstream: { url: "http://127.0.0.1:8000", health-path: /health }
paths: [/v1/models]
revoked-keys-file: keys/revoked
cache-dir: /run/teegate
metrics-port: 8081
domain: gate.example
acme: { challenge: http-01 }`;
  const { staged, ports } = stage(text, { files: { 'mine/keys/revoked': '', 'mine/signer.json': '{}' } });
  expect(readdirSync(staged, { recursive: true }).sort()).toEqual(['config.yaml', 'keys', 'keys/revoked']);
  expect(ports).toEqual([443, 8081, 80]);
  expect(stage(`${PORT}metrics-port: 8081\nmetrics-host: 127.0.0.1`).ports).toEqual([443]);
});

it.each([
  ['redis-url: rediss://limits.example\nredis-password: hunter2', 'redis-password'],
  ['redis-url: "rediss://gate:hunter2@limits.example"', 'redis-url'],
  ['usage: { url: "https://billing.example", headers: { authorization: hunter2 } }', 'usage.headers.authorization'],
  ['key-server: { url: "https://keys.example", headers: { x-api-key: hunter2 } }', 'key-server.headers.x-api-key'],
  ['acme: { eab-key-id: one, eab-hmac-key: hunter2 }', 'acme.eab-hmac-key'],
])('refuses the credential in %j without repeating it', (text, setting) => {
  expect(() => stage(PORT + text)).toThrow(RegExp(`^(?!.*hunter2).*${setting}: the host can read the image`));
});

it('takes the name of a secret, and wants an owner for an encrypted model and attestation for a driver', () => {
  expect(stage(`${OWNED}redis-url: rediss://gate@limits.example\nredis-password: secret:redis`).gpus).toBe(1);
  expect(stage(`${OWNED}attestation: { gpus: 2 }`, { nvidia: 'debian', encryptModel: KEY }).gpus).toBe(2);
  expect(() => stage(PORT, { encryptModel: KEY })).toThrow('secrets.owner-public-key: --encrypt-model needs it');
  expect(() => stage(`${PORT}attestation: { gpus: 0 }`, { nvidia: 'debian' })).toThrow('must attest the GPUs');
  expect(() => stage(`${PORT}collateral: { enabled: false }`, { nvidia: 'debian' })).toThrow('collateral.enabled');
});

it.each([
  ['--workload registry.example/app:latest', 'expected a folder or REGISTRY/NAME@sha256:HEX'],
  ['--workload keys', 'signer.json'],
  ['--model missing', '--model: expected a folder'],
  ['--out app', 'exists already'],
  ['--platform az-snp', 'needs --measurement'],
  ['--vcpus 2', 'takes no --vcpus'],
  ['--show-output', 'needs --simulate'],
  ['--platform gcp-tdx', 'On Google Cloud, the evidence does not prove'],
  ['--platform toString', 'Expected one of az-snp'],
  ['--vcpu-sig 0xa10f11', 'takes no --vcpu-sig'],
  ['--platform snp --ovmf app/run --vcpus 2', 'needs --vcpu-type'],
  ['--vcpu-sig 0xa10f11 --vcpu-type EPYC', 'cannot be used with'],
  ['--nvidia app/run', 'FILE@sha256:HEX'],
  [`--nvidia missing.run@sha256:${KEY}`, 'no such file'],
  ['--encrypt-model model.key', 'needs --model'],
  ['--encrypt-model config.yaml', 'expected a file of 64 hex digits'],
  ['--encrypt-model /dev/zero', 'expected a file of 64 hex digits'],
  ['--env NAME', 'Expected NAME=VALUE'],
  ['--reproduce config.yaml', 'record.json'],
  ['--config outside.yaml', OUTSIDE],
  // A variable on the builder must not hide what the file says.
  ['--config outside.yaml', OUTSIDE, { TEEGATE_UPSTREAM_URL: 'http://127.0.0.1:8000' }],
])('exits with 2 and leaves nothing behind for %s', async (flags, message, env = {}) => {
  const files = {
    'app/run': '',
    'keys/signer.json': '',
    'config.yaml': PORT,
    'model.key': `\ufeff${KEY}\r\n`,
    'outside.yaml': 'upstream: { url: "https://api.example.com" }',
  };
  const cwd = putFiles(scratch(), files);
  const args = `--config config.yaml --workload app --platform nitro-tpm --out out ${flags} -- ./run`;
  // With no programs to be found, a build that was wrongly let through can fetch nothing.
  const { status, stderr } = await runBuild(args.split(' '), { cwd, env: { ...env, PATH: '' } });
  expect([status, stderr]).toEqual([2, expect.stringContaining(message)]);
  expect(readdirSync(cwd).sort()).toEqual(['app', 'config.yaml', 'keys', 'model.key', 'outside.yaml']);
});

describeWith(['cp', 'grep', 'sha256sum'], 'before it fetches anything, the build', () => {
  const build = (cwd, flags) =>
    runBuild(`--config config.yaml --workload app --platform nitro-tpm --out out ${flags} -- ./run`.split(' '), {
      cwd,
    });

  it.each(['app/deep/secrets.yaml', 'config.yaml'])("refuses the model's key in %s", async (name) => {
    const files = { 'config.yaml': OWNED, 'app/run': '', 'model/a': '', 'model.key': KEY };
    const cwd = putFiles(scratch(), { ...files, [name]: `${OWNED}# ${KEY.toUpperCase()}` });
    const { status, stderr } = await build(cwd, '--model model --encrypt-model model.key');
    expect([status, stderr]).toEqual([2, expect.stringMatching(/\.yaml holds the model's key/)]);
  });

  it('does not repeat a key that is given in place of its file', async () => {
    const { status, stderr } = await build(scratch(), `--encrypt-model ${KEY}`);
    expect([status, stderr.includes(KEY)]).toEqual([2, false]);
  });

  it("does not run a driver's file that has another hash", async () => {
    const cwd = putFiles(scratch(), { 'config.yaml': PORT, 'app/run': '', 'a.run': 'touch "$0.ran"' });
    const { status, stderr } = await build(cwd, `--nvidia a.run@sha256:${KEY}`);
    expect([status, stderr]).toEqual([2, expect.stringContaining(`expected the SHA-256 ${KEY}`)]);
    expect(readdirSync(cwd).sort()).toEqual(['a.run', 'app', 'config.yaml']);
  });
});

it("names the lines of the kernel's config that had no effect", () => {
  const wanted = '# A\nCONFIG_ON=y\nCONFIG_LOST=y\nCONFIG_OFF=n\nCONFIG_FORCED=n\nCONFIG_COUNT=5\n';
  const found = '#\nCONFIG_ON=y\nCONFIG_LOST_TOO=y\n# CONFIG_OFF is not set\nCONFIG_FORCED=m\nCONFIG_COUNT=50\n';
  expect(ignoredLines(wanted, found)).toEqual(['CONFIG_LOST=y', 'CONFIG_FORCED=n', 'CONFIG_COUNT=5']);
});

it('encrypts equal blocks differently, within a volume and between volumes, and the same way each time', () => {
  const blocksOf = (root) => {
    const file = join(putFiles(scratch(), { volume: Buffer.alloc(8192) }), 'volume');
    encryptVolume({ file, root }, KEY);
    return readFileSync(file, 'hex').match(/.{32}/g);
  };
  expect(new Set([...blocksOf('aa'), ...blocksOf('bb')]).size).toBe(1024);
  expect(blocksOf('aa')).toEqual(blocksOf('aa'));
});

describeWith(['sgdisk'], "an image beyond Azure's limit", () => {
  it('has its workload and model on a second disk, whose ids differ', async () => {
    const folder = putFiles(scratch(), { esp: 'e', root: 'r', workload: 'w', model: 'm' });
    const [esp, root, workload, model] = ['esp', 'root', 'workload', 'model'].map((name) => join(folder, name));
    const all = { esp, root, workload, model };
    expect(planDisks(all, 'az-snp')).toEqual({ 'disk.raw': all });
    truncateSync(model, 32e9);
    expect(planDisks(all, 'nitro-tpm')).toEqual({ 'disk.raw': all });
    const plan = planDisks(all, 'az-snp');
    expect(plan).toEqual({ 'disk.raw': { esp, root }, 'data.raw': { workload, model } });

    truncateSync(model, 1);
    const ids = [];
    for (const [name, share] of Object.entries(plan)) {
      makeDisk(share, join(folder, name));
      const { stdout } = await run(which('sgdisk'), ['-p', '-i', '1', '-i', '2', join(folder, name)]);
      ids.push(...stdout.match(/74656567-\S+/g));
    }
    expect(new Set(ids).size).toBe(6);
  });
});

describeWith(['mkfs.erofs', 'veritysetup'], 'a volume', () => {
  const volumeOf = (files, change) => {
    const tree = putFiles(join(scratch(), 'tree'), files);
    change?.(tree);
    return makeVolume(tree);
  };

  /** dm-verity's tree by its definition: the digests of blocks fill zero-padded blocks, up to one root. */
  function rootOf(bytes) {
    const digests = [];
    for (let at = 0; at < bytes.length; at += 4096) {
      digests.push(
        createHash('sha256')
          .update(Buffer.concat([bytes.subarray(at, at + 4096)], 4096))
          .digest(),
      );
    }
    return digests.length === 1 ? digests[0].toString('hex') : rootOf(Buffer.concat(digests));
  }

  it.each([1, 5000, 2 ** 21])(
    'of %d bytes has the root of its data, and veritysetup sees a changed bit',
    async (size) => {
      const { file, root, blocks } = volumeOf({ weights: Buffer.alloc(size, 'weights') });
      expect(rootOf(readFileSync(file).subarray(0, blocks * 4096))).toBe(root);
      const flags = ['--no-superblock', '--salt=-', `--data-blocks=${blocks}`, `--hash-offset=${blocks * 4096}`];
      const verify = async () => (await run(which('veritysetup'), ['verify', ...flags, file, file, root])).status;
      expect(await verify()).toBe(0);
      flipBit(file, blocks * 4096 - 1);
      expect(await verify()).not.toBe(0);
    },
  );

  it("has a root that follows each byte, and not the files' order, times or permissions", () => {
    const { root } = volumeOf({ 'a/one': '1', two: '2' });
    const disturbed = volumeOf({ two: '2', 'a/one': '1' }, (tree) => {
      chmodSync(join(tree, 'two'), 0o600);
      chmodSync(join(tree, 'a'), 0o2770);
      utimesSync(join(tree, 'a/one'), 1, 1);
    });
    expect(disturbed.root).toBe(root);
    expect(volumeOf({ 'a/one': '1', two: '3' }).root).not.toBe(root);
  });
});
