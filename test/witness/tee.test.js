import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { simulateAzure, simulateNitro, simulateSnp, simulateTdx } from '../../src/testing.ts';
import { verify } from '../../src/verify/index.ts';
import { witness } from '../../src/witness/create.ts';
import { supplyKeys } from '../../src/witness/supplied-keys.ts';
import { openTeeSigner } from '../../src/witness/tee.ts';
import { verifyFiles } from '../../src/witness/verify.ts';
import { createCa } from '../support/ca.js';
import { scratch } from '../support/cli.js';
import { openGate, send } from '../support/gate.js';
import {
  failures,
  oracleRecord,
  readJson,
  startProvider,
  startSite,
  trusting,
  WORKFLOW,
  writeJson,
} from '../support/witness.js';

const SIMULATED = { allowSimulated: true };

async function recordBy(simulator, evidence = SIMULATED, url = undefined) {
  const device = {
    attest: async (data) => ({
      evidence: simulator.evidence(data),
      measured: [{ launch_digest: simulator.measurement }],
    }),
    collateral: () => simulator.collateral,
  };
  const signer = await openTeeSigner(device, await trusting(undefined, { evidence }));
  const target = new URL(url ?? (await startSite({ '/': 'one' })).url);
  return (await witness(target, { signer, out: join(scratch(), 'record.json') })).file;
}

const check = async (file, pins) => (await verifyFiles([file], await trusting(undefined, pins))).records[0];

describe('a record signed by hardware', () => {
  it.each([
    ['TDX', simulateTdx],
    ['Nitro', simulateNitro],
    ['Azure, whose quote holds 32 bytes', async () => simulateAzure(await simulateSnp({ product: 'Milan' }))],
  ])('binds its payload on %s', async (_, simulate) => {
    const file = await recordBy(await simulate());
    expect(await check(file, { evidence: SIMULATED })).toMatchObject({ verified: true, simulated: true });
    const record = readJson(file);
    record.payload.url += 'x';
    expect(failures(await check(writeJson(record), { evidence: SIMULATED }))).toContain('report-data');
  });

  it('needs its software to be pinned, by name and not by exclusion', async () => {
    const simulator = await simulateSnp({ marked: false });
    const { measurement, root } = simulator;
    const file = await recordBy(simulator, { trustRoots: [root] });
    const under = (policy, pins) => check(file, { evidence: { trustRoots: [root], policy, ...SIMULATED }, ...pins });
    const other = 'ab'.repeat(48);
    expect((await under({})).error.message).toContain(`no measurement is pinned`);
    expect(failures(await under({}, { workflowRefs: [WORKFLOW] }))).toEqual(['signer']);
    expect(failures(await under({ validation_rules: { measurement: { deny_list: [other] } } }))).toEqual(['signer']);
    expect(failures(await under({ measurements: [other] }, { anySigner: true }))).toContain('measurement');
    expect(await under({}, { anySigner: true })).toMatchObject({ verified: true, pinned: false });
    expect(await under({ measurements: [measurement] })).toMatchObject({
      verified: true,
      pinned: true,
      simulated: false,
    });
    expect(await under({ validation_rules: { measurement } })).toMatchObject({ verified: true, pinned: true });
    const endorsements = { repository: 'example/image', workflow: '.github/workflows/release.yml' };
    expect(await under({ endorsements })).toMatchObject({ verified: false, pinned: false });
  });

  it('is not pinned on Azure by a PCR alone, since whatever was launched plays the TPM', async () => {
    const firmware = 'cd'.repeat(32);
    const cpu = await simulateSnp({ product: 'Milan', marked: false });
    const azure = await simulateAzure(cpu, { pcrs: { 0: Buffer.from(firmware, 'hex') } });
    const evidence = { trustRoots: [azure.root], ...SIMULATED };
    const file = await recordBy(azure, evidence);
    const under = (rules) => check(file, { evidence: { ...evidence, policy: { validation_rules: rules } } });
    expect(failures(await under({ 'pcrs.0': firmware }))).toEqual(['signer']);
    expect(await under({ 'pcrs.0': firmware, measurement: azure.measurement })).toMatchObject({
      verified: true,
      pinned: true,
    });
  });

  it("is held against the policy's max-age", async () => {
    const file = await recordBy(await simulateSnp());
    const evidence = (limit) => ({ ...SIMULATED, at: new Date(Date.now() + 600_000), policy: { 'max-age': limit } });
    expect(failures(await check(file, { evidence: evidence('1h') }))).toEqual([]);
    expect(failures(await check(file, { evidence: evidence('5m') }))).toEqual(['age']);
  });

  it('can vouch for the keys of an issuer, and passes on that it is simulated', async () => {
    const [provider, simulator] = [await startProvider(), await simulateSnp()];
    const keys = await recordBy(simulator, SIMULATED, `${provider.issuer}/.well-known/jwks`);
    const file = writeJson(await oracleRecord(provider));
    provider.published = [];
    const trust = await trusting(provider, {
      evidence: { ...SIMULATED, policy: { measurements: [simulator.measurement] } },
    });
    await supplyKeys([keys], trust);
    expect(await verifyFiles([file], trust)).toMatchObject({ verified: true, simulated: true });
  });
});

