import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { attestedFetch } from '../../src/client/index.ts';
import { simulateSnp } from '../../src/testing.ts';
import { matchEndorsement, parseEndorsement } from '../../src/trust/endorsements/document.ts';
import { verifyTrusted } from '../../src/trust/verify.ts';
import { scratch, teegate } from '../support/cli.js';
import { spawnConnect } from '../support/connect.js';
import { attestationDocument } from '../support/dependency.js';
import { startPublisher } from '../support/endorsements.js';
import { openGate } from '../support/gate.js';
import { describeWith, FIXTURES } from '../support/needs.js';
import { githubBuild } from '../support/sigstore.js';

const SIGNER = { repository: 'example/model', workflow: '.github/workflows/release.yml' };
let snp;
beforeAll(async () => {
  snp = await simulateSnp();
});

async function setUp() {
  const [host, cwd] = [await startPublisher(), scratch()];
  const run = (args, input) => teegate([...args, '--allow-simulated'], { input, cwd, env: { XDG_CACHE_HOME: cwd } });
  writeFileSync(
    join(cwd, 'policy.yaml'),
    `endorsements:\n  repository: ${SIGNER.repository}\n  workflow: ${SIGNER.workflow}\n`,
  );

  /** What a release workflow does: boot the image, write its golden values, sign and publish them. */
  async function release(version, { repository, endorsements } = {}) {
    const image = snp.with({ report: { measurement: Buffer.alloc(48, version) } });
    const build = githubBuild({ repository, ref: `refs/tags/v${version}` });
    const path = `/v${version}.json`;
    const data = { build_info: build, endorsements: endorsements ?? [host.url(path)] };
    const evidence = JSON.stringify(attestationDocument(image, data));
    const created = await run(['endorsement', 'create', '-', '--offline', '--out', 'golden.json'], evidence);
    expect(created).toMatchObject({ status: 0, stderr: expect.stringContaining('SIMULATED') });
    host.publish(path, readFileSync(join(cwd, 'golden.json'), 'utf8'), build);
    return evidence;
  }

  const reach = ['--endorsement-host', '127.0.0.1', '--endorsement-ca', host.caFile];
  async function verify(evidence, flags = reach) {
    const trust = ['--policy', 'policy.yaml', '--sigstore-root', host.trustedRootFile];
    const { status, stdout } = await run(['verify', '-', ...trust, ...flags, '--json'], evidence);
    return { status, ...JSON.parse(stdout) };
  }
  return { host, cwd, run, release, verify };
}

const refusal = (status, reason) => ({ status, verified: false, error: { message: expect.stringMatching(reason) } });

it('follows releases with one policy, and refuses what that workflow did not sign', async () => {
  const { host, release, verify } = await setUp();
  for (const version of [1, 2]) {
    const { status, checks, claims } = await verify(await release(version));
    expect([status, claims.launch_digest]).toEqual([0, `0${version}`.repeat(48)]);
    expect(checks).toContainEqual(expect.objectContaining({ name: 'endorsement-signer', status: 'passed' }));
  }
  expect(await verify(await release(3, { repository: 'other/model' }))).toMatchObject(refusal(1, /repository/));
  const borrowed = attestationDocument(snp, { endorsements: [host.url('/v1.json')] });
  expect(await verify(JSON.stringify(borrowed))).toMatchObject(refusal(1, /is endorsed/));
});

it('reads an --endorsement-ca that was pasted with indentation', async () => {
  const { host, cwd, release, verify } = await setUp();
  writeFileSync(join(cwd, 'pasted.pem'), readFileSync(host.caFile, 'utf8').replace(/^(.+)$/gm, '  $1 '));
  const flags = ['--endorsement-host', '127.0.0.1', '--endorsement-ca', 'pasted.pem'];
  expect(await verify(await release(1), flags)).toMatchObject({ status: 0, verified: true });
});

it('keeps off private hosts unless told, and is undecided without the endorsement', async () => {
  const { host, release, verify } = await setUp();
  const evidence = await release(1);
  expect(await verify(evidence, [])).toMatchObject(refusal(1, /private address/));
  expect(await verify(evidence, ['--offline'])).toMatchObject(refusal(3, /offline/));
  expect(host.requests).toEqual([]);
  host.files.clear();
  expect(await verify(evidence)).toMatchObject(refusal(3, /answered 404/));
});

it('takes a saved endorsement, offline and for evidence that names none', async () => {
  const { host, cwd, release, verify } = await setUp();
  const evidence = await release(1, { endorsements: [] });
  writeFileSync(join(cwd, 'golden.json.sig'), host.files.get('/v1.json.sig'));
  expect(await verify(evidence)).toMatchObject(refusal(1, /names none/));
  expect(await verify(evidence, ['--offline', '--endorsement', 'golden.json'])).toMatchObject({ status: 0 });
});

