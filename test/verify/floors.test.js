/** The oldest firmware and collateral that pass by default. Real reports are in test/e2e/verify-cases.test.js. */
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCollateralSource, verifyOnline } from '../../src/collateral/index.ts';
import { simulateAzure, simulateNitro, simulateSnp, simulateTdx, startPcs } from '../../src/testing.ts';
import { verify } from '../../src/verify/index.ts';
import { scratch, teegate } from '../support/cli.js';
import { documentOf, entriesOf, expectOnly, json, namesOf, refusal, sha } from '../support/evidence.js';

const [snp, tdx] = await Promise.all([simulateSnp(), simulateTdx()]);
const check = (machine, options) => verify(entriesOf(machine), { allowSimulated: true, ...options });

describe("AMD's bulletins", () => {
  /** The bulletins that a refusal names on that day. */
  async function refusedUnder(day, changes, options) {
    const at = new Date(day);
    const outcome = await check(snp.with({ now: at, ...changes }), { at, ...options }).catch((error) => error);
    if (outcome.verified) return '';
    expect([outcome.code, new Set(namesOf(outcome, 'failed'))]).toEqual(['tcb-rejected', new Set(['tcb-floor'])]);
    return outcome.message.match(/(?<=subject to AMD-SB-)\d+/g).join(' ');
  }
  const cpu = (model, step) => ({ cpuid_mod_id: model, cpuid_step: step });
  const SMT_OFF = { platform_info: 0x24 };

  it.each([
    ['2024-11-13', { product: 'Milan', tcb: { snp: 19 } }, ''],
    ['2024-11-14', { product: 'Milan', tcb: { snp: 19 } }, '3005'],
    ['2025-12-09', { report: { platform_info: 1 } }, ''],
    ['2025-12-10', { report: { platform_info: 1 } }, '3015'],
    ['2027-02-01', { product: 'Turin', report: { platform_info: 1 } }, ''],
    ['2026-02-03', { product: 'Milan', tcb: { snp: 23 } }, '3019'],
    ['2026-02-03', { product: 'Milan', tcb: { microcode: 218 } }, '3019'],
    ['2026-02-03', { product: 'Milan', tcb: { snp: 24, microcode: 219 } }, ''],
    ['2026-02-03', { tcb: { snp: 22 } }, '3019'],
    ['2026-10-12', { tcb: { snp: 23 } }, ''],
    ['2026-10-13', { tcb: { snp: 26 } }, '3020'],
    ['2026-10-13', { product: 'Turin', tcb: { snp: 3 } }, '3020'],
    ['2026-10-13', { product: 'Turin', tcb: { snp: 4 } }, ''],
    ['2026-10-13', { report: { launch_tcb: { snp: 26 } } }, '3020'],
    ['2026-10-13', { report: { committed_tcb: { snp: 26 } } }, '3020'],
    ['2026-10-13', { tcb: { snp: 26 }, report: { current_tcb: { snp: 29 } } }, '3020'],
    ['2026-10-13', { product: 'Milan', tcb: { snp: 8 }, report: { version: 2 } }, '3005 3019 3020'],
    ['2027-01-14', { tcb: { microcode: 85 } }, ''],
    ['2027-01-15', { tcb: { microcode: 85 } }, '3027'],
    ['2027-01-15', { tcb: { microcode: 85 }, report: SMT_OFF }, ''],
    ['2027-01-15', { tcb: { microcode: 27 }, report: cpu(0xa0, 2) }, ''],
    ['2027-01-15', { tcb: { microcode: 26 }, report: cpu(0xa0, 2) }, '3027'],
    ['2027-01-15', { product: 'Milan', tcb: { microcode: 71 }, report: cpu(1, 2) }, ''],
    ['2027-01-15', { product: 'Turin', tcb: { microcode: 77 }, report: cpu(0x11, 0) }, '3027'],
    ['2027-01-15', { tcb: { microcode: 1 }, report: cpu(0x11, 9) }, ''],
    ['2027-01-15', { tcb: { snp: 26 }, report: cpu(0x11, 9) }, '3020'],
  ])('on %s, %j is refused under "%s"', async (day, changes, bulletins) => {
    expect(await refusedUnder(day, changes)).toBe(bulletins);
  });

  it.each(['Milan', 'Genoa', 'Turin'])('are all met by the simulated %s', async (product) => {
    expect(await refusedUnder('2035-01-01', { product })).toBe('');
  });

  const old = snp.with({ tcb: { snp: 22 } });

  it('are accepted one by one, and then shown as skipped', async () => {
    const allowing = (...ids) => check(old, { policy: { 'allow-advisories': ids } });
    await expectOnly(allowing('AMD-SB-3020'), 'tcb-floor', 'tcb-rejected', /allow-advisories: \[AMD-SB-3019\]/);
    expect(namesOf(await allowing('amd-sb-3019', 'AMD-SB-3020'), 'skipped')).toContain('tcb-floor');
    expect(namesOf(await check(old, { skip: ['tcb'] }), 'skipped')).toContain('tcb-floor');
    await expect(allowing('3020')).rejects.toThrow('expected an id like AMD-SB-3020');
  });

  it('hold on Azure, behind a NitroTPM and for a dependency', async () => {
    const tpm = await simulateNitro({ tpm: true });
    const chained = { evidence: (digest) => tpm.evidence(digest, old), collateral: old.collateral };
    for (const machine of [await simulateAzure(old), chained]) {
      expect((await refusal(check(machine))).code).toBe('tcb-rejected');
    }
    const data = { tls: { private: 'aa' } };
    const below = documentOf(old, { nonce: sha(512, JSON.stringify(data)).toString('hex'), tls: { client: 'aa' } });
    const tree = (policy) =>
      verify(json(documentOf(snp, data, { dependencies: [below] })), { allowSimulated: true, policy });
    await expectOnly(tree({}), 'dependency:1', 'tcb-rejected');
    expect((await tree({ 'allow-advisories': ['AMD-SB-3019', 'AMD-SB-3020'] })).verified).toBe(true);
  });

  it("leave another refusal's code as it is", async () => {
    const policy = { measurements: ['00'.repeat(48)] };
    expect((await refusal(check(old, { policy }))).code).toBe('policy-violation');
  });
});

