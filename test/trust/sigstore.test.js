import { createHash, sign } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { newKeyPair } from '../../src/certs/key-pair.ts';
import { createEndorsements } from '../../src/trust/endorsements/index.ts';
import { verifyBundles } from '../../src/trust/sigstore/bundle.ts';
import { keepTrustedRoot, loadTrustedRoot } from '../../src/trust/sigstore/root.ts';
import { parsePolicy } from '../../src/verify/policy/parse.ts';
import { scratch, teegate } from '../support/cli.js';
import { startPublisher } from '../support/endorsements.js';
import { listen } from '../support/servers.js';
import { createSigstore, GITHUB_ISSUER, githubBuild } from '../support/sigstore.js';

const DAY_MS = 864e5;
const FILE = Buffer.from('golden values');
const signerOf = (bundle, root) => verifyBundles(FILE, Buffer.from(bundle), root)[0];

const sorted = (_, value) =>
  value?.constructor === Object
    ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
    : value;

/** A TUF repository on loopback, in which one key holds every role. */
async function startMirror() {
  const { publicKey, privateKey } = newKeyPair('ed25519');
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
  // As a firewall in front of it may, it refuses a request without a User-Agent.
  const server = createServer(({ url, headers }, response) =>
    response.writeHead(headers['user-agent'] ? (files.has(url) ? 200 : 404) : 403).end(files.get(url)),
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
    expect(signer).toEqual({
      signedAt: expect.any(Number),
      identity: build.BuildSignerURI,
      issuer: GITHUB_ISSUER,
      build,
    });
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

describe("GitHub's and npm's attestations", () => {
  const [sigstore, other] = [createSigstore(), createSigstore()];
  const digest = (algorithm, file = FILE) => ({ [algorithm]: createHash(algorithm).update(file).digest('hex') });
  const ours = sigstore.attest(digest('sha256'));
  const theirs = sigstore.attest(digest('sha256'), githubBuild({ repository: 'other/model' }));
  const edited = (json, edit) => JSON.stringify({ ...JSON.parse(json), ...edit(JSON.parse(json)) });
  const unlogged = edited(ours, ({ verificationMaterial: { certificate } }) => ({
    verificationMaterial: {
      certificate,
      timestampVerificationData: { rfc3161Timestamps: [{ signedTimestamp: 'MAA=' }] },
    },
  }));
  const logless = edited(other.trustedRoot, () => ({ tlogs: undefined, ctlogs: undefined }));

  async function check(bundles, roots = [sigstore.trustedRoot], save = (text) => text) {
    const cwd = scratch();
    writeFileSync(join(cwd, 'file'), FILE);
    for (const [name, lines] of Object.entries({ bundles, roots }))
      writeFileSync(join(cwd, name), save(`${lines.join('\n')}\n`));
    const signer = ['--identity', githubBuild().BuildSignerURI, '--issuer', GITHUB_ISSUER];
    const files = ['file', '--bundle', 'bundles', '--trusted-root', 'roots'];
    return JSON.parse((await teegate(['endorsement', 'verify', ...files, ...signer, '--json'], { cwd })).stdout);
  }

  it('verify from JSON Lines, also as PowerShell saves them', async () => {
    const [bundles, roots] = [
      [unlogged, theirs, ours],
      [logless, sigstore.trustedRoot],
    ];
    const utf16 = (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le');
    for (const save of [undefined, utf16]) {
      expect(await check(bundles, roots, save)).toMatchObject({
        verified: true,
        identity: githubBuild().BuildSignerURI,
      });
    }
  });

  it('verify with a subject that is named by SHA-512', async () => {
    expect((await check([sigstore.attest(digest('sha512'))])).verified).toBe(true);
  });

  const elsewhere = sigstore.attest(digest('sha512', 'another file'));
  it.each([
    ["a private repository's", [unlogged], 'unsupported', /no log entry.*cosign/],
    ["another file's SHA-512", [unlogged, elsewhere], 'bad-signature', /no log entry.*\n.*another file/],
    ['a subject named by SHA-1', [sigstore.attest(digest('sha1'))], 'bad-signature', /another file/],
    ['the right signer and the right file on different lines', [elsewhere, theirs], 'policy-violation', /identity/],
    ['a line that is cut short', [ours, ours.slice(0, 99)], 'malformed', /not a Sigstore bundle/],
    ['too many lines', Array(101).fill(ours), 'malformed', /over 100 lines/],
  ])('are refused: %s', async (_, bundles, code, reason) => {
    expect((await check(bundles)).error).toEqual({ code, message: expect.stringMatching(reason) });
  });

  it("are refused with one root's authority and another's logs", async () => {
    const { certificateAuthorities } = JSON.parse(other.trustedRoot);
    const roots = [{ tlogs: [] }, { certificateAuthorities }].map((part) => edited(sigstore.trustedRoot, () => part));
    expect((await check([ours], roots)).error.code).toBe('bad-signature');
  });
});

describe("a GitHub enterprise's issuer", () => {
  const SLUG = `${GITHUB_ISSUER}/example`;
  const TENANT = 'https://example.ghe.com';

  async function check(issuer, rules, forge = 'https://github.com') {
    const host = await startPublisher();
    const measured = [{ kind: 'sevsnp', launch_digest: 'ab'.repeat(48) }];
    const build = JSON.parse(JSON.stringify(githubBuild()).replaceAll('https://github.com', forge));
    const url = host.publish('/a.json', { sevsnp: measured[0].launch_digest }, build, { issuer });
    const endorsements = { repository: `${forge}/example/model`, workflow: '.github/workflows/release.yml', ...rules };
    const peer = { measured, data: { endorsements: [url] } };
    const { checks } = await createEndorsements(host.options).checkPeer(
      peer,
      parsePolicy({ endorsements }).endorsements,
    );
    return checks.at(-1).status;
  }

  it('counts once the policy names it, and then no other does', async () => {
    await expect(check(SLUG)).rejects.toThrow(/issuer is .*name it in the policy's endorsements\.issuer/);
    expect(await check(SLUG, { issuer: SLUG })).toBe('passed');
    for (const other of [GITHUB_ISSUER, `${SLUG}2`])
      await expect(check(other, { issuer: SLUG })).rejects.toThrow(/issuer is/);
  });

  it('is known for a tenant of ghe.com', async () => {
    expect(await check('https://token.actions.example.ghe.com', {}, TENANT)).toBe('passed');
    await expect(check('https://token.actions.other.ghe.com', {}, TENANT)).rejects.toThrow(/issuer is/);
  });

  it.each([null, '', undefined])('cannot be left blank (%j)', async (issuer) => {
    await expect(check(GITHUB_ISSUER, { issuer })).rejects.toMatchObject({ code: 'usage' });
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
