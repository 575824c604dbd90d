/** How far the pins that were checked reach: the firmware, then the kernel, then the workload. */
import type { Checklist } from '../checklist.ts';
import { violation } from '../core/fail.ts';
import { isDevice, PLATFORMS, registersOf } from '../platforms.ts';
import type { Layer, Policy, VerifyResult } from '../types.ts';
import { NO_COMMON_DIGEST } from './parse.ts';
import { readRules } from './rules.ts';

const LAYERS: Layer[] = ['firmware', 'kernel', 'workload'];

/** What a policy or an endorsement has pinned, and what its author says of that. */
export interface Pins {
  fields: string[];
  cover?: Layer;
  /** They rely on PCRs that the guest merely states, so nobody's word on how far they reach can be taken. */
  unsigned?: boolean;
}

type MeasuredMachine = Pick<VerifyResult, 'platform' | 'measured'>;
type Coverage = Pick<VerifyResult, 'pinned' | 'covers'>;

/** Nothing was measured into such a register, so pinning it pins nothing. PCR 12 is meant to be empty. */
const MUST_BE_EXTENDED = ['rt_mr1', 'rt_mr2', 'pcrs.4'];

/** The software in the VM chooses these values, so any program could show them. */
const SELF_STATED = /^(data|events)\./;

const isEmpty = (hex = ''): boolean => !/[^0]/.test(hex);
const listed = (names: string[]): string => names.join(', ').replace(/, (?!.*,)/, ' and ');

function registersIn({ measured }: MeasuredMachine): Record<string, string> {
  return Object.assign({}, ...measured.map(registersOf));
}

/** What keeps the kernel from being pinned: registers that have no pin, and registers that the boot left empty. */
function kernelGaps(machine: MeasuredMachine, pinned: string[]): { missing: string[]; empty: string[] } {
  const { kernel } = PLATFORMS[machine.platform];
  const registers = registersIn(machine);
  // GRUB measures the command line into PCR 8 and the initrd into PCR 9, and leaves PCR 11 alone.
  const grub = kernel.includes('pcrs.11') && isEmpty(registers['pcrs.11']) && !isEmpty(registers['pcrs.8']);
  return {
    missing: [...kernel, ...(grub ? ['pcrs.8', 'pcrs.9'] : [])].filter((field) => !pinned.includes(field)),
    empty: kernel.filter((field) => MUST_BE_EXTENDED.includes(field) && isEmpty(registers[field])),
  };
}

/** Whether the guest has measured an app, as dstack does, and no pin says which. */
function hasUnpinnedApp(machine: MeasuredMachine, pinned: string[]): boolean {
  const { app } = PLATFORMS[machine.platform];
  if (!app || isEmpty(registersIn(machine)[app.register])) return false;
  return !pinned.includes(app.register) && !pinned.includes(app.rule);
}

/** Every one of `all` has been found to match the machine. */
export function coverageOf(machine: MeasuredMachine, ...all: Pins[]): Coverage {
  const { firmware, kernel, app, reach } = PLATFORMS[machine.platform];
  const registers = registersIn(machine);
  const pinnable = [...Object.keys(registers), ...(app ? [app.rule] : [])];
  const pinned = pinnable.filter((field) => all.some(({ fields }) => fields.includes(field)));
  if (!firmware.some((field) => pinned.includes(field) && !isEmpty(registers[field]))) return { pinned, covers: [] };
  const { missing, empty } = kernelGaps(machine, pinned);
  if (missing.length + empty.length > 0) return { pinned, covers: ['firmware'] };
  if (hasUnpinnedApp(machine, pinned)) return { pinned, covers: ['firmware', 'kernel'] };
  const vouching = kernel.length === 0 && all.some(({ unsigned }) => unsigned) ? [] : all;
  const furthest = Math.max(...vouching.map(({ cover = reach }) => LAYERS.indexOf(cover)), LAYERS.indexOf(reach));
  return { pinned, covers: LAYERS.slice(0, furthest + 1) };
}