describe("Intel's evaluations", () => {
  const rated = (info, identity, changes) =>
    tdx.with({
      tcbInfo: { tcbEvaluationDataNumber: info },
      qeIdentity: { tcbEvaluationDataNumber: identity },
      ...changes,
    });
  const OUTDATED = { status: { platform: 'OutOfDate' } };

  it.each([
    ['2026-05-13', 18, 18, true],
    ['2026-05-14', 18, 19, false],
    ['2026-08-13', 19, 19, true],
    ['2026-08-14', 19, 20, false],
    ['2026-08-14', 20, 19, true],
    ['2026-08-16', 20, 19, false],
  ])('on %s, TCB info %i with QE identity %i passes: %s', async (day, info, identity, passes) => {
    const at = new Date(day);
    const verification = check(rated(info, identity, { now: at }), { at });
    if (passes) expect((await verification).verified).toBe(true);
    else await expectOnly(verification, 'tcb-floor', 'tcb-rejected', /evaluation \d+, which \d+ has replaced/);
  });

  async function intel(published) {
    const pcs = await startPcs([published.collateral.intel], { pccs: true });
    onTestFinished(pcs.close);
    const source = createCollateralSource({ pcsUrl: pcs.url });
    return {
      pcs,
      source,
      online: (machine, options) => verifyOnline(entriesOf(machine), { source, allowSimulated: true, ...options }),
    };
  }

  it("take Intel's copy over a lower one that is stapled, and a higher one over Intel's", async () => {
    const stricter = await intel(rated(21, 21, OUTDATED));
    for (const stapled of [rated(20, 20), rated(21, 21), rated(20, 25), rated(25, 20)]) {
      await expectOnly(stricter.online(stapled), 'tcb-status', 'tcb-rejected', /OutOfDate/);
    }
    await expectOnly((await intel(tdx)).online(rated(21, 21, OUTDATED)), 'tcb-status', 'tcb-rejected');
  });

  it('replace a stapled copy that is below the floor', async () => {
    const result = await (await intel(tdx)).online(rated(19, 19));
    expect(result.claims.platform_data.tcb_evaluation_data_number).toBe(20);
  });

  it("are not fetched offline, or beside the caller's own collateral", async () => {
    const { pcs, online } = await intel(rated(21, 21, OUTDATED));
    for (const options of [{ offline: true }, { collateral: tdx.collateral.intel }, { skip: ['tcb'] }]) {
      expect((await online(tdx, options)).verified).toBe(true);
    }
    expect(pcs.requests).toEqual([]);
  });

  it.each([
    ['is silent', () => new Promise(() => {})],
    ['fails', () => ({ status: 500 })],
    ['throttles', () => ({ status: 429 })],
  ])('leave the stapled copy standing if Intel %s, and do not ask again at once', async (_, intercept) => {
    const { pcs, online } = await intel(rated(21, 21, OUTDATED));
    pcs.intercept = intercept;
    expect((await online(tdx)).tcb_status).toBe('UpToDate');
    pcs.intercept = undefined;
    expect((await online(tdx)).tcb_status).toBe('UpToDate');
  });

  it('are waited for in full by a caller who has none, beside one who gives up', async () => {
    const { pcs, source, online } = await intel(tdx);
    pcs.intercept = () => new Promise(() => {});
    const hasty = online(tdx);
    await vi.waitUntil(() => pcs.requests.length === 4);
    pcs.intercept = undefined;
    expect((await verifyOnline(tdx.quote(), { source, allowSimulated: true })).tcb_status).toBe('UpToDate');
    await hasty;
  });

  it('hang up on a silent Intel, so that a command can end', async () => {
    const { pcs } = await intel(tdx);
    pcs.intercept = () => new Promise(() => {});
    const args = ['verify', '-', '--allow-simulated', '--pcs-url', pcs.url, '--cache-dir', scratch()];
    // A request that stayed open would hold the command for 30 s, and it would then be killed.
    expect((await teegate(args, { input: entriesOf(tdx), timeout: 25_000 })).status).toBe(0);
    expect(pcs.requests).not.toEqual([]);
  });
});
