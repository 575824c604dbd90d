/** Tries everything that a gate and its clients will do with this machine's device, and says what to fix. */

import { randomBytes } from 'node:crypto';
import type { CollateralSource } from '../collateral/index.ts';
import { utf8 } from '../util/bytes.ts';
import { within } from '../util/deadline.ts';
import { codeOf, messageOf, UsageError } from '../util/errors.ts';
import { VerificationError } from '../verify/errors.ts';
import type { Check, StapledCollateral } from '../verify/types.ts';
import { verify } from '../verify/verify.ts';
import { isSimulated } from './check.ts';
import { readPcrs } from './devices/tpm/pcrs.ts';
import type { Diagnosis, Finding } from './diagnosis.ts';
import { floorFindings } from './floors.ts';
import { isTooNew } from './formats/describe.ts';
import { examineGpus } from './gpu/doctor.ts';
import { countPresentGpus } from './gpu/present.ts';
import { readSecureBoot } from './host/secure-boot.ts';
import { openAttester } from './open.ts';
import { DEFAULT_LIMITS, FRAGILE_LIMITS } from './queue.ts';
import type { AttesterOptions } from './types.ts';

const REACH_VENDOR = 'let this VM reach AMD or Intel, or name a mirror with --kds-url or --pcs-url';
const UPDATE_HOST = "ask the host's operator to update its firmware and microcode";
const UPDATE_TEEGATE = 'update teegate here and in clients; until then a gate serves this evidence unverified';

const FRAGILE_KERNEL: Finding = {
  name: 'kernel',
  status: 'skipped',
  detail: `it can lose its key until reboot if the host throttles a report, so attestation.reports-per-second defaults to ${FRAGILE_LIMITS.reportsPerSecond}`,
  fix: 'update to Linux 6.1.21, 6.2.8 or later; until then, do not raise attestation.reports-per-second',
};

/** By the verifier's check, then by its error code. */
const FIXES: Record<string, string> = {
  debug: 'launch the VM without its debug setting, which lets the host read its memory',
  vmpl: 'clients must pass --max-vmpl; under an SVSM, use --svsm instead',
  'event-log': 'something extends the RTMRs without logging it; the gate leaves a boot log out in that case',
  'report-data': "the device answered with someone else's report; report this with --save",
  'collateral-unavailable': REACH_VENDOR,
  'tcb-rejected': UPDATE_HOST,
  revoked: UPDATE_HOST,
  expired: "check this machine's clock, and that a collateral mirror is up to date",
};

/** Facts that are good to know and never a failure. */
async function surroundings(options: AttesterOptions): Promise<Finding[]> {
  const secureBoot = await readSecureBoot(options);
  const bank = await readPcrs('sha256', options).then(
    () => undefined,
    (error: unknown) => (codeOf(error) === 'ENOENT' ? 'there is none' : messageOf(error)),
  );
  return [
    secureBoot === undefined
      ? { name: 'secure-boot', status: 'skipped', detail: 'no UEFI variable to read' }
      : { name: 'secure-boot', status: secureBoot ? 'passed' : 'skipped', detail: secureBoot ? 'on' : 'off' },
    { name: 'tpm', status: bank ? 'skipped' : 'passed', detail: bank ?? 'its PCRs can be read (unsigned)' },
  ];
}

async function examineCpu(options: AttesterOptions, source?: CollateralSource): Promise<Diagnosis> {
  const diagnosis: Diagnosis = { verdict: 'failed', simulated: isSimulated(options), checks: [] };
  const { checks } = diagnosis;

  async function step<T>(
    name: string,
    work: () => Promise<T>,
    detail: (value: T) => string,
    fix?: string,
  ): Promise<T | undefined> {
    try {
      const value = await work();
      checks.push({ name, status: 'passed', detail: detail(value) });
      return value;
    } catch (error) {
      if (error instanceof UsageError) throw error;
      checks.push({ name, status: 'failed', detail: messageOf(error), fix });
      return undefined;
    }
  }

  const attester = await step(
    'detection',
    () => openAttester(options),
    ({ platform }) => platform,
  );
  if (!options.simulate) checks.push(...(await surroundings(options)));
  if (!attester) return diagnosis;
  diagnosis.platform = attester.platform;
  if (attester.fragile) checks.push(FRAGILE_KERNEL);

  const nonce = randomBytes(64);
  const started = performance.now();
  const { timeoutMs } = DEFAULT_LIMITS;
  const evidence = await step(
    'attestation',
    () => within(timeoutMs, attester.collect(nonce), `no answer in ${timeoutMs} ms`),
    () => `evidence in ${Math.round(performance.now() - started)} ms`,
  );
  if (!evidence) return diagnosis;

  const floors = await floorFindings(evidence);
  checks.push(...floors);
  const tooNew = evidence.some(isTooNew);
  let { collateral } = attester;
  if (collateral || !source) {
    checks.push({
      name: 'collateral',
      status: collateral ? 'passed' : 'skipped',
      detail: collateral ? "the simulator's" : 'offline',
    });
  } else {
    const summary = ({ certs, intel }: StapledCollateral): string => (certs || intel ? 'fetched' : 'none to fetch');
    collateral = await step(
      'collateral',
      () => source.staple(evidence),
      summary,
      tooNew ? UPDATE_TEEGATE : REACH_VENDOR,
    );
  }
  diagnosis.evidence = { platform: attester.platform, evidence, collateral };

  try {
    const settings = { reportData: nonce, allowSimulated: diagnosis.simulated };
    const result = await verify(utf8(JSON.stringify(diagnosis.evidence)), settings);
    checks.push(...result.checks);
    return { ...diagnosis, verdict: 'healthy', launch_digest: result.claims.launch_digest };
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    const found: Check[] =
      error.checks.length > 0 ? error.checks : [{ name: 'format', status: 'failed', detail: error.message }];
    const fixFor = (name: string): string | undefined => (tooNew ? UPDATE_TEEGATE : (FIXES[name] ?? FIXES[error.code]));
    checks.push(...found.map((check) => (check.status === 'failed' ? { ...check, fix: fixFor(check.name) } : check)));
    const undecided = error.code === 'collateral-unavailable' && floors.every(({ status }) => status !== 'failed');
    return { ...diagnosis, verdict: undecided ? 'undecided' : 'failed' };
  }
}

async function examinePresentGpus(
  options: AttesterOptions,
  source: CollateralSource | undefined,
  least: number | undefined,
): Promise<Pick<Diagnosis, 'verdict' | 'checks'> | undefined> {
  let count: number;
  try {
    count = least ?? (options.simulate ? 0 : await countPresentGpus(options.root));
  } catch (error) {
    const fix = 'mount sysfs at /sys, or give the gate attestation.gpus';
    return { verdict: 'failed', checks: [{ name: 'gpus', status: 'failed', detail: messageOf(error), fix }] };
  }
  return count > 0 ? examineGpus({ ...options, count }, source) : undefined;
}

/** Without a source, nothing is fetched. `gpus` is the fewest to accept, and defaults to those that are present. */
export async function examine(options: AttesterOptions, source?: CollateralSource, gpus?: number): Promise<Diagnosis> {
  const cpu = await examineCpu(options, source);
  const found = await examinePresentGpus(options, source, gpus);
  if (!found) return cpu;
  const worst = (['failed', 'undecided'] as const).find((verdict) => [cpu.verdict, found.verdict].includes(verdict));
  return { ...cpu, verdict: worst ?? 'healthy', checks: [...cpu.checks, ...found.checks] };
}
