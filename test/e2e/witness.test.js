import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { compactVerify, decodeProtectedHeader, importJWK } from 'jose';
import { describe, expect, it } from 'vitest';
import { verifyGq } from '../../src/witness/openpubkey/gq.ts';
import { verifyFiles } from '../../src/witness/verify.ts';
import { createCa } from '../support/ca.js';
import { scratch } from '../support/cli.js';
import {
  b64url,
  failures,
  goMarshal,
  hash,
  isoSeconds,
  issuerKey,
  linkTo,
  readJson,
  startProvider,
  startSite,
  trusting,
  WORKFLOW,
  witnessCli,
  writeJson,
} from '../support/witness.js';

async function setUp(signer = 'snp') {
  const provider = signer === 'github' ? await startProvider() : undefined;
  const site = await startSite({ '/': 'one' });
  const folder = scratch();
  const path = (name) => join(folder, `${name}.json`);
  const create = (name, args = [], { url = `${site.url}/?a=1&b=2`, env } = {}) =>
    witnessCli(['create', url, '--out', path(name), ...(provider ? [] : ['--simulate', signer]), ...args], {
      ...provider?.env,
      ...env,
    });
  const verify = (args, env) =>
    witnessCli(['verify', ...args, ...(provider ? ['--issuer', provider.issuer] : ['--offline'])], env);
  return { provider, site, folder, path, create, verify };
}

describe.each(['github', 'snp', 'tdx'])('signed by %s', (signer) => {
  it('a chain of three verifies, and each change fails the check that should catch it', async () => {
    const { provider, site, folder, path, create, verify } = await setUp(signer);
    expect((await create(1)).stdout).toContain('first record');
    for (const number of [2, 3]) {
      site.routes['/'] = `version ${number}`;
      expect(await create(number, ['--previous', path(number - 1)])).toMatchObject({ status: 0, stderr: '' });
    }
    const again = await create(4, ['--previous', path(3)]);
    expect([again.status, again.stdout]).toEqual([0, expect.stringMatching(/unchanged since .*nothing written/)]);
    expect(readdirSync(folder)).toEqual(['1.json', '2.json', '3.json']);

    const env = { EXPECTED_WORKFLOW_REF: provider ? WORKFLOW : '' };
    const result = (await verify([folder, '--complete', '--allow-simulated', '--json'], env)).json();
    expect(result).toMatchObject({ verified: true, simulated: !provider, records: [{}, {}, {}] });

    const policy = { measurements: provider ? undefined : [result.records[0].identity] };
    const trust = await trusting(provider, { evidence: { allowSimulated: true, policy } });
    const [first, second, third] = [1, 2, 3].map((number) => readJson(path(number)));
    async function failing(changed, pins) {
      const file = writeJson(changed);
      const { verified, records, chains } = await verifyFiles([path(1), file, path(3)], { ...trust, ...pins });
      expect(verified).toBe(false);
      return [...failures(records.find((record) => record.file === file)), ...chains.flatMap(failures)];
    }
    const binding = provider ? 'payload-digest' : 'report-data';
    const changes = [
      [{ commit_sha: 'f'.repeat(40) }, provider ? 'workflow-sha' : binding],
      [{ timestamp: isoSeconds(Date.parse(second.payload.timestamp) / 1000 + 1) }, provider ? 'timestamp' : binding],
      [{ url: `${site.url}/other` }, binding],
      [{ content: btoa('version 9') }, 'oracle-digest'],
      [{ content_digest: first.payload.content_digest }, 'oracle-digest'],
      [{ content_size: 1 }, 'oracle-digest'],
      [{ previous_attestation: null }, binding],
      [{ previous_attestation: linkTo(third) }, binding],
    ];
    for (const [change, check] of changes) {
      const failed = await failing({ ...second, payload: { ...second.payload, ...change } });
      expect(failed).toEqual(expect.arrayContaining([binding, check, 'gaps']));
    }
    for (const change of [{ redirects: [site.url] }, { certificate: '00' }]) {
      expect(await failing({ ...second, teegate: { ...second.teegate, ...change } })).toContain(binding);
    }
    expect(await failing({ ...first, teegate: second.teegate, payload: second.payload })).toContain(binding);
    if (provider) {
      expect(await failing({ ...second, pk_token: first.pk_token })).toContain('signed-message');
      expect(await failing({ ...second, teegate: undefined })).toEqual([binding]);
      expect(await failing(second, { workflowRefs: [`${WORKFLOW}2`] })).toEqual(['workflow-ref']);
    } else {
      const evidence = { ...trust.evidence, policy: { measurements: ['ab'.repeat(48)] } };
      expect(await failing(second, { evidence })).toContain('measurement');
      expect((await verify([folder, '--json'])).json()).toMatchObject({
        simulated: true,
        error: { code: 'simulated' },
      });
    }
  });
});

