/** The machine's GPUs as the gate uses them: verified, set ready, and bound into its documents. */

import { type CollateralOptions, createCollateralSource } from '../../collateral/index.ts';
import { toBase64, toHex } from '../../util/bytes.ts';
import { backOff } from '../../util/deadline.ts';
import { codeOf } from '../../util/errors.ts';
import type { Log } from '../../util/log.ts';
import type { GpuStatement } from '../../verify/binding/gpus.ts';
import type { DeviceEvidence } from '../gpu-types.ts';
import { type Collection, collectGpus, type GpuMachineOptions, openMachine, verifyGpus } from './evidence.ts';

/** Doubled after each failure. */
const RETRY_MS = 2000;
const MAX_RETRY_MS = 60_000;
const SWITCH_ARCH = 'LS10';

export interface GpusOptions extends GpuMachineOptions {
  refreshMs: number;
  collateral: CollateralOptions;
  log: Log;
}

export interface Bound {
  statement: GpuStatement;
  /** A document's last member, `gpu_evidence`, and its closing brace. */
  closing: Buffer;
  /** The GPUs and then the switches, as NVIDIA's tools list them. */
  reports: (DeviceEvidence & { arch: string; nonce: string })[];
}

export interface Gpus {
  /** What last passed: the same object until a refresh replaces it. */
  current(): Bound;
  /** Whether the last refresh failed. */
  failing(): boolean;
  refresh(): Promise<void>;
  /** How long to wait before the next refresh. */
  pauseMs(): number;
  close(): Promise<void>;
}

/** Resolves once the GPUs are verified and ready. */
export async function openGpus(options: GpusOptions): Promise<Gpus> {
  const { count, refreshMs, log } = options;
  const machine = await openMachine(options, createCollateralSource({ ...options.collateral, log }));
  const { driver } = machine;
  let bound: Bound;
  let lapsesAt = 0;
  let failures = 0;
  /** Each report risks the GPU's secure channel, so an outage at NVIDIA does not cost new ones. */
  let undecided: Collection | undefined;

  async function attest(collection: Collection): Promise<void> {
    const { statement, devices, nonce } = collection;
    const files = await machine.collateral(devices);
    const verdict = await verifyGpus(collection, files, machine.simulated);
    if (!(await driver.status()).ready) await driver.setReady();
    else if (!bound)
      log.warn({}, 'the GPUs were ready before teegate verified them; only teegate should set that state');
    const member = JSON.stringify({ devices, collateral: files.map(toBase64) });
    const reports = devices.map((device, index) => {
      const arch = verdict.devices.gpus[index]?.family.toUpperCase() ?? SWITCH_ARCH;
      return { arch, ...device, nonce: toHex(nonce) };
    });
    bound = { statement, reports, closing: Buffer.from(`,"gpu_evidence":${member}}`) };
    lapsesAt = verdict.notAfter;
    log.info({ ...statement }, 'GPUs attested');
  }

  async function refresh(): Promise<void> {
    const age = undecided ? Date.now() - Date.parse(undecided.statement.collected_at) : refreshMs;
    let collection = age < refreshMs ? undecided : undefined;
    try {
      collection ??= await collectGpus(driver, count);
      await attest(collection);
      [failures, undecided] = [0, undefined];
    } catch (error) {
      failures++;
      undecided = codeOf(error) === 'collateral-unavailable' ? collection : undefined;
      throw error;
    }
  }

  function pauseMs(): number {
    if (failures > 0) return Math.min(refreshMs, backOff(failures, RETRY_MS, MAX_RETRY_MS));
    // Clients judge the stapled answers by their dates, so they are renewed half-way at the latest.
    return Math.min(refreshMs, Math.max(RETRY_MS, (lapsesAt - Date.now()) / 2));
  }

  await refresh().catch(async (cause: unknown) => {
    await driver.close();
    throw cause;
  });
  return { current: () => bound, failing: () => failures > 0, refresh, pauseMs, close: driver.close };
}
