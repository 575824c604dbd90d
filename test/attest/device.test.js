import { randomBytes } from 'node:crypto';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { checkEvidence } from '../../src/attest/check.ts';
import { openDevice } from '../../src/attest/device.ts';
import { DeviceBusyError } from '../../src/attest/types.ts';
import { simulateAzure, simulateNitro, simulateSnp, simulateTdx } from '../../src/testing.ts';
import { UsageError } from '../../src/util/errors.ts';
import { silentLog } from '../../src/util/log.ts';
import { verify } from '../../src/verify/index.ts';
import { FUSE, standInMachine } from '../support/machine.js';
import { describeWith } from '../support/needs.js';

const PATIENT = { timeout: 20_000 };

async function open(options) {
  const log = { ...silentLog, warn: vi.fn(), error: vi.fn() };
  const device = await openDevice({ reportsPerSecond: 1000, log, ...options });
  onTestFinished(device.close);
  return { device, log };
}

async function verifyFresh(device, options) {
  const reportData = randomBytes(64);
  const { evidence } = await device.attest(reportData);
  const bytes = Buffer.from(JSON.stringify({ evidence, collateral: device.collateral() }));
  return verify(bytes, { reportData, allowSimulated: true, ...options });
}

describe.each(['snp', 'tdx'])('the simulated %s device', (simulate) => {
  it('verifies offline with no skipped check, today and in a year, but only when allowed', async () => {
    const [{ device, log }, { device: restarted }] = [await open({ simulate }), await open({ simulate })];
    const policy = { measurements: [(await restarted.attest(randomBytes(64))).measured[0].launch_digest] };
    for (const at of [new Date(), new Date(Date.now() + 366 * 864e5)]) {
      const { checks, simulated } = await verifyFresh(device, { at, policy });
      expect([simulated, checks.filter(({ status }) => status !== 'passed')]).toEqual([true, []]);
    }
    await expect(verifyFresh(device, { allowSimulated: false })).rejects.toMatchObject({ code: 'simulated' });
    expect(log.warn).not.toHaveBeenCalled();
  });
});

describe('opening', () => {
  it('refuses without a TEE, and says how to go on', async () => {
    const { options } = await standInMachine('none');
    await expect(open(options)).rejects.toThrow(/no TEE found[\s\S]*--simulate/);
  });

  it('refuses a device whose first report is bad', async () => {
    const machine = await standInMachine('dstack');
    machine.fault = 'foreign';
    await expect(open(machine.options)).rejects.toThrow(/cannot attest on dstack: .*the report data is/);
  });

  it.each([{ platform: 'spn' }, { platform: 'sgx' }, { vmpl: 4 }, { svsm: { serviceGuid: 'x' } }, { maxQueue: 0 }])(
    'refuses the options %o',
    async (options) => {
      await expect(open({ ...(await standInMachine('none')).options, ...options })).rejects.toThrow(UsageError);
    },
  );

  it('starts on a debug guest, and warns of it once', async () => {
    const machine = await standInMachine('dstack', { cpu: { body: { td_attributes: 0x10000001 } } });
    const { device, log } = await open(machine.options);
    await device.attest(randomBytes(64));
    expect(log.warn.mock.calls.map(([{ check }]) => check)).toEqual(['debug']);
  });
});

describe('the check on each report', () => {
  const data = randomBytes(64);

  it('refuses simulated evidence from a real device', async () => {
    for (const simulator of [await simulateSnp(), await simulateTdx()]) {
      await expect(checkEvidence(simulator.evidence(data), data, { allowSimulated: false })).rejects.toThrow(
        'simulated',
      );
    }
  });

  it("refuses Azure's evidence if the metadata service gave something other than a VCEK", async () => {
    const snp = await simulateSnp();
    const azure = await simulateAzure({ ...snp, leaf: snp.ask });
    await expect(checkEvidence(azure.evidence(data), data, { allowSimulated: true })).rejects.toThrow('no VCEK');
  });

  it("refuses a bad signature, an unknown root and dstack's log if it does not add up", async () => {
    const tdx = await simulateTdx({ eventLog: 'dstack' });
    const forged = Buffer.from(tdx.quote(data)).fill(1, 200, 201).toString('base64');
    for (const [evidence, reason] of [
      [[{ kind: 'tdx', blob: forged }], 'not signed'],
      [tdx.with({ marked: false }).evidence(data), 'not a trusted root'],
      [tdx.with({ body: { rt_mr3: '01' } }).evidence(data), 'does not replay'],
    ]) {
      await expect(checkEvidence(evidence, data, { allowSimulated: true })).rejects.toThrow(reason);
    }
  });
});

