/** A client sends only to a server whose software is pinned far enough. */
import { describe, expect, it, onTestFinished } from 'vitest';
import * as browser from '../../src/client/browser.ts';
import { attestedFetch, verifyServer } from '../../src/client/index.ts';
import { simulateAzure, simulateNitro, simulateTdx } from '../../src/testing.ts';
import { registersOf } from '../../src/verify/platforms.ts';
import { openConnect } from '../support/connect.js';
import { startPublisher } from '../support/endorsements.js';
import { documentOf } from '../support/evidence.js';
import { eventually, openGate, spawnGate } from '../support/gate.js';
import { ca, openImpostor, snp } from '../support/impostors.js';
import { FUSE, standInMachine } from '../support/machine.js';
import { describeWith } from '../support/needs.js';
import { acceptAnyCertificate } from '../support/self-signed.js';

const SECRET = { method: 'POST', body: 'secret prompt' };
const OPTIONS = { allowSimulated: true, offline: true };
const [tdx, nitro] = await Promise.all([simulateTdx(), simulateNitro()]);
const dstack = tdx.with({ eventLog: 'dstack', runtimeEvents: [{ event: 'compose-hash', payload: 'ab'.repeat(32) }] });
const tpm = nitro.with({ tpm: true });
const chained = { evidence: (digest) => tpm.evidence(digest, snp), collateral: snp.collateral };
const [azureSnp, azureTdx] = await Promise.all([simulateAzure(snp), simulateAzure(tdx)]);

/** attestation-server on a simulated machine. */
function openServer(machine, extra, members) {
  const identity = ca.issue('server');
  return openImpostor(identity, ({ pathname, searchParams }) => {
    if (pathname !== '/api/v1/attestation') return undefined;
    const data = { nonce: searchParams.get('nonce'), tls: { public: identity.fingerprint }, ...extra };
    return { text: JSON.stringify(documentOf(machine, data, members)) };
  });
}

/** Pins the launch digest and `fields` as the server shows them. Resolves to `sent`, or to the refusal's message. */
async function outcome(server, fields = [], policy = {}, options = {}) {
  const { claims, measured } = await verifyServer(server.url, OPTIONS);
  const known = { ...Object.assign({}, ...measured.map(registersOf)), 'events.compose-hash': 'ab'.repeat(32) };
  const rules = fields.length > 0 && {
    validation_rules: Object.fromEntries(fields.map((name) => [name, known[name]])),
  };
  const fetch = attestedFetch({
    ...OPTIONS,
    measurements: [claims.launch_digest],
    policy: { ...rules, ...policy },
    ...options,
  });
  onTestFinished(fetch.close);
  const before = server.heard().length;
  const error = await fetch(server.url, SECRET).then(
    () => undefined,
    (thrown) => thrown,
  );
  expect(server.heard().slice(before).includes('secret')).toBe(!error);
  if (!error) return 'sent';
  expect([error.code, error.checks.at(-1).name, fetch.lastResult]).toEqual([
    'policy-violation',
    'must-cover',
    undefined,
  ]);
  return error.message;
}

describe('a launch digest alone', () => {
  it.each([
    ['TDX', tdx],
    ['Azure SNP', azureSnp],
    ['Azure TDX', azureTdx],
    ['NitroTPM', tpm],
    ['NitroTPM with SNP', chained],
    ['SNP under a VLEK', snp.with({ signer: 'vlek' })],
    ['SNP that says it is on GCP', snp, { platform: 'gcp-snp' }],
    ['SNP that is labelled as GCP', snp, {}, { platform: 'gcp-snp' }],
  ])('is not enough on %s, unless that is asked for', async (_, ...machine) => {
    const server = await openServer(...machine);
    expect(await outcome(server)).toMatch(/could run any kernel.*"must-cover: firmware"/);
    expect(await outcome(server, [], { 'must-cover': 'firmware' })).toBe('sent');
    expect(await outcome(server, [], {}, { allowAnySoftware: true })).toBe('sent');
  });

  it.each([
    ['plain SNP', snp],
    ['a Nitro enclave', nitro],
  ])('is enough on %s', async (_, machine) => expect(await outcome(await openServer(machine))).toBe('sent'));

  it('is not made enough by pins-cover on TDX', async () => {
    expect(await outcome(await openServer(tdx), [], { 'pins-cover': 'workload' })).toMatch('add rt_mr1 and rt_mr2');
  });

  it('is not enough in an endorsement, and neither is less', async () => {
    const host = await startPublisher();
    const policy = { endorsements: { repository: 'example/model', workflow: '.github/workflows/release.yml' } };
    const [{ rtmrs }] = (await verifyServer((await openServer(tdx)).url, OPTIONS)).measured;
    async function endorsing(golden) {
      const server = await openServer(tdx, {
        endorsements: [host.publish(`/${Object.keys(golden)}`, { tdx: golden })],
      });
      return outcome(server, [], policy, { measurements: undefined, offline: false, trust: host.options });
    }
    expect(await endorsing({ MRTD: tdx.measurement })).toMatch('any kernel');
    expect(await endorsing({ RTMR0: rtmrs[0] })).toMatch('any software');
    expect(await endorsing({ MRTD: tdx.measurement, RTMR1: rtmrs[1], RTMR2: rtmrs[2] })).toBe('sent');
  });
});