/** Says what is pinned, what is not, and what would pin it. */
export function describeCoverage(result: MeasuredMachine & Coverage): string {
  if (isDevice(result.platform))
    return 'Device evidence does not show which machine holds the devices, or what it runs.';
  const { missing, empty } = kernelGaps(result, result.pinned);
  const { launch, app } = PLATFORMS[result.platform];
  const rest = 'Firmware is pinned. The kernel and workload are not';
  switch (result.covers.at(-1)) {
    case 'workload':
      return 'The firmware, kernel and workload are pinned.';
    case 'kernel':
      if (app && hasUnpinnedApp(result, result.pinned)) {
        return `The firmware and kernel are pinned. The app that they started is not: add a rule on ${app.rule}, or pin ${app.register}.`;
      }
      return 'The firmware and kernel are pinned. The workload is not: if the pinned command line names its hash, say so with "pins-cover: workload".';
    case 'firmware':
      if (empty.length > 0) return `${rest}, and cannot be: this boot measured nothing into ${listed(empty)}.`;
      if (missing.length > 0) return `${rest}: add ${listed(missing)}.`;
      return `${rest}: if the measurement includes the kernel, say so with "pins-cover: kernel", or with "pins-cover: workload" if its command line also names the workload's hash.`;
    default:
      if (result.pinned.includes(launch)) return `No software is pinned: this boot measured nothing into ${launch}.`;
      return `No software is pinned: add ${listed([`the launch digest (${launch})`, ...missing])}.`;
  }
}

/** The checks of a policy that depend on how far all of the pins reach, an endorsement's included. */
export async function checkReach(result: MeasuredMachine & Coverage, policy: Policy, list: Checklist): Promise<void> {
  const { 'must-cover': layer, gpus, validation_rules: rules } = policy;
  if (layer) {
    await list.check('must-cover', () =>
      result.covers.includes(layer)
        ? `the pins cover the ${layer}`
        : violation(`the pins must cover the ${layer}. ${describeCoverage(result)}`),
    );
  }
  if (result.covers.length > 0 || isDevice(result.platform)) return;
  const stated = readRules(rules).flatMap(({ field }) => (SELF_STATED.test(field) ? field : []));
  const demands = [...new Set(stated), ...(gpus ? ['gpus'] : [])];
  if (demands.length === 0) return;
  const problem = `any program could meet the policy's ${listed(demands)} by copying the values`;
  list.fail('stated-values', 'policy-violation', `${problem}. ${describeCoverage(result)}`);
}

/**
 * Whether an SEV-SNP launch digest may include the kernel, which a report does not say. It does not on AWS, the cloud
 * that signs with a VLEK, or on GCP: both boot a disk that their firmware does not measure into the digest.
 */
function mayIncludeKernel({ platform, claims, claimed_platform: label, data }: VerifyResult): boolean {
  return (
    platform === 'snp' && claims.platform_data.csp_id === undefined && ![label, data?.platform].includes('gcp-snp')
  );
}

/** What a client asks before it sends, unless its policy has a `must-cover` of its own. Returns the check's detail. */
export function requireFitToSend(result: VerifyResult): string {
  const { covers, pinned } = result;
  const refuse = (risk: string, advice: string): never =>
    violation(`nothing is sent, because the server could run ${risk}. ${describeCoverage(result)}${advice}`);
  const accept = (layer: Layer): string => ` To send anyway, put "must-cover: ${layer}" in the policy.`;
  if (covers.length === 0) refuse('any software', '');
  if (!covers.includes('kernel') && !mayIncludeKernel(result)) refuse('any kernel', accept('firmware'));
  if (hasUnpinnedApp(result, pinned)) refuse('any app', accept('kernel'));
  return `the pins cover the ${covers.at(-1)}`;
}

/** Narrows a policy to the launch digests that were given beside it. Evidence must meet both. */
export function withMeasurements(policy: Policy, given: string[] | undefined): Policy {
  if (!given) return policy;
  const common = given.filter((digest) => policy.measurements?.includes(digest) !== false);
  return { ...policy, measurements: common.length > 0 ? common : NO_COMMON_DIGEST };
}

/** Whether a policy says which software to trust. Rules alone may not, but with `must-cover` they have to. */
export function pinsSoftware(policy: Policy): boolean {
  return Boolean(policy.measurements || policy.endorsements || policy['must-cover']);
}