describe("a record and a gate's attestation", () => {
  const asGate = (document, channel) => verify(Buffer.from(JSON.stringify(document)), { ...SIMULATED, channel });

  it("no record passes as a gate's", async () => {
    const file = await recordBy(await simulateSnp());
    const { attestation, payload, teegate } = readJson(file);
    await expect(verify(readFileSync(file), SIMULATED)).rejects.toMatchObject({ code: 'malformed' });
    for (const data of [payload, teegate, { teegate, payload }]) {
      await expect(asGate({ ...attestation, data })).rejects.toMatchObject({ code: 'binding-mismatch' });
    }
    const certificate = new X509Certificate(createCa().issue('gate').cert).raw;
    const report = Buffer.from(attestation.evidence[0].blob, 'base64').subarray(0, 1184);
    const tinfoil = (version, body) => ({
      format: `https://tinfoil.sh/predicate/sev-snp-guest/${version}`,
      body: body.toString('base64'),
      collateral: attestation.collateral,
    });
    for (const document of [attestation, tinfoil('v1', report), tinfoil('v2', gzipSync(report))]) {
      await expect(asGate(document, { certificate })).rejects.toMatchObject({ code: 'binding-mismatch' });
      expect((await asGate(document)).hpke_key).toBeUndefined();
    }
  });

  it("no gate's passes as a record, even when the caller chooses its nonce", async () => {
    const record = readJson(await recordBy(await simulateSnp()));
    const nonce = (await asGate(record.attestation)).claims.report_data;
    const { port } = await openGate({ attestation: { 'api-v1': true } });
    const refusal = async (value) => (await check(writeJson(value), { evidence: SIMULATED })).error.code;
    const { collateral } = (await send(port, '/.well-known/teegate-attestation')).json;
    for (const path of ['/.well-known/teegate-attestation', '/api/v1/attestation']) {
      const { json } = await send(port, `${path}?nonce=${nonce}`);
      expect((await asGate({ ...json, collateral })).verified).toBe(true);
      expect(await refusal(json)).toBe('malformed');
      expect(await refusal({ ...record, attestation: json })).toBe('malformed');
      expect(await refusal({ ...record, attestation: { evidence: json.evidence, collateral } })).toBe(
        'binding-mismatch',
      );
    }
    const { body } = (await send(port, '/.well-known/tinfoil-attestation')).json;
    const attestation = { evidence: [{ kind: 'sevsnp', blob: body }], collateral };
    expect(await refusal({ ...record, attestation })).toBe('binding-mismatch');
  });
});