describe('in GitHub Actions', () => {
  it('writes what url-oracle reads, and never the bearer token', async () => {
    const { provider, path, create } = await setUp('github');
    const { stdout, stderr } = await create(1);
    const { payload, pk_token: token, signature } = readJson(path(1));
    const fields = 'commit_sha timestamp url content content_digest content_size previous_attestation';
    expect(Object.keys(payload).join(' ')).toBe(fields);
    const [op, cic] = token.signatures;
    const [original, claims, secret] = provider.issued.at(-1).split('.');
    expect(JSON.parse(Buffer.from(claims, 'base64url')).aud).toBe(
      b64url(hash('sha3-256', Buffer.from(cic.protected, 'base64url'))),
    );
    expect(decodeProtectedHeader(op)).toMatchObject({ alg: 'GQ256', kid: original, typ: 'JWT' });
    const [modulus, gq] = [issuerKey('one').jwk.n, op.signature].map((text) => Buffer.from(text, 'base64url'));
    expect(verifyGq(modulus, gq, `${original}.${claims}`, [`${original}.${claims}`])).toBe(true);
    const key = await importJWK(decodeProtectedHeader(cic).upk);
    await compactVerify(`${cic.protected}.${token.payload}.${cic.signature}`, key);
    const message = await compactVerify(atob(signature), key);
    expect(message.protectedHeader).toMatchObject({ typ: 'osm', kid: b64url(hash('sha3-256', goMarshal(token))) });
    expect(Buffer.from(message.payload)).toEqual(hash('sha256', goMarshal(payload)));
    const everything = readFileSync(path(1), 'utf8') + stdout + stderr;
    for (const hidden of [secret, 'runner-secret']) expect(everything).not.toContain(hidden);
  });

  it('says who signed, and refuses a signer who is not pinned', async () => {
    const { provider, path, create, verify } = await setUp('github');
    await create(1);
    const outcome = async (args, env) => {
      const { status, stdout, stderr } = await verify([path(1), ...args], env);
      return `${status} ${stdout}${stderr}`;
    };
    expect(await outcome([])).toMatch(/^1 .*REJECTED.*no workflow is pinned.*--workflow-ref example\/oracle/s);
    expect(await outcome(['--any-signer'])).toMatch(/^0 .*skipped +workflow-ref.*The signer is UNCHECKED/s);
    const env = { EXPECTED_WORKFLOW_REF: `${WORKFLOW}2` };
    expect(await outcome([], env)).toMatch(/^1 .*FAILED +workflow-ref/s);
    expect(await outcome(['--workflow-ref', WORKFLOW], env)).toMatch(/^0 .*Signed by the pinned workflow/s);
    expect(await outcome(['--workflow-ref', ''])).toMatch(/^2 .*expected a workflow/);
    provider.requests.length = 0;
    expect(await outcome(['--any-signer', '--offline'])).toMatch(/^3 .*UNDECIDED.*--jwks/s);
    expect(provider.requests).toEqual([]);
  });

  it('follows an old record after the key has changed, if the key was kept', async () => {
    const { provider, site, path, create, verify } = await setUp('github');
    const kept = ['--jwks-dir', scratch()];
    provider.claims.iat = Math.floor(Date.now() / 1000) - 40 * 86_400;
    await create(1, kept);
    Object.assign(provider, { claims: {}, signingKey: 'two', published: ['two'] });
    site.routes['/'] = 'two';
    expect((await create(2, ['--previous', path(1)])).status).toBe(3);
    expect((await create(2, ['--previous', path(1), ...kept])).status).toBe(0);
    const pinned = ['--workflow-ref', WORKFLOW, ...kept];
    expect((await verify([path(1), path(2), ...pinned])).status).toBe(0);
    expect((await verify([path(1), ...pinned])).stdout).toContain('REJECTED (expired)');
    expect((await verify([path(1), ...pinned, '--at', readJson(path(1)).payload.timestamp])).status).toBe(0);
    expect((await verify([path(1), ...pinned, '--max-age', '41d'])).status).toBe(0);
  });

  it("follows another workflow's record only if that is pinned, and none from the future", async () => {
    const { provider, site, path, create } = await setUp('github');
    await create(1);
    site.routes['/'] = 'two';
    provider.claims.job_workflow_ref = `${WORKFLOW}2`;
    expect((await create(2, ['--previous', path(1)])).stderr).toMatch(/1.json does not verify: the workflow is/);
    const args = ['--previous', path(1), '--workflow-ref', WORKFLOW];
    expect((await create(2, args)).status).toBe(0);
    provider.claims.iat = 1_700_000_000;
    expect((await create(3, args)).stderr).toMatch(/clock says .* before the time of/);
  });

  it('writes nothing when the provider refuses, or its token is bad', async () => {
    const { provider, folder, create } = await setUp('github');
    const refused = await create(1, [], { env: { ACTIONS_ID_TOKEN_REQUEST_TOKEN: 'wrong' } });
    expect(refused).toMatchObject({ status: 1, stderr: expect.stringMatching(/cannot get an ID token.*found 401/) });
    provider.claims.aud = 'other';
    expect((await create(1)).stderr).toMatch(/the new record does not verify/);
    expect(readdirSync(folder)).toEqual([]);
  });
});

