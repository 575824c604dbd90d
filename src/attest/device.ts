/** The machine's TEE as the gate uses it: queued, checked, and watched for failure. */
import { randomBytes } from 'node:crypto';
import { messageOf } from '../util/errors.ts';
import { silentLog } from '../util/log.ts';
import { checkEvidence } from './check.ts';
import { createQueue } from './queue.ts';
import type { Attested, Device, DeviceOptions } from './types.ts';

export type { DeviceOptions };

/** A gate that is not ready gets no requests, so a failing device is tried again unasked. */
const PROBE_MS = 2000;

/** Resolves once the device has made one good report. */
export async function openDevice(options: DeviceOptions): Promise<Device> {
  const { simulate, log = silentLog, timeoutMs = 35_000, maxQueue = 128 } = options;
  if (!simulate) throw new Error('no TEE found on this machine; pass --simulate to run without one');
  const { openSimulator } = await import('./simulator/attester.ts');
  const attester = await openSimulator(simulate, options.simulatedDelayMs);
  let failure: string | undefined;
  let probe: NodeJS.Timeout | undefined;

  const queue = createQueue({
    reportsPerSecond: options.reportsPerSecond ?? (simulate ? 100 : 5),
    timeoutMs,
    maxQueue,
    onOutcome(error) {
      const now = error === undefined ? undefined : messageOf(error);
      if (now !== undefined && now !== failure) log.error({ error: now }, 'the attestation device is failing');
      if (now === undefined && failure !== undefined) log.info({}, 'the attestation device has recovered');
      failure = now;
      clearTimeout(probe);
      if (failure !== undefined) probe = setTimeout(() => attest(randomBytes(64)).catch(() => {}), PROBE_MS).unref();
    },
  });

  async function attest(reportData: Uint8Array, signal?: AbortSignal): Promise<Attested> {
    if (reportData.length !== 64) throw new RangeError(`report data must be 64 bytes, not ${reportData.length}`);
    return queue.run(async () => checkEvidence(await attester.collect(reportData), reportData), signal);
  }

  await attest(randomBytes(64));
  return {
    platform: simulate,
    simulated: true,
    attest,
    collateral: () => attester.collateral ?? {},
    failure: () => failure,
    close: queue.close,
  };
}
