import { randomBytes } from 'node:crypto';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { checkEvidence } from '../../src/attest/check.ts';
import { openDevice } from '../../src/attest/device.ts';
import { DeviceBusyError } from '../../src/attest/types.ts';
import { simulateSnp, simulateTdx } from '../../src/testing.ts';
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
  it('serves reports, and still notices one for other data', async () => {
    const machine = await standInMachine('snp', { cpu: { table: [] } });
    machine.kds.intercept = () => ({ status: 404 });
    const { device } = await open(machine.options);
    expect((await device.attest(randomBytes(64))).measured).toEqual([
      { kind: 'sevsnp', launch_digest: machine.cpu.measurement },
    ]);
    machine.fault = 'foreign';
    await expect(device.attest(randomBytes(64))).rejects.toThrow('failed its check');
  });
});
