/** What the build refuses before it fetches anything, and what it makes of a config and a folder. */
import { createHash } from 'node:crypto';
import { chmodSync, readdirSync, readFileSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { stageConfig } from '../../image/config.js';
import { makeVolume } from '../../image/disk.js';
import { run, scratch } from '../support/cli.js';
import { describeWith, which } from '../support/needs.js';
import { flipBit, putFiles, runBuild } from './support.js';

const PORT = 'upstream-port: 8000\n';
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

it("leaves only Redis's user and password to the host", () => {
  const { secret } = stage(`${PORT}redis-url: rediss://limits.example:6380/2`, { secret: 'redis-url' });
  expect(secret.join('gate:password')).toBe('TEEGATE_REDIS_URL=rediss://gate:password@limits.example:6380/2');
  expect(() => stage(PORT, { secret: 'redis-url' })).toThrow('needs a redis-url');
  const staging = (scheme, secret) => () => stage(`${PORT}redis-url: ${scheme}://limits.example`, { secret }).secret;
  expect(staging('rediss', 'redis-password')()).toEqual(['TEEGATE_REDIS_PASSWORD=', '']);
  for (const name of ['redis-url', 'redis-password']) expect(staging('redis', name)).toThrow('in clear');
});

it.each([
  ['--workload registry.example/app:latest', 'expected a folder or REGISTRY/NAME@sha256:HEX'],
  ['--workload keys', 'signer.json'],
  ['--model missing', '--model: expected a folder'],
  ['--out app', 'exists already'],
  ['--platform az-snp', 'needs --measurement'],
  ['--vcpus 2', 'takes no --vcpus'],
  ['--show-output', 'needs --simulate'],
  ['--secret upstream.url', 'Allowed choices'],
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
    'outside.yaml': 'upstream: { url: "https://api.example.com" }',
  };
  const cwd = putFiles(scratch(), files);
  const args = `--config config.yaml --workload app --platform nitro-tpm --out out ${flags} -- ./run`;
  // With no programs to be found, a build that was wrongly let through can fetch nothing.
  const { status, stderr } = await runBuild(args.split(' '), { cwd, env: { ...env, PATH: '' } });
  expect([status, stderr]).toEqual([2, expect.stringContaining(message)]);
  expect(readdirSync(cwd).sort()).toEqual(['app', 'config.yaml', 'keys', 'outside.yaml']);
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
