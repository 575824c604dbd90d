import { describe, expect, it } from 'vitest';
import { verifyTrusted } from '../../src/index.ts';
import { simulateAzure, simulateNitro, simulateSgx, simulateSnp, simulateTdx } from '../../src/testing.ts';
import { verify } from '../../src/verify/index.ts';
import { registersOf } from '../../src/verify/platforms.ts';
import { startPublisher } from '../support/endorsements.js';
import { documentOf, entriesOf, expectOnly, fixture, json, refusal } from '../support/evidence.js';
import { describeWith, FIXTURES } from '../support/needs.js';

const [snp, tdx, sgx, nitro] = await Promise.all([
  simulateSnp(),
  simulateTdx({ body: { rt_mr1: '01', rt_mr2: '02' } }),
  simulateSgx(),
  simulateNitro(),
]);
const tpm = nitro.with({ tpm: true, pcrs: { 11: '0b' } });
const chained = { evidence: (digest) => tpm.evidence(digest, snp), collateral: snp.collateral };
const booted = { pcrs: { 4: '04', 11: '0b' } };
const [azureSnp, azureTdx] = await Promise.all([simulateAzure(snp, booted), simulateAzure(tdx, booted)]);
const UKI = 'pcrs.2 pcrs.4 pcrs.11 pcrs.12';
const [FIRMWARE, KERNEL, ALL] = [1, 2, 3].map((count) => ['firmware', 'kernel', 'workload'].slice(0, count));

/** Verifies with each of `fields` pinned to the value that it has. */
async function pinning(bytes, fields, policy, options = { allowSimulated: true }) {
  const registers = Object.assign({}, ...(await verify(bytes, options)).measured.map(registersOf));
  const rules = Object.fromEntries(fields.match(/\S+/g)?.map((field) => [field, registers[field]]) ?? []);
  return verify(bytes, { ...options, policy: { ...(fields && { validation_rules: rules }), ...policy } });
}

describe('covers', () => {
  it.each([
    ['snp', '', undefined, [], snp],
    ['snp', '', 'workload', [], snp],
    ['snp', 'measurement', undefined, FIRMWARE, snp],
    ['snp', 'measurement', 'kernel', KERNEL, snp],
    ['snp', 'measurement', 'workload', ALL, snp],
    ['tdx', 'mr_td', 'workload', FIRMWARE, tdx],
    ['tdx', 'mr_td rt_mr1', undefined, FIRMWARE, tdx],
    ['tdx', 'rt_mr1 rt_mr2', 'workload', [], tdx],
    ['tdx', 'mr_td rt_mr1 rt_mr2', undefined, KERNEL, tdx],
    ['tdx', 'mr_td rt_mr1 rt_mr2 rt_mr3', undefined, KERNEL, tdx],
    ['tdx', 'mr_td rt_mr1 rt_mr2', 'workload', ALL, tdx],
    ['tdx that measured no kernel', 'mr_td rt_mr1 rt_mr2', 'workload', FIRMWARE, tdx.with({ body: { rt_mr1: '00' } })],
    ['az-snp', 'measurement', 'kernel', FIRMWARE, azureSnp],
    ['az-snp', UKI, undefined, [], azureSnp],
    ['az-snp', `measurement ${UKI}`, undefined, KERNEL, azureSnp],
    ['az-snp', 'measurement pcrs.4 pcrs.11 pcrs.12', 'workload', FIRMWARE, azureSnp],
    ['nitro-tpm', 'pcrs.4 pcrs.11 pcrs.12', 'workload', FIRMWARE, tpm],
    ['az-tdx', 'mr_td rt_mr1 rt_mr2', undefined, FIRMWARE, azureTdx],
    ['az-tdx', `mr_td ${UKI}`, 'workload', ALL, azureTdx],
    ['nitro', 'pcrs.0', undefined, ALL, nitro],
    ['nitro', 'pcrs.2', undefined, [], nitro],
    ['nitro-tpm', 'pcrs.0', undefined, FIRMWARE, tpm],
    ['nitro-tpm', 'pcrs.4 pcrs.11', 'workload', FIRMWARE, tpm],
    ['nitro-tpm', UKI, undefined, KERNEL, tpm],
    ['nitro-tpm-snp', 'measurement', 'kernel', FIRMWARE, chained],
    ['nitro-tpm-snp', UKI, undefined, KERNEL, chained],
    ['nitro-tpm-snp', `measurement ${UKI}`, undefined, KERNEL, chained],
  ])('on %s, with "%s" pinned and pins-cover %s, is %j', async (_, fields, cover, covers, platform) => {
    expect((await pinning(entriesOf(platform), fields, { 'pins-cover': cover })).covers).toEqual(covers);
  });

  it('counts `measurements` as the launch digest, and an enclave as all of its software', async () => {
    const options = { allowSimulated: true, collateral: sgx.collateral.intel };
    const result = await verify(sgx.quote(), { ...options, policy: { measurements: [sgx.measurement] } });
    expect(result).toMatchObject({ pinned: ['mr_enclave'], covers: ALL });
  });

  it("does not count a debug enclave's empty PCR 0", async () => {
    const options = { allowSimulated: true, allowDebug: true };
    expect((await pinning(entriesOf(nitro.with({ pcrs: { 0: '00' } })), 'pcrs.0', {}, options)).covers).toEqual([]);
  });

  it('does not count a deny list as a pin', async () => {
    const validation_rules = { measurement: { deny_list: ['00'.repeat(48)] } };
    expect((await verify(entriesOf(snp), { allowSimulated: true, policy: { validation_rules } })).covers).toEqual([]);
  });
});

