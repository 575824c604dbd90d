import { createHash, generateKeyPairSync, sign } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { verifyBundle } from '../../src/trust/sigstore/bundle.ts';
import { keepTrustedRoot, loadTrustedRoot } from '../../src/trust/sigstore/root.ts';
import { scratch, teegate } from '../support/cli.js';
import { listen } from '../support/servers.js';
import { createSigstore, GITHUB_ISSUER, githubBuild } from '../support/sigstore.js';

const DAY_MS = 864e5;
const FILE = Buffer.from('golden values');
const signerOf = (bundle, root) => verifyBundle(FILE, Buffer.from(bundle), root);

const sorted = (_, value) =>
  value?.constructor === Object
    ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
    : value;

/** A TUF repository on loopback, in which one key holds every role. */
async function startMirror() {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const files = new Map();
  let version = 0;
  function signed(_type, body) {
    const expires = new Date(Date.now() + 30 * DAY_MS).toISOString();
    const content = { _type, spec_version: '1.0.0', version: version || 1, expires, ...body };
    const sig = sign(null, Buffer.from(JSON.stringify(content, sorted)), privateKey).toString('hex');
    return JSON.stringify({ signed: content, signatures: [{ keyid: 'key', sig }] });
  }
  function publish(trustedRoot) {
    version++;
    const hashes = { sha256: createHash('sha256').update(trustedRoot).digest('hex') };
    const targets = { 'trusted_root.json': { length: trustedRoot.length, hashes } };
    files.set('/targets/trusted_root.json', trustedRoot).set('/targets.json', signed('targets', { targets }));
    files.set('/snapshot.json', signed('snapshot', { meta: { 'targets.json': { version } } }));
    files.set('/timestamp.json', signed('timestamp', { meta: { 'snapshot.json': { version } } }));
  }
  const keyval = { public: publicKey.export({ type: 'spki', format: 'der' }).toString('hex', 12) };
  const roles = ['root', 'targets', 'snapshot', 'timestamp'].map((role) => [role, { keyids: ['key'], threshold: 1 }]);
  const keys = { key: { keytype: 'ed25519', scheme: 'ed25519', keyval } };
  const tufRootFile = join(scratch(), 'root.json');
  writeFileSync(tufRootFile, signed('root', { keys, roles: Object.fromEntries(roles), consistent_snapshot: false }));
  const server = createServer(({ url }, response) =>
    response.writeHead(files.has(url) ? 200 : 404).end(files.get(url)),
  );
  return { files, publish, options: { tufMirror: `http://127.0.0.1:${await listen(server)}`, tufRootFile } };
}

async function rootFrom(text) {
  const trustedRootFile = join(scratch(), 'trusted_root.json');
  writeFileSync(trustedRootFile, text);
  return loadTrustedRoot({ trustedRootFile });
}

describe('bundles', () => {
  const sigstore = createSigstore();

  it('names the signer, also in long fields', async () => {
    const build = githubBuild({ ref: `refs/heads/${'x'.repeat(300)}` });
    const signer = signerOf(sigstore.sign(FILE, build), await rootFrom(sigstore.trustedRoot));
    expect(signer).toEqual({ identity: build.BuildSignerURI, issuer: GITHUB_ISSUER, build });
  });

  it('refuses a log entry that shows another identity', async () => {
    const bundle = sigstore.sign(FILE, githubBuild(), { logged: githubBuild({ repository: 'other/model' }) });
    const root = await rootFrom(sigstore.trustedRoot);
    expect(() => signerOf(bundle, root)).toThrow(/names another certificate/);
  });

  it('refuses a checkpoint signer that is a regular expression', async () => {
    const bundle = sigstore.sign(FILE).replace('\u2014 rekor.test', '\u2014 (.*)*');
    const root = await rootFrom(sigstore.trustedRoot);
    expect(() => signerOf(bundle, root)).toThrow(/invalid name/);
  });
});

describe('the trusted root', () => {
  it('follows a TUF repository daily, and rides out an outage for a week', async () => {
    const mirror = await startMirror();
    const [before, after] = [createSigstore(), createSigstore()];
    const [early, late] = [before.sign(FILE), after.sign(FILE)];
    const current = keepTrustedRoot(mirror.options);
    const wait = (days) => vi.setSystemTime(Date.now() + days * DAY_MS);
    onTestFinished(() => vi.useRealTimers());

    mirror.publish(before.trustedRoot);
    expect(signerOf(early, await current()).issuer).toBe(GITHUB_ISSUER);
    mirror.publish(after.trustedRoot);
    const held = await current();
    expect(() => signerOf(late, held)).toThrow(/refused/);
    wait(1.1);
    const rotated = await current();
    expect(signerOf(late, rotated).issuer).toBe(GITHUB_ISSUER);
    expect(() => signerOf(early, rotated)).toThrow(/refused/);
    mirror.files.clear();
    wait(6);
    expect(await current()).toBe(rotated);
    wait(2);
    await expect(current()).rejects.toMatchObject({ code: 'collateral-unavailable' });
  });

  it('refuses a root that TUF did not sign', async () => {
    const mirror = await startMirror();
    mirror.publish(createSigstore().trustedRoot);
    await expect(loadTrustedRoot({ tufMirror: mirror.options.tufMirror })).rejects.toThrow(/cannot get/);
    mirror.files.set('/targets/trusted_root.json', createSigstore().trustedRoot);
    await expect(loadTrustedRoot(mirror.options)).rejects.toThrow(/cannot get/);
  });

  it('serves `endorsement verify` from its cache, offline and in an outage', async () => {
    const [mirror, sigstore, cwd] = [await startMirror(), createSigstore(), scratch()];
    writeFileSync(join(cwd, 'file'), FILE);
    writeFileSync(join(cwd, 'file.sig'), sigstore.sign(FILE));
    const { tufMirror, tufRootFile } = mirror.options;
    const signer = ['--identity', githubBuild().BuildSignerURI, '--issuer', GITHUB_ISSUER];
    const args = ['file', '--bundle', 'file.sig', ...signer, '--tuf-mirror', tufMirror, '--tuf-root', tufRootFile];
    const run = (...more) =>
      teegate(['endorsement', 'verify', ...args, ...more], { cwd, env: { XDG_CACHE_HOME: cwd } });

    mirror.publish(sigstore.trustedRoot);
    expect(await run('--offline')).toMatchObject({ status: 3, stderr: expect.stringContaining('is cached') });
    expect(await run()).toMatchObject({ status: 0, stdout: expect.stringContaining('refs/tags/v1.0.0') });
    mirror.files.clear();
    expect([(await run('--offline')).status, (await run()).status]).toEqual([0, 0]);
  });
});
