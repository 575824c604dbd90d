/** The machine's TEE as the gate uses it: queued, checked, and watched for failure. */

import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { createCollateralSource } from '../collateral/index.ts';
import { within } from '../util/deadline.ts';
import { messageOf, UsageError } from '../util/errors.ts';
import { type Log, silentLog } from '../util/log.ts';
import type { Check, EvidenceEntry, StapledCollateral } from '../verify/types.ts';
import { checkEvidence, isSimulated } from './check.ts';
import { floorFindings } from './floors.ts';
import { openAttester } from './open.ts';
import { createQueue, DEFAULT_LIMITS, FRAGILE_LIMITS, type QueueOptions } from './queue.ts';
import { createStapler, type Stapler } from './stapler.ts';
import { type Attested, type Device, DeviceBusyError, type DeviceOptions } from './types.ts';

/** A gate that is not ready gets no requests, so a failing device is tried again unasked. */
const PROBE_MS = 2000;
/** How long start-up waits for AMD or Intel before it goes on without them. It outlasts one of AMD's throttles. */
const FIRST_COLLATERAL_MS = 15_000;
/** How long closing waits for a report under way to clean up after itself. */
const CLOSE_MS = 2000;
const REFRESH_MS = 12 * 3600_000;
const SIMULATED_REPORTS_PER_SECOND = 100;

function readLimits(options: DeviceOptions): QueueOptions {
  const usual = { ...DEFAULT_LIMITS, ...(options.simulate && { reportsPerSecond: SIMULATED_REPORTS_PER_SECOND }) };
  const { reportsPerSecond = usual.reportsPerSecond, timeoutMs = usual.timeoutMs, maxQueue = usual.maxQueue } = options;
  const { refreshMs = REFRESH_MS } = options.collateral || {};
  for (const [name, value] of Object.entries({ reportsPerSecond, timeoutMs, maxQueue, refreshMs })) {
    if (!(value > 0)) throw new UsageError(`the attestation device's ${name} must be above 0, not ${value}`);
  }
  return { reportsPerSecond, timeoutMs, maxQueue };
}

async function openStapler(platform: string, options: DeviceOptions, log: Log): Promise<Stapler | undefined> {
  const { collateral = {}, simulate } = options;
  // A Nitro document carries its whole chain, and AWS publishes no CRLs.
  if (simulate || !collateral || platform === 'nitro' || platform === 'nitro-tpm') return undefined;
  const { refreshMs = REFRESH_MS, ...services } = collateral;
  return createStapler(createCollateralSource({ ...services, log }), refreshMs, log);
}

/** Logs a concern when it appears, not with every report. */
function concernLogger(log: Log): (concerns: Check[]) => void {
  let known: string[] = [];
  return (concerns) => {
    for (const { name, detail } of concerns.filter(({ name }) => !known.includes(name))) {
      log.warn({ check: name, detail }, "this machine's evidence fails a check that clients make by default");
    }
    known = concerns.map(({ name }) => name);
  };
}

/** Logs once that a floor is coming, and once that it has come. */
function floorLogger(log: Log): (evidence: EvidenceEntry[]) => Promise<void> {
  const said = new Set<string>();
  return async (evidence) => {
    for (const { detail, fix } of await floorFindings(evidence)) {
      if (!said.has(detail)) log.warn({ detail, fix }, "this machine's firmware is below a floor");
      said.add(detail);
    }
  };
}

/** Resolves once the device has made one good report. */
export async function openDevice(options: DeviceOptions): Promise<Device> {
  const { log = silentLog } = options;
  const limits = readLimits(options);
  const attester = await openAttester(options);
  const slowed = attester.fragile && options.reportsPerSecond === undefined;
  if (slowed) limits.reportsPerSecond = FRAGILE_LIMITS.reportsPerSecond;
  const stapler = await openStapler(attester.platform, options, log);
  const simulated = isSimulated(options);
  const unstapled = attester.collateral ?? {};
  const collateral = (): StapledCollateral => stapler?.current() ?? unstapled;
  const skip = stapler || attester.collateral ? [] : ['revocation', 'tcb'];
  const [logConcerns, logFloors] = [concernLogger(log), floorLogger(log)];
  let failure: string | undefined;
  let probe: NodeJS.Timeout | undefined;

  function onOutcome(error: unknown): void {
    const now = error === undefined ? undefined : messageOf(error);
    if (now !== undefined && failure === undefined) log.error({ error: now }, 'the attestation device is failing');
    if (now === undefined && failure !== undefined) log.info({}, 'the attestation device has recovered');
    failure = now;
    clearTimeout(probe);
    if (failure !== undefined) probeLater();
  }

  function probeLater(): void {
    clearTimeout(probe);
    probe = setTimeout(probeNow, PROBE_MS).unref();
  }

  function probeNow(): void {
    attest(randomBytes(64)).catch((error: unknown) => {
      // A probe that never left the queue has no outcome to schedule the next one.
      if (error instanceof DeviceBusyError && failure !== undefined) probeLater();
    });
  }

  async function check(raw: EvidenceEntry[], reportData: Uint8Array): Promise<Attested> {
    try {
      const settings = { collateral: collateral(), allowSimulated: simulated, skip };
      const { concerns, ...attested } = await checkEvidence(raw, reportData, settings);
      logConcerns(concerns);
      await logFloors(raw);
      stapler?.saw(attested.evidence, concerns.length > 0);
      return attested;
    } catch (error) {
      attester.doubt?.();
      stapler?.saw(raw, true);
      throw error;
    }
  }

  async function attest(reportData: Uint8Array, signal?: AbortSignal): Promise<Attested> {
    if (reportData.length !== 64) throw new RangeError(`report data must be 64 bytes, not ${reportData.length}`);
    return queue.run(async () => check(await attester.collect(reportData), reportData), signal);
  }

  // A gate needs two more reports before it listens. Only a fragile device, or a rate that was set, makes the last wait.
  const unpaced = attester.fragile || options.reportsPerSecond !== undefined ? 0 : 1;
  const queue = createQueue({ ...limits, unpaced, onOutcome });

  async function close(): Promise<void> {
    stapler?.close();
    await within(CLOSE_MS, queue.close()).catch(() => {});
    clearTimeout(probe);
  }

  try {
    const nonce = randomBytes(64);
    const first = await within(limits.timeoutMs, attester.collect(nonce), `no answer in ${limits.timeoutMs} ms`);
    if (stapler) await within(FIRST_COLLATERAL_MS, stapler.start(first)).catch(() => {});
    await check(first, nonce);
    // The first report did not pass through the queue, which would let a second follow at once.
    if (slowed) await sleep(1000 / limits.reportsPerSecond);
  } catch (error) {
    await close();
    if (error instanceof UsageError) throw error;
    throw new Error(`cannot attest on ${attester.platform}: ${messageOf(error)}`, { cause: error });
  }
  return { platform: attester.platform, simulated, attest, collateral, failure: () => failure, close };
}
