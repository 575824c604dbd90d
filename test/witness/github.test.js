import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { verifyGq } from '../../src/witness/openpubkey/gq.ts';
import { openKeyring } from '../../src/witness/openpubkey/keys.ts';
import { supplyKeys } from '../../src/witness/supplied-keys.ts';
import { verifyFiles } from '../../src/witness/verify.ts';
import { newKeys } from '../support/ca.js';
import { scratch } from '../support/cli.js';
import {
  COMMIT,
  failures,
  hash,
  issuerKey,
  oracleRecord,
  startProvider,
  trusting,
  writeJson,
} from '../support/witness.js';

const DAY = 86_400;
const now = () => Math.floor(Date.now() / 1000);

async function check(options, pins) {
  const provider = await startProvider();
  const result = await verifyFiles([writeJson(await oracleRecord(provider, options))], await trusting(provider, pins));
  return result.records[0];
}

describe("url-oracle's records", () => {
  const digest = hash('sha256', 'one');
  const earlier = (payload) => ({ payload: { previous_attestation: undefined, ...payload } });
  const details = { digest: `sha256:${digest.toString('hex')}`, artifact_url: '/repos/o/r/actions/artifacts/1/zip' };

  it.each([
    ['the old GQ rule', {}],
    ['the new GQ rule', { newRule: true }],
    ['no jkt', { gqHeader: { jkt: undefined } }],
    ['no content', { content: '' }],
    ['a link to an artifact', { payload: { previous_attestation: btoa(`${JSON.stringify(details)}\n`) } }],
    ['a link as an object', { payload: { previous_attestation: details } }],
    ['digests in base64', earlier({ content_digest: digest.toString('base64'), prev_attestation_digest: null })],
    [
      'content as text and digests in hex',
      earlier({ content: 'one', content_digest: digest.toString('hex'), prev_attestation_digest: 'ab'.repeat(32) }),
    ],
  ])('pass the six checks with %s', async (_, options) => {
    const { checks } = await check(options);
    const six = ['pk-token', 'signed-message', 'payload-digest', 'oracle-digest', 'workflow-ref', 'workflow-sha'];
    expect(checks.map(({ name, status }) => [name, status])).toEqual(
      [...six, 'runner', 'timestamp', 'age'].map((name) => [name, 'passed']),
    );
  });

  it.each([
    ['another issuer', { claims: { iss: 'http://127.0.0.1/other' } }, 'pk-token', 'untrusted-root'],
    ['a token meant for something else', { audience: 'sts' }, 'pk-token', 'binding-mismatch'],
    ['a wrong key thumbprint', { gqHeader: { jkt: 'AAAA' } }, 'pk-token', 'bad-signature'],
    ["another key's countersignature", { cicKey: newKeys().privateKey }, 'pk-token', 'bad-signature'],
    ['a plain RS256 token', { gqHeader: { alg: 'RS256' } }, 'format', 'unsupported'],
    ["another key's message", { messageKey: newKeys().privateKey }, 'signed-message', 'bad-signature'],
    ['a message of another type', { osm: { typ: 'JWT' } }, 'signed-message', 'bad-signature'],
    ['a message under another token', { osm: { kid: 'other' } }, 'signed-message', 'bad-signature'],
    ['notes that were taken away', { osm: { teegate: 'AAAA' } }, 'payload-digest', 'binding-mismatch'],
    ['a false digest', { payload: { content: btoa('two') } }, 'oracle-digest', 'binding-mismatch'],
    ['a false size', { payload: { content_size: 4 } }, 'oracle-digest', 'binding-mismatch'],
    ['another workflow', { claims: { job_workflow_ref: 'a/b/c.yml@main' } }, 'workflow-ref', 'policy-violation'],
    ['a false commit', { payload: { commit_sha: 'f'.repeat(40) } }, 'workflow-sha', 'binding-mismatch'],
    ['a self-hosted runner', { claims: { runner_environment: 'self-hosted' } }, 'runner', 'policy-violation'],
    ['a false time', { iat: now(), claims: { iat: now() - 5 } }, 'timestamp', 'binding-mismatch'],
    ['a time over a day ago', { iat: now() - DAY - 60 }, 'age', 'expired'],
    ['a time to come', { iat: now() + 3600 }, 'age', 'expired'],
  ])('with %s fail that check alone', async (_, options, name, code) => {
    const result = await check(options);
    expect([failures(result), result.error.code]).toEqual([[name], code]);
  });

  it('are held against the pinned commit and repository', async () => {
    const selfHosted = { claims: { runner_environment: 'self-hosted' } };
    const pins = { workflowShas: [COMMIT], repository: 'Example/Site', allowSelfHosted: true };
    expect(failures(await check(selfHosted, pins))).toEqual([]);
    const others = { workflowShas: ['f'.repeat(40)], repository: 'example/other' };
    expect(failures(await check({}, others))).toEqual(['workflow-sha', 'runner']);
  });

  it('are refused when no workflow is pinned, whatever is pinned for hardware', async () => {
    const evidence = { policy: { measurements: ['ab'.repeat(48)] }, allowSimulated: true };
    expect((await check({}, { workflowRefs: [], evidence })).error.message).toMatch(/^no workflow is pinned/);
    expect(await check({}, { workflowRefs: [], anySigner: true })).toMatchObject({ verified: true, pinned: false });
    expect(failures(await check({}, { workflowRefs: ['a/b/c@d'], anySigner: true }))).toEqual(['workflow-ref']);
  });

  it('are refused when signed by another key of the same name', async () => {
    const provider = await startProvider();
    const file = writeJson(await oracleRecord(provider, { gqHeader: { jkt: undefined } }));
    provider.keySet = () => ({ keys: [{ ...issuerKey('two').jwk, kid: 'one' }] });
    expect((await verifyFiles([file], await trusting(provider))).error.code).toBe('bad-signature');
  });
});

