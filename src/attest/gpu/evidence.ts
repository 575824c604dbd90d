/** Collects the GPUs' evidence, and verifies it with the code that clients use. */
import { randomBytes } from 'node:crypto';
import { fetchGpuCollateral } from '../../collateral/gpus.ts';
import type { CollateralSource } from '../../collateral/index.ts';
import { equalBytes } from '../../util/bytes.ts';
import { checkBoundGpus, type GpuStatement, gpuDigest } from '../../verify/binding/gpus.ts';
import { Checklist } from '../../verify/checklist.ts';
import { fail, mismatch } from '../../verify/core/fail.ts';
import { formatTime } from '../../verify/core/time.ts';
import type { GpuVerdict } from '../../verify/evidence.ts';
import { readGpuCollateral } from '../../verify/input/supplies.ts';
import type { DeviceBytes, Input } from '../../verify/input/types.ts';
import { boundEvidence } from '../../verify/nvidia/verify.ts';
import { readOptions } from '../../verify/options.ts';
import { isSimulated } from '../check.ts';
import type { DeviceEvidence, GpuDriver, GpuMachine } from '../gpu-types.ts';
import type { AttesterOptions } from '../types.ts';
import { openDriver } from './driver.ts';

export interface GpuMachineOptions extends Pick<AttesterOptions, 'simulate' | 'root'> {
  /** The fewest GPUs to accept. */
  count: number;
  /** For each call into the driver. */
  timeoutMs?: number;
}

/** Not yet verified. */
export interface Collection {
  nonce: Uint8Array;
  devices: DeviceEvidence[];
  statement: GpuStatement;
}

function bytesOf({ evidence, certificate }: DeviceEvidence): DeviceBytes {
  return { report: Buffer.from(evidence, 'base64'), chain: Buffer.from(certificate, 'base64') };
}

/** Without a source, nothing is fetched. */
export async function openMachine(options: GpuMachineOptions, source?: CollateralSource): Promise<GpuMachine> {
  if (options.simulate) return (await import('../simulated.ts')).openSimulatedGpus(options.count);
  const simulated = isSimulated(options);
  return {
    driver: openDriver(options.root, options.timeoutMs),
    simulated,
    collateral: async (devices) =>
      source ? fetchGpuCollateral(source, devices.map(bytesOf), { allowSimulated: simulated }) : [],
  };
}

/** Asks for no report unless the driver's own word on the GPUs is acceptable. */
export async function collectGpus(driver: GpuDriver, least: number): Promise<Collection> {
  const { count, mode, devtools } = await driver.status();
  if (devtools) fail('debug-enabled', 'the GPUs are in devtools mode, which lets the host read their memory');
  if (mode === 'off') fail('unsupported', 'the GPUs are not in confidential mode');
  if (count < least) fail('policy-violation', `expected ${least} or more GPUs, found ${count}`);
  const nonce = randomBytes(32);
  const devices = await driver.collect(nonce);
  const digest = await gpuDigest(devices.map(bytesOf));
  const switches = devices.length - count;
  return { nonce, devices, statement: { digest, count, switches, collected_at: formatTime(Date.now()), mode } };
}

/** Throws a `VerificationError` unless every check passes. */
export async function verifyGpus(
  { nonce, devices: listed, statement }: Collection,
  collateral: Uint8Array[],
  allowSimulated: boolean,
): Promise<GpuVerdict> {
  const devices = listed.map(bytesOf);
  const evidence = boundEvidence(devices);
  if (!evidence.devices?.every(({ report }) => equalBytes(report.nonce, nonce))) {
    mismatch("a device's report is not for the nonce that it was given");
  }
  const input: Input = {
    format: 'document',
    evidence,
    data: { value: { gpus: statement }, written: '' },
    gpus: { devices, evidence, stapled: readGpuCollateral(collateral) },
    dependencies: [],
  };
  const list = new Checklist();
  const verdict = await checkBoundGpus(input, { ...readOptions({ allowSimulated }), list, ruled: new Set() });
  if (!verdict) throw list.verdict();
  return { ...verdict, checks: list.checks };
}