describeWith([FIXTURES], 'covers, on a real NitroTPM that booted through GRUB', () => {
  it('needs the PCRs of the command line and the initrd too', async () => {
    const covers = async (fields) =>
      (await pinning(fixture('reports/nitrotpm.json'), fields, {}, { at: new Date('2026-03-25T22:36:10Z') })).covers;
    expect([await covers(UKI), await covers(`${UKI} pcrs.8 pcrs.9`)]).toEqual([FIRMWARE, KERNEL]);
  });
});

describe('must-cover', () => {
  it.each([
    ['mr_td', 'kernel', /Firmware is pinned. The kernel and workload are not: add rt_mr1 and rt_mr2\./],
    ['mr_td rt_mr1 rt_mr2', 'workload', /pins-cover: workload/],
    ['', 'kernel', /No software is pinned/],
  ])('refuses "%s" for %s, and says what to add', (fields, layer, advice) =>
    expectOnly(pinning(entriesOf(tdx), fields, { 'must-cover': layer }), 'must-cover', 'policy-violation', advice),
  );

  it('gives no advice on a pin that is there but differs', () => {
    const policy = { measurements: ['00'.repeat(48)], 'must-cover': 'kernel' };
    return expectOnly(verify(entriesOf(tdx), { allowSimulated: true, policy }), 'measurement', 'policy-violation');
  });

  it('passes pins that reach far enough', async () => {
    expect((await pinning(entriesOf(tdx), 'mr_td rt_mr1 rt_mr2', { 'must-cover': 'kernel' })).verified).toBe(true);
  });

  it.each(['none', '', null, 'Kernal'])('is not %j', (layer) =>
    expect(verify(entriesOf(snp), { policy: { 'must-cover': layer } })).rejects.toMatchObject({ code: 'usage' }),
  );
});

describe('an endorsement', () => {
  const endorsements = { repository: 'example/model', workflow: '.github/workflows/release.yml' };

  async function endorsed(platform, golden, policy, data) {
    const host = await startPublisher();
    const document = json(documentOf(platform, { endorsements: [host.publish('/a.json', golden)], ...data }));
    return verifyTrusted(document, { allowSimulated: true, trust: host.options, policy: { endorsements, ...policy } });
  }

  it('adds its pins, and may say how far they reach', async () => {
    const policy = { 'must-cover': 'workload' };
    const golden = { sevsnp: snp.measurement };
    expect((await endorsed(snp, { ...golden, 'pins-cover': 'workload' }, policy)).covers).toEqual(ALL);
    await expectOnly(endorsed(snp, golden, policy), 'must-cover', 'policy-violation');
  });

  it('that rests on PCRs which the guest merely states reaches no further than the firmware', async () => {
    const golden = { sevsnp: snp.measurement, tpm: { PCR4: '04'.repeat(32) }, 'pins-cover': 'workload' };
    const result = await endorsed(snp, golden, { 'pins-cover': 'workload' }, { tpm: { pcrs: { 4: golden.tpm.PCR4 } } });
    expect(result.covers).toEqual(FIRMWARE);
  });

  it('may have other members whose names resemble a section', async () => {
    expect((await endorsed(snp, { sevsnp: snp.measurement, npm: '11.0', rpm: { name: 'x' } })).verified).toBe(true);
  });

  it('for NitroTPM with SEV-SNP is not met by either alone', async () => {
    const golden = { sevsnp: snp.measurement, nitrotpm: { PCR11: '0b'.padEnd(96, '0') } };
    expect((await endorsed(chained, golden)).platform).toBe('nitro-tpm-snp');
    for (const half of [snp, tpm]) expect((await refusal(endorsed(half, golden))).code).toBe('policy-violation');
  });

  it('with a misspelt section is refused, since that section would pin nothing', async () => {
    const golden = { sevsnp: snp.measurement, nitro_tpm: { PCR4: '00'.repeat(48) } };
    expect((await refusal(endorsed(snp, golden))).message).toMatch('did you mean "nitrotpm"');
  });
});