describe('an SNP report that the verifier does not know', () => {
  const [data, other] = [randomBytes(64), randomBytes(64)];
  const check = async (evidence, reportData = data) =>
    checkEvidence(evidence, reportData, { allowSimulated: true, collateral: (await turin).collateral });
  const VENICE = { cpuid_fam_id: 0x1a, cpuid_mod_id: 0x50 };
  const turin = simulateSnp({ product: 'Turin' });
  const WRAPPED = {
    alone: (cpu) => cpu,
    'under an SVSM': (cpu) => cpu.with({ manifest: Buffer.from('manifest') }),
    'on Azure': simulateAzure,
    'after a NitroTPM': async (cpu) => {
      const tpm = await simulateNitro({ tpm: true });
      return { evidence: (reportData) => tpm.evidence(reportData, cpu) };
    },
  };

  it.each(Object.keys(WRAPPED))('passes %s with a concern, for its own data only, and never a client', async (name) => {
    const known = await WRAPPED[name](await turin);
    const { measured } = await check(known.evidence(data));
    for (const [report, detail] of [
      [{ version: 6 }, /version 6 is not supported/],
      [VENICE, /family 0x1a model 0x50 is not supported/],
    ]) {
      const evidence = (await WRAPPED[name]((await turin).with({ report }))).evidence(data);
      const checked = await check(evidence);
      expect(checked.measured).toEqual(measured);
      expect(checked.concerns).toEqual([{ name: 'format', status: 'failed', detail: expect.stringMatching(detail) }]);
      await expect(check(evidence, other)).rejects.toThrow('failed its check');
      const served = Buffer.from(JSON.stringify({ evidence: checked.evidence }));
      await expect(verify(served, { allowSimulated: true })).rejects.toMatchObject({ code: 'unsupported' });
    }
  });

  it.each([
    [VENICE, '020a011b00000051'],
    [{ version: 6 }, { fmc_spl: 2, bootloader_spl: 10, tee_spl: 1, snp_spl: 27, microcode_spl: 81 }],
    [{ version: 2 }, { fmc_spl: 2, bootloader_spl: 10, tee_spl: 1, snp_spl: 27, microcode_spl: 81 }],
  ])("names the parts of the TCB of %o only if the CPU's layout is known", async (report, tcb) => {
    const { evidence } = await check((await turin).with({ report }).evidence(data));
    expect(evidence[0].data.reported_tcb).toEqual(tcb);
  });

  it.each([{ version: 0 }, { version: 1 }, { signature_algo: 2 }])(
    'is refused if it is not newer: %o',
    async (report) => {
      await expect(check((await turin).with({ report }).evidence(data))).rejects.toThrow('not supported');
    },
  );
});

describe('a failing device', () => {
  it('recovers by itself, with nobody asking', async () => {
    const machine = await standInMachine('dstack');
    const { device, log } = await open(machine.options);
    machine.fault = 'foreign';
    for (let i = 0; i < 2; i++) await expect(device.attest(randomBytes(64))).rejects.toThrow('failed its check');
    expect(device.failure()).toMatch(/failed its check/);
    expect(log.error).toHaveBeenCalledOnce();
    machine.fault = undefined;
    await expect.poll(device.failure, PATIENT).toBeUndefined();
  });

  it('is reported when it hangs, and is sent nothing more meanwhile', async () => {
    const machine = await standInMachine('dstack');
    const { device } = await open({ ...machine.options, timeoutMs: 2000, maxQueue: 1 });
    machine.fault = 'hang';
    const asked = await Promise.all([1, 2, 3].map(() => device.attest(randomBytes(64)).catch((error) => error)));
    expect(asked.map((error) => error instanceof DeviceBusyError)).toEqual([false, true, true]);
    expect(device.failure()).toMatch(/no answer/);
    expect(machine.requests).toHaveLength(2);
    machine.fault = undefined;
    await expect.poll(device.failure, PATIENT).toBeUndefined();
  });
});

describe('stapled collateral', () => {
  it('arrives after an outage at start-up, and outlasts the next one', async () => {
    const machine = await standInMachine('dstack');
    const down = () => ({ status: 404 });
    machine.pcs.intercept = down;
    const { device, log } = await open({
      ...machine.options,
      collateral: { ...machine.options.collateral, refreshMs: 50 },
    });
    expect(log.warn).toHaveBeenCalledWith(expect.anything(), expect.stringContaining('cannot refresh'));
    await expect(verifyFresh(device)).rejects.toMatchObject({ code: 'collateral-unavailable' });
    machine.pcs.intercept = undefined;
    await expect.poll(() => device.collateral().intel, PATIENT).toBeDefined();

    machine.pcs.intercept = down;
    const before = machine.pcs.requests.length;
    await expect.poll(() => machine.pcs.requests.length, PATIENT).toBeGreaterThan(before + 4);
    expect(await verifyFresh(device)).toMatchObject({ tcb_status: 'UpToDate' });
  });

  it("follows Intel's newer verdict, and warns the operator of it", async () => {
    const machine = await standInMachine('dstack');
    const { device, log } = await open({
      ...machine.options,
      collateral: { ...machine.options.collateral, refreshMs: 50 },
    });
    Object.assign(
      machine.cpu.collateral.intel,
      machine.cpu.with({ status: { platform: 'OutOfDate' } }).collateral.intel,
    );
    await expect.poll(() => verifyFresh(device).catch(({ code }) => code), PATIENT).toBe('tcb-rejected');
    await device.attest(randomBytes(64));
    expect(log.warn.mock.calls[0][0].detail).toContain('OutOfDate');
    expect(device.failure()).toBeUndefined();
  });

  it('is not fetched when turned off', async () => {
    const machine = await standInMachine('dstack');
    const { device, log } = await open({ ...machine.options, collateral: false });
    expect([device.collateral(), log.warn.mock.calls]).toEqual([{}, []]);
  });
});

describeWith(FUSE, 'an SNP host that gives no certificates, while AMD is down', () => {
  it.each(['snp', 'nitro-tpm-snp'])('serves %s reports, and still notices one for other data', async (platform) => {
    const machine = await standInMachine(platform, { cpu: { table: [] } });
    machine.kds.intercept = () => ({ status: 404 });
    const { device } = await open({ ...machine.options, platform });
    expect((await device.attest(randomBytes(64))).measured).toEqual([
      ...(machine.nitro ? [expect.objectContaining({ kind: 'nitrotpm' })] : []),
      { kind: 'sevsnp', launch_digest: machine.cpu.measurement },
    ]);
    machine.fault = 'foreign';
    await expect(device.attest(randomBytes(64))).rejects.toThrow('failed its check');
  });
});