describe('GQ', () => {
  const modulus = Buffer.from(issuerKey('one').jwk.n, 'base64url');

  it.each([
    ['zero', Buffer.alloc(256)],
    ['the modulus', modulus],
  ])('refuses answers of %s, which need no secret', (_, answer) => {
    const asked = createHash('shake256', { outputLength: 32 }).update(Buffer.alloc(4096)).update('m').digest();
    expect(verifyGq(modulus, Buffer.concat([asked, ...Array(16).fill(answer)]), 'm', ['m'])).toBe(false);
  });
});

describe('a record whose key has been withdrawn', () => {
  async function retire() {
    const provider = await startProvider();
    const iat = now() - 90 * DAY;
    const file = writeJson(await oracleRecord(provider, { iat }));
    const saved = provider.keySet();
    Object.assign(provider, { signingKey: 'two', published: ['two'] });
    const trust = await trusting(provider, { anySigner: true, evidence: { at: new Date(iat * 1000) } });
    const witnessed = async (options) => {
      const payload = { url: `${provider.issuer}/.well-known/jwks` };
      return writeJson(await oracleRecord(provider, { content: JSON.stringify(saved), iat, payload, ...options }));
    };
    return { provider, file, saved, trust, witnessed };
  }

  it('is undecided, after one request for the keys', async () => {
    const { provider, file, trust } = await retire();
    expect((await verifyFiles([file, file], trust)).error.code).toBe('collateral-unavailable');
    expect(provider.requests).toEqual(['/.well-known/openid-configuration', '/.well-known/jwks']);
  });

  it.each(['saved', 'witnessed'])('verifies with a %s key set', async (kind) => {
    const { file, saved, trust, witnessed } = await retire();
    await supplyKeys([kind === 'saved' ? writeJson(saved) : await witnessed()], trust);
    expect((await verifyFiles([file], trust)).verified).toBe(true);
  });

  it('takes no keys from a record of another URL, of an unpinned signer, or that vouches for itself', async () => {
    const { provider, trust, witnessed } = await retire();
    await expect(supplyKeys([await witnessed({ payload: {} })], trust)).rejects.toThrow(/is a record of https/);
    await expect(supplyKeys([await witnessed()], { ...trust, workflowRefs: [] })).rejects.toThrow(/no workflow is/);
    provider.signingKey = 'one';
    await expect(supplyKeys([await witnessed()], trust)).rejects.toThrow(/the key "one" is unknown/);
  });

  it('says so when a supplied file is of no use', async () => {
    const { trust } = await retire();
    await expect(supplyKeys([writeJson({ keys: [{ kty: 'EC' }] })], trust)).rejects.toThrow(/holds no RS256 key/);
    await expect(supplyKeys([writeJson([])], trust)).rejects.toThrow(/neither a JSON Web Key Set nor/);
  });

  it('finds the key in a folder, for the same issuer only', async () => {
    const { issuer } = await startProvider();
    const folder = join(scratch(), 'keys');
    await (await openKeyring({ issuer, folder })).find('one');
    expect(await (await openKeyring({ issuer, folder, offline: true })).find('one')).toHaveLength(1);
    const other = await openKeyring({ issuer: `${issuer}/other`, folder, offline: true });
    await expect(other.find('one')).rejects.toMatchObject({ code: 'collateral-unavailable' });
  });
});