describe('create', () => {
  const redirect = (location) => (_, res) => res.writeHead(302, { location }).end();

  it('keeps 10 MiB of binary content exactly, and refuses a byte more', async () => {
    const { site, path, create, verify } = await setUp();
    const content = randomBytes(10 * 2 ** 20);
    site.routes['/'] = content;
    await create(1);
    expect(Buffer.from(readJson(path(1)).payload.content, 'base64').equals(content)).toBe(true);
    expect((await verify([path(1), '--allow-simulated'])).stdout).toMatch(/VERIFIED.*UNCHECKED.*SIMULATED/s);
    site.routes['/'] = Buffer.concat([content, Buffer.of(0)]);
    expect(await create(2)).toMatchObject({ status: 1, stderr: expect.stringContaining('over the limit') });
  });

  it('records redirects and the certificate, which must be trusted', async () => {
    const { site, path, create } = await setUp();
    const identity = createCa().issue('site');
    const secure = await startSite({ '/a': redirect('/b'), '/b': 'one', '/down': redirect(site.url) }, (handler) =>
      createServer(identity, handler),
    );
    const origin = `https://127.0.0.1:${secure.port}`;
    const url = `${origin}/a`;
    expect((await create(1, [], { url })).stderr).toMatch(/certificate/);
    expect(await create(1, [], { url, env: { NODE_TLS_REJECT_UNAUTHORIZED: '0' } })).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/teegate: .*certificate/),
    });
    const env = { NODE_EXTRA_CA_CERTS: join(scratch(), 'ca.pem') };
    writeFileSync(env.NODE_EXTRA_CA_CERTS, identity.ca);
    expect((await create(1, [], { url: `${origin}/down`, env })).stderr).toMatch(/other than an HTTPS URL/);
    expect((await create(1, [], { url, env })).status).toBe(0);
    expect(readJson(path(1))).toMatchObject({
      teegate: { version: 1, redirects: [`${origin}/b`], certificate: identity.fingerprint },
      payload: { url },
    });
  });

  it.each([
    [/expected status 200, found 404/, () => undefined],
    [/expected status 200, found 206/, () => (_, res) => res.writeHead(206).end('part')],
    [/over 10 redirects/, () => redirect('/')],
    // Another name for this same server, which does not count as loopback.
    [/redirected to .* is not HTTPS/, ({ port }) => redirect(`http://[::ffff:127.0.0.1]:${port}/x`)],
    [/closed|length/, () => (_, res) => res.writeHead(200, { 'content-length': 9 }).write('cut', () => res.destroy())],
    [/before the deadline/, () => (_, res) => res.write('slow'), '300ms'],
  ])('writes nothing after %s', async (message, route, timeout = '30s') => {
    const { site, folder, create } = await setUp();
    site.routes['/'] = route(site);
    expect(await create(1, ['--timeout', timeout])).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(message),
    });
    expect(readdirSync(folder)).toEqual([]);
  });

  it('overwrites nothing, and follows no record that is forged, missing or of another URL', async () => {
    const { site, folder, path, create } = await setUp();
    await create(1);
    const record = readJson(path(1));
    const forged = writeJson({ ...record, payload: { ...record.payload, commit_sha: 'f' } });
    expect(await create(2, ['--previous', forged])).toMatchObject({ status: 1, stdout: '' });
    expect((await create(2, ['--previous', path(0)])).status).toBe(2);
    expect((await create(2, ['--previous', path(1)], { url: site.url })).stderr).toContain('another URL');
    site.routes['/'] = 'two';
    expect(await create(1)).toMatchObject({ status: 2, stderr: expect.stringContaining('never overwritten') });
    expect([readdirSync(folder), readJson(path(1))]).toEqual([['1.json'], record]);
  });

  it('says what it needs on a machine that cannot sign', async () => {
    const { site, path } = await setUp();
    const { status, stderr } = await witnessCli(['create', site.url, '-o', path(1), '--root', scratch(), '--offline']);
    expect([status, stderr]).toEqual([1, expect.stringMatching(/nothing here can sign.*id-token: write.*--simulate/)]);
  });
});