describe('a pinned kernel', () => {
  const RTMRS = ['rt_mr1', 'rt_mr2'];

  it('is enough on TDX', async () => expect(await outcome(await openServer(tdx), RTMRS)).toBe('sent'));

  it('needs PCR 2 on a TPM', async () => {
    const [server, uki] = [await openServer(azureSnp), ['pcrs.4', 'pcrs.11', 'pcrs.12']];
    expect(await outcome(server, uki)).toMatch('add pcrs.2.');
    expect(await outcome(server, ['pcrs.2', ...uki])).toBe('sent');
  });

  it('needs the app too on dstack, unless the policy asks only for the kernel', async () => {
    const server = await openServer(dstack);
    expect(await outcome(server, RTMRS, { 'pins-cover': 'workload' })).toMatch(/any app.*"must-cover: kernel"/);
    expect(await outcome(server, RTMRS, { 'must-cover': 'kernel' })).toBe('sent');
    for (const app of ['rt_mr3', 'events.compose-hash']) expect(await outcome(server, [...RTMRS, app])).toBe('sent');
  });
});

describe('before a gate on TDX with only MRTD pinned', () => {
  it('the browser client sends nothing', async () => {
    acceptAnyCertificate();
    const gate = await openGate({}, undefined, 'tdx');
    const fetch = browser.attestedFetch({ measurements: [tdx.measurement], allowSimulated: true });
    await expect(fetch(gate.url, SECRET)).rejects.toThrow('any kernel');
    expect(gate.upstream.requests).toEqual([]);
  });

  it('connect says so at its start and sends nothing, while verifyServer passes', async () => {
    const gate = await openGate({}, undefined, 'tdx');
    const proxy = await openConnect(gate.url, '--allow-simulated', '--measurement', tdx.measurement);
    await eventually(proxy.notes).toContain('must-cover: firmware');
    const reply = await fetch(proxy.url, SECRET);
    expect([reply.status, (await reply.json()).error.code, gate.upstream.requests]).toEqual([
      502,
      'policy-violation',
      [],
    ]);
    const policy = { measurements: [tdx.measurement] };
    expect((await verifyServer(gate.url, { ...OPTIONS, policy })).covers).toEqual(['firmware']);
  });
});

describeWith(FUSE, 'a gate on GCP', () => {
  it('says so in its signed data', async () => {
    const { root, metadataUrl, collateral } = (await standInMachine('gcp-snp')).options;
    const attestation = { 'device-root': root, 'metadata-url': metadataUrl };
    const gate = await spawnGate({ attestation, collateral: { 'kds-url': collateral.kdsUrl } }, undefined, {
      args: [],
    });
    const fetch = attestedFetch({ ...OPTIONS, measurements: [snp.measurement] });
    await expect(fetch(gate.url, SECRET)).rejects.toThrow('any kernel');
    expect(gate.upstream.requests).toEqual([]);
  });
});

it.each([
  ['Node', attestedFetch],
  ['a browser', browser.attestedFetch],
])("in %s, measurements do not replace the policy's", async (_, create) => {
  acceptAnyCertificate();
  const [gate, other] = [await openGate(), '00'.repeat(48)];
  const post = (measurements, listed) =>
    create({ measurements, policy: { measurements: listed }, allowSimulated: true })(gate.url, SECRET);
  await expect(post([snp.measurement], [other])).rejects.toThrow('must meet both');
  await expect(post([snp.measurement, other], [other])).rejects.toThrow('not one of those pinned');
  await expect(post([other], [snp.measurement, other])).rejects.toThrow('not one of those pinned');
  expect(gate.upstream.requests).toEqual([]);
  expect((await post([snp.measurement], [other, snp.measurement])).status).toBe(200);
});
