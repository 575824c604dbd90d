/** An operator hears of firmware that clients refuse, or will within 60 days. */
import { randomBytes } from 'node:crypto';
import { expect, it, onTestFinished, vi } from 'vitest';
import { openDevice } from '../../src/attest/device.ts';
import { examine } from '../../src/attest/doctor.ts';
import { createCollateralSource } from '../../src/collateral/index.ts';
import { FUSE, standInMachine } from '../support/machine.js';
import { describeWith } from '../support/needs.js';

/** A Genoa that is below the floor of AMD-SB-3027, which counts from 2027-01-15. */
async function machineOn(day) {
  vi.useFakeTimers({ toFake: ['Date'], now: new Date(day), shouldAdvanceTime: true });
  onTestFinished(() => vi.useRealTimers());
  const machine = await standInMachine('snp', { cpu: { tcb: { microcode: 84 }, now: new Date(day) } });
  return machine.options;
}

describeWith(FUSE, 'a machine below a floor', () => {
  it.each([
    ['2026-11-15', 'healthy', []],
    ['2026-11-17', 'healthy', [/^skipped clients will refuse this machine from 2027-01-15.*AMD-SB-3027/]],
    ['2027-01-16', 'failed', [/^failed clients refuse this machine under AMD-SB-3027/]],
  ])('on %s is %s to doctor', async (day, verdict, said) => {
    const { collateral, ...options } = await machineOn(day);
    const diagnosis = await examine(options, createCollateralSource(collateral));
    const found = diagnosis.checks.filter(({ name }) => name === 'firmware');
    expect(found.map(({ status, detail }) => `${status} ${detail}`)).toEqual(
      said.map((text) => expect.stringMatching(text)),
    );
    expect(diagnosis.verdict).toBe(verdict);
  });

  it("is named in the gate's log as the day nears and when it has come, even without collateral", async () => {
    const warnings = [];
    const log = { debug() {}, info() {}, error() {}, warn: ({ detail }) => warnings.push(detail) };
    const device = await openDevice({ ...(await machineOn('2026-11-15')), collateral: false, log });
    onTestFinished(device.close);
    for (const day of ['2026-11-15', '2026-11-17', '2026-11-18', '2027-01-16', '2027-01-17']) {
      vi.setSystemTime(new Date(day));
      await device.attest(randomBytes(64));
    }
    expect(warnings.filter((text) => text?.includes('AMD-SB-3027'))).toEqual([
      expect.stringMatching(/^clients will refuse/),
      expect.stringMatching(/^clients refuse/),
    ]);
  });
});
