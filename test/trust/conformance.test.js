import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { scratch, teegate } from '../support/cli.js';
import { describeWith, FIXTURES } from '../support/needs.js';
import { GITHUB_ISSUER } from '../support/sigstore.js';

const CASES = join(FIXTURES, 'sigstore');
const BEACON = 'https://github.com/sigstore-conformance/extremely-dangerous-public-oidc-beacon';
const IDENTITY = `${BEACON}/.github/workflows/extremely-dangerous-oidc-beacon.yml@refs/heads/main`;

async function check(name, overrides = {}) {
  const own = (file) => (existsSync(join(CASES, name, file)) ? join(CASES, name, file) : undefined);
  const text = (file) => own(file) && readFileSync(own(file), 'utf8').trim();
  const { file, identity, issuer, trustedRoot } = {
    trustedRoot: own('trusted_root.json'),
    file: own('artifact') ?? join(CASES, 'a.txt'),
    identity: text('identity') ?? IDENTITY,
    issuer: text('issuer') ?? GITHUB_ISSUER,
    ...overrides,
  };
  const root = trustedRoot ? ['--trusted-root', trustedRoot] : [];
  const flags = ['--bundle', own('bundle.sigstore.json'), '--identity', identity, '--issuer', issuer, ...root];
  const env = { XDG_CACHE_HOME: scratch() };
  const { status, stdout } = await teegate(['endorsement', 'verify', file, ...flags, '--offline', '--json'], { env });
  return { status, ...JSON.parse(stdout) };
}

describeWith([CASES], "Sigstore's conformance bundles", () => {
  const names = readdirSync(CASES).filter((name) => !/^(managed-key-|README|a\.txt)/.test(name));

  it('finds every certificate-based case', () => expect(names).toHaveLength(66));

  it.each(names)('%s', async (name) => {
    const fails = name.endsWith('_fail');
    expect(await check(name)).toMatchObject({ status: fails ? 1 : 0, verified: !fails });
  });

  it("reads Fulcio's fields from a real certificate", async () => {
    const { build } = await check('happy-path-v0.3');
    expect(build).toMatchObject({
      BuildSignerURI: IDENTITY,
      BuildConfigURI: IDENTITY,
      RunnerEnvironment: 'github-hosted',
      SourceRepositoryURI: BEACON,
      SourceRepositoryRef: 'refs/heads/main',
      SourceRepositoryVisibility: 'public',
    });
  });

  it('refuses a checkpoint from a log key that had been retired', async () => {
    const root = JSON.parse(readFileSync(join(CASES, 'rekor2-happy-path/trusted_root.json')));
    for (const { publicKey } of root.tlogs) publicKey.validFor.end = publicKey.validFor.start;
    const trustedRoot = join(scratch(), 'trusted_root.json');
    writeFileSync(trustedRoot, JSON.stringify(root));
    expect((await check('rekor2-happy-path', { trustedRoot })).error.message).toMatch(/checkpoint signature/);
  });

  it.each([
    ['a part of the identity', 'happy-path-v0.3', { identity: BEACON }, /identity/],
    ['another issuer', 'happy-path-v0.3', { issuer: 'https://issuer.test' }, /issuer/],
    ['another file', 'happy-path-v0.3', { file: join(CASES, 'README.md') }, /another file/],
    ['a statement about another file', 'rekor2-dsse-happy-path', { file: join(CASES, 'README.md') }, /another file/],
    ['a bare key', 'managed-key-happy-path', {}, /bare key/],
  ])('refuses %s', async (_, name, overrides, reason) => {
    expect(await check(name, overrides)).toMatchObject({
      status: 1,
      error: { message: expect.stringMatching(reason) },
    });
  });
});
