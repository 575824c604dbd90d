/** `endorsements.max-age`, against a private Sigstore whose certificates are valid from an hour ago. */
import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { afterEach, expect, it, onTestFinished, vi } from 'vitest';
import { parse } from 'yaml';
import { attestedFetch } from '../../src/client/index.ts';
import { verifyTrusted } from '../../src/trust/verify.ts';
import { parsePolicy } from '../../src/verify/policy/parse.ts';
import { run, scratch } from '../support/cli.js';
import { attestationDocument } from '../support/dependency.js';
import { startPublisher } from '../support/endorsements.js';
import { openGate } from '../support/gate.js';
import { snp } from '../support/impostors.js';
import { describeWith, ROOT } from '../support/needs.js';
import { githubBuild } from '../support/sigstore.js';
import { writeJson } from '../support/witness.js';

const MINUTE = 60_000;
const SIGNER = { repository: 'example/model', workflow: '.github/workflows/release.yml@refs/tags/v*' };
const GOLDEN = JSON.stringify({ sevsnp: snp.measurement });
const LATER_RUN = {
  BuildTrigger: 'workflow_dispatch',
  RunInvocationURI: 'https://github.com/example/model/actions/runs/2',
};
const policyOf = (maxAge) => ({ endorsements: { ...SIGNER, 'max-age': maxAge } });

afterEach(() => vi.useRealTimers());

/** A release that was signed 40 minutes ago. `renew` adds a line to its signature's file. */
async function release() {
  const host = await startPublisher();
  const signedAt = Math.floor(Date.now() / 1000) * 1000 - 40 * MINUTE;
  const url = host.publish('/v1.json', GOLDEN, githubBuild(), { at: signedAt });
  const first = host.files.get('/v1.json.sig');
  const evidence = Buffer.from(
    JSON.stringify(attestationDocument(snp, { build_info: githubBuild(), endorsements: [url] })),
  );
  const verify = (maxAge, options) =>
    verifyTrusted(evidence, { policy: policyOf(maxAge), trust: host.options, allowSimulated: true, ...options });
  const renew = (bundle = host.sign(GOLDEN, githubBuild(LATER_RUN))) =>
    host.files.set('/v1.json.sig', `${first}\n${bundle}\n`);
  return { host, url, first, signedAt, verify, renew };
}

it('accepts a signature until it is older than max-age, also when it comes from the cache or is supplied', async () => {
  const { host, first, signedAt, verify } = await release();
  const until = signedAt + 60 * MINUTE;
  const result = await verify('1h');
  expect(result.checks).toContainEqual(expect.objectContaining({ name: 'endorsement-age', status: 'passed' }));
  expect(Date.parse(result.endorsed_until)).toBe(until);
  expect((await verify('1h', { at: new Date(until) })).verified).toBe(true);
  expect(host.requests).toHaveLength(2);
  const tooOld = { code: 'expired', message: expect.stringContaining('endorsements.max-age is') };
  await expect(verify('1h', { at: new Date(until + 1) })).rejects.toMatchObject(tooOld);
  await expect(verify('30m')).rejects.toMatchObject(tooOld);
  const endorsement = { document: Buffer.from(GOLDEN), bundle: Buffer.from(first) };
  await expect(verify('30m', { endorsement, offline: true })).rejects.toMatchObject(tooOld);
  expect((await verify('99999999999d')).verified).toBe(true);
});

it('finds a later run’s signature although an older file is in the cache', async () => {
  const { verify, renew } = await release();
  await verify('1h');
  renew();
  expect((await verify('30m')).verified).toBe(true);
});

function edited(bundle, edit) {
  const json = JSON.parse(bundle);
  edit(json.verificationMaterial.tlogEntries);
  return JSON.stringify(json);
}
const now = () => String(Math.floor(Date.now() / 1000));

it.each([
  ['another repository', ({ host }) => host.sign(GOLDEN, githubBuild({ repository: 'other/model' }))],
  ['another workflow', ({ host }) => host.sign(GOLDEN, githubBuild({ workflow: '.github/workflows/ci.yml' }))],
  ['a branch', ({ host }) => host.sign(GOLDEN, githubBuild({ ref: 'refs/heads/main' }))],
  ['another file', ({ host }) => host.sign(`${GOLDEN} `)],
  ['the future', ({ host }) => host.sign(GOLDEN, githubBuild(), { at: Date.now() + 10 * MINUTE })],
  ['a changed time', ({ first }) => edited(first, ([entry]) => Object.assign(entry, { integratedTime: now() }))],
  [
    'a time that the log has not signed',
    ({ first }) =>
      edited(first, ([entry]) => Object.assign(entry, { integratedTime: now(), inclusionPromise: undefined })),
  ],
  [
    'an unsigned time beside the signed one',
    ({ first }) => edited(first, (all) => all.push({ ...all[0], integratedTime: now(), inclusionPromise: undefined })),
  ],
])('is not renewed by a signature from %s', async (_, bundleFor) => {
  const made = await release();
  made.renew(bundleFor(made));
  await expect(made.verify('30m')).rejects.toMatchObject({ code: 'expired' });
});