it('shares fetches between calls of the library, and fetches nothing for forged evidence', async () => {
  const { host, release } = await setUp();
  const evidence = await release(1);
  const options = { policy: { endorsements: SIGNER }, trust: host.options, allowSimulated: true };
  const check = (text) => verifyTrusted(Buffer.from(text), options);
  await expect(check(evidence.replace('/v1.json', '/v9.json'))).rejects.toMatchObject({ code: 'binding-mismatch' });
  expect([(await check(evidence)).verified, (await check(evidence)).verified]).toEqual([true, true]);
  expect(host.requests.sort()).toEqual(['/v1.json', '/v1.json.sig']);
});

it('lets clients trust a live gate by its repository', async () => {
  const { host, cwd, run } = await setUp();
  const staging = await openGate();
  const golden = (await run(['endorsement', 'create', staging.url, '--offline'])).stdout;
  writeFileSync(join(cwd, 'build-info.json'), JSON.stringify(githubBuild()));
  const gate = await openGate({
    receipts: true,
    attestation: { 'build-info': join(cwd, 'build-info.json') },
    endorsements: {
      urls: [host.publish('/v1.json', golden)],
      'ca-file': host.caFile,
      'trusted-root': host.trustedRootFile,
    },
  });

  const reach = ['--endorsement-host', '127.0.0.1', '--endorsement-ca', host.caFile];
  const verified = await run([
    'verify',
    gate.url,
    '--policy',
    'policy.yaml',
    '--sigstore-root',
    host.trustedRootFile,
    ...reach,
  ]);
  expect(verified).toMatchObject({ status: 0, stdout: expect.stringContaining('the firmware is the one expected') });

  function fetchAs(repository, options) {
    const policy = { endorsements: { ...SIGNER, repository } };
    const attested = attestedFetch({ policy, trust: host.options, allowSimulated: true, ...options });
    onTestFinished(attested.close);
    return attested(`${gate.url}/v1/models`);
  }
  async function connectAs(repository) {
    writeFileSync(join(cwd, 'connect.json'), JSON.stringify({ endorsements: { ...SIGNER, repository } }));
    const flags = ['--allow-simulated', '--policy', 'connect.json', '--sigstore-root', host.trustedRootFile, ...reach];
    const proxy = await spawnConnect(gate.url, flags, { cwd, env: { ...process.env, XDG_CACHE_HOME: cwd } });
    return (await fetch(`${proxy.url}/v1/models`)).json();
  }
  await expect(fetchAs('example/other')).rejects.toMatchObject({ code: 'policy-violation' });
  expect((await connectAs('example/other')).error).toMatchObject({
    code: 'policy-violation',
    message: expect.stringContaining("the signer's repository"),
  });
  expect(gate.upstream.requests).toEqual([]);
  expect(await (await fetchAs(SIGNER.repository)).json()).toMatchObject({ url: '/v1/models' });
  expect(await connectAs(SIGNER.repository)).toMatchObject({ url: '/v1/models' });

  const onReceipt = (saved) => writeFileSync(join(cwd, 'receipt.json'), JSON.stringify(saved));
  await fetchAs(SIGNER.repository, { onReceipt });
  const offline = ['verify', 'receipt.json', '--offline', '--sigstore-root', host.trustedRootFile, '--policy'];
  expect(await run([...offline, 'policy.yaml'])).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/ok +endorsement-signer/),
  });
  await connectAs('example/other');
  expect((await run([...offline, 'connect.json'])).status).toBe(1);
});

describeWith([FIXTURES], 'golden values from real hardware', () => {
  it.each([
    ['nitronsm', ['nitronsm']],
    ['nitrotpm-snp', ['nitrotpm', 'sevsnp']],
    ['snp-gcp', ['sevsnp', 'tpm']],
    ['tdx', ['tdx', 'tpm']],
  ])('%s', async (name, sections) => {
    const file = join(FIXTURES, 'reports', `${name}.json`);
    const flags = ['--offline', '--skip', 'revocation,tcb', '--at', JSON.parse(readFileSync(file)).data.timestamp];
    const created = await teegate(['endorsement', 'create', file, ...flags]);
    expect(created).toMatchObject({ status: 0, stderr: '' });
    const { measured, data } = JSON.parse((await teegate(['verify', file, ...flags, '--json'])).stdout);
    expect(matchEndorsement(parseEndorsement(Buffer.from(created.stdout)), { measured, tpm: data.tpm })).toEqual(
      sections,
    );
  });
});
