/** NVML and NSCQ, against libraries compiled from C. */
import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import { openDriver } from '../../src/attest/gpu/driver.ts';
import { scratch } from '../support/cli.js';
import { eventually } from '../support/gate.js';
import { CRASH, standInDriver } from '../support/machine/nvidia.js';
import { describeWith } from '../support/needs.js';

const NONCE = randomBytes(32);
const BOARD = { mode: 'ppcie', count: 8, switches: 4 };

/** Twelve devices that differ, and by default fill the libraries' buffers to the last byte. */
const devicesOf =
  (reportSize = 8192, chainSize = 5120) =>
  (nonce) =>
    Array.from({ length: 12 }, (_, index) => ({
      evidence: Buffer.alloc(reportSize, Buffer.of(index, ...nonce)).toString('base64'),
      certificate: Buffer.alloc(chainSize, `chain ${index}`).toString('base64'),
    }));

async function open(settings, timeoutMs) {
  const root = scratch();
  const machine = await standInDriver(root, { devices: devicesOf(), ...settings });
  const driver = openDriver(root, timeoutMs);
  onTestFinished(driver.close);
  return { root, machine, driver };
}

describeWith(['cc'], "NVIDIA's libraries", () => {
  it.each([
    [{}, { count: 1, mode: 'single', devtools: false, ready: false }],
    [{ oldDriver: true }, { mode: 'single' }],
    [BOARD, { count: 8, mode: 'ppcie', devtools: false }],
    [
      { mode: 'nvlink', ready: 1 },
      { mode: 'nvlink', ready: true },
    ],
    [{ mode: 'nvlink', confidential: false }, { mode: 'off' }],
    [{ confidential: false }, { mode: 'off' }],
    [{ devtools: true, environment: 2 }, { devtools: true }],
    [{ environment: 1 }, { devtools: true }],
  ])('read the status of %o', async (settings, status) => {
    expect(await (await open(settings)).driver.status()).toMatchObject(status);
  });

  it.each([
    [8192, 5120],
    [4117, 4700],
  ])('give every GPU and switch, with reports of %i bytes and chains of %i', async (...sizes) => {
    const { driver, machine } = await open({ ...BOARD, devices: devicesOf(...sizes) });
    for (const nonce of [NONCE, randomBytes(32)]) expect(await driver.collect(nonce)).toEqual(machine.devices(nonce));
    expect([machine.ready, machine.asked('init').length]).toEqual([0, 1]);
    await driver.setReady();
    expect(machine.ready).toBe(1);
  });

  it('need NSCQ only in Protected PCIe mode, and look for it nowhere else than under the root', async () => {
    const { driver, machine, root } = await open({ mode: 'nvlink', count: 2 });
    rmSync(join(root, 'usr/lib/libnvidia-nscq.so.2'));
    expect(await driver.collect(NONCE)).toHaveLength(2);
    machine.mode = 'ppcie';
    await expect(driver.collect(NONCE)).rejects.toThrow(`cannot load ${root}/usr/lib/libnvidia-nscq.so.2; install`);
  });

  it('go on after a warning from NSCQ', async () => {
    expect(await (await open({ ...BOARD, faults: { session: 1 } })).driver.collect(NONCE)).toHaveLength(12);
  });

  it.each([
    [{ faults: { init: 9 } }, 'nvmlInit_v2: Some error (9); load the driver'],
    [{ faults: { settings: 3 } }, 'nvmlSystemGetConfComputeSettings: Some error (3)'],
    [{ faults: { handle: 15 } }, 'GPU is lost (15)'],
    [{ mode: 3 }, 'multi-GPU mode 3'],
    [{ mode: 'single', devices: devicesOf(0) }, "GPU 0's report has 0 bytes"],
    [{ mode: 'single', devices: devicesOf(8193) }, "GPU 0's report has 8193 bytes; expected 1 to 8192"],
    [{ mode: 'single', devices: devicesOf(1, 5121) }, "GPU 0's chain has 5121 bytes"],
    [{ devices: devicesOf(8193) }, '/SWX-0/config/attestation_report has 8193 bytes'],
    [{ faults: { session: -6 } }, 'nscq_session_create (-6)'],
    [{ faults: { switches: -8 } }, '{device}/uuid (-8)'],
    [{ faults: { switchReport: -8 } }, '/SWX-0/config/attestation_report (-8)'],
    [{ switchMode: 2 }, 'SWX-0 is not locked'],
  ])('report %o, and work once it is mended', async (fault, message) => {
    const { driver, machine } = await open({ ...BOARD, ...fault });
    await expect(driver.collect(NONCE)).rejects.toThrow(message);
    Object.assign(machine, BOARD, { faults: {}, switchMode: 3, devices: devicesOf() });
    expect(await driver.collect(NONCE)).toHaveLength(12);
  });

  it.each([
    [{ report: 15 }, /GPU 0: .*Report: GPU is lost.*reset the GPUs/],
    [{ chain: 15 }, /GPU 0: .*Certificate: GPU is lost/],
    [{ report: CRASH }, /has ended \(SIGKILL\)/],
  ])('are never called again after %o', async (faults, message) => {
    const { driver, machine } = await open({ count: 2, faults });
    await expect(driver.collect(NONCE)).rejects.toThrow(message);
    Object.assign(machine, { faults: {}, calls: [] });
    await expect(driver.collect(NONCE)).rejects.toThrow(message);
    await expect(driver.setReady()).rejects.toThrow(message);
    expect(machine.calls).toEqual([]);
  });

  it('are given up on when they hang, are not overtaken, and do not pass a late answer to the next call', async () => {
    const { driver, machine } = await open({}, 500);
    await eventually(() => driver.status().catch(() => {})).toBeDefined();
    let release;
    machine.faults.report = new Promise((resolve) => {
      release = resolve;
    });
    await expect(driver.collect(randomBytes(32))).rejects.toThrow('no answer in 500 ms');
    await eventually(() => machine.calls.at(-1)).toBe('report 0');
    await expect(driver.status()).rejects.toThrow('waited 500 ms');
    expect(machine.calls.at(-1)).toBe('report 0');
    release();
    expect(await vi.waitFor(() => driver.collect(NONCE), 30_000)).toEqual(machine.devices(NONCE).slice(0, 1));
  });
});