it('refuses a signature that is newer than the clock, or that has no signed time', async () => {
  const { host, first, signedAt, verify } = await release();
  await expect(verify('1h', { at: new Date(signedAt - 5 * MINUTE) })).rejects.toThrow('had not yet been signed');
  host.files.set(
    '/v1.json.sig',
    edited(first, ([entry]) => delete entry.inclusionPromise),
  );
  await expect(verify('1h', { trust: { ...host.options } })).rejects.toMatchObject({ code: 'bad-signature' });
});

it.each([null, undefined, '', 0, '0d', '-1d', 'a week', true, [], {}])('refuses %j as a max-age', (value) => {
  expect(() => parsePolicy(policyOf(value))).toThrow('endorsements.max-age: expected a duration');
});

it('sends nothing more on an open connection once the release is too old, until it is signed again', async () => {
  const { host, url, renew } = await release();
  const gate = await openGate({
    attestation: { 'build-info': writeJson(githubBuild(), join(scratch(), 'build-info.json')) },
    endorsements: { urls: [url], 'ca-file': host.caFile, 'trusted-root': host.trustedRootFile },
  });
  const attested = attestedFetch({ policy: policyOf('45m'), maxAge: '1d', trust: host.options, allowSimulated: true });
  onTestFinished(attested.close);
  const ask = () => attested(gate.url).then((reply) => reply.text());
  await ask();
  vi.useFakeTimers({ toFake: ['Date'], shouldAdvanceTime: true, now: Date.now() + 6 * MINUTE });
  await expect(ask()).rejects.toMatchObject({ code: 'expired' });
  expect(gate.upstream.requests).toHaveLength(1);
  renew();
  await ask();
  expect(gate.upstream.requests).toHaveLength(2);
});

describeWith(['bash', 'jq'], 'examples/release.yml, with stand-ins for gh and cosign', () => {
  const { jobs } = parse(readFileSync(join(ROOT, 'examples/release.yml'), 'utf8'));

  async function runJob(job, env, files = {}) {
    const [bin, cwd] = [scratch(), scratch()];
    const programs = {
      gh: 'echo "gh $*"',
      cosign: 'echo "cosign $1"; if [ $1 = sign-blob ]; then printenv NEWEST > $4; else exit $((FORGED)); fi',
    };
    for (const [name, text] of Object.entries(programs))
      writeFileSync(join(bin, name), `#!/bin/sh\n${text}`, { mode: 0o755 });
    for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text);
    const runner = {
      PATH: bin + delimiter + process.env.PATH,
      GITHUB_REF: 'refs/tags/v1.0.0',
      GITHUB_REF_NAME: 'v1.0.0',
    };
    return {
      cwd,
      ...(await run('bash', ['-e', '-c', jobs[job].steps.at(-1).run], { cwd, env: { ...runner, ...env } })),
    };
  }

  it('starts a run on each supported tag, and fails if none is listed', async () => {
    const { stdout } = await runJob('schedule', { SUPPORTED: 'v1.0.0\nv2.0.0' });
    expect(stdout).toBe('gh workflow run release.yml --ref v1.0.0\ngh workflow run release.yml --ref v2.0.0\n');
    expect((await runJob('schedule', { SUPPORTED: '' })).status).not.toBe(0);
  });

  it('publishes the first signature and the newest, which a client accepts', async () => {
    const { host, first, verify } = await release();
    const newest = host.sign(GOLDEN, githubBuild(LATER_RUN));
    const env = { SUPPORTED: 'v0.9.0 v1.0.0', NEWEST: JSON.stringify(JSON.parse(newest), null, 2) };
    const { cwd, stdout } = await runJob('renew', env, { 'endorsement.json.sig': `${first}\n{"older":1}\n` });
    expect(stdout).toMatch(/cosign verify-blob\ncosign sign-blob\ngh release upload v1.0.0/);
    host.files.set('/v1.json.sig', readFileSync(join(cwd, 'endorsement.json.sig'), 'utf8'));
    expect(host.files.get('/v1.json.sig')).toBe(`${first}\n${newest}\n`);
    expect((await verify('30m')).verified).toBe(true);
  });

  it.each([{ SUPPORTED: 'v1.0.01' }, { SUPPORTED: '' }, { SUPPORTED: 'v1.0.0', FORGED: '1' }])(
    'signs nothing with %j',
    async (env) => {
      const { status, stdout } = await runJob('renew', env, { 'endorsement.json.sig': '{}' });
      expect([status, stdout.includes('sign-blob')]).toEqual([1, false]);
    },
  );
});
