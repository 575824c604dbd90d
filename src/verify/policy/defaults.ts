import type { Proven, VerifyContext } from '../evidence.ts';
import { type Evaluations, outdatedPart } from '../intel/floors.ts';
import type { Shortfall } from '../snp/floors.ts';

/** On every platform, debugging lets the host read the guest's memory. */
export function checkDebug(enabled: boolean, { list, allowDebug }: VerifyContext, name = 'debug'): void {
  if (!enabled) list.pass(name, 'debugging is off');
  else if (allowDebug) list.skip(name, 'debugging is ON, and allowed on request');
  else list.fail(name, 'debug-enabled', 'debugging is on, so the host can read the guest', { remedy: 'allow-debug' });
}

function checkBulletins(shortfalls: Shortfall[], { list, skip, keepsBulletins, policy }: VerifyContext): void {
  if (skip.includes('tcb') && !keepsBulletins) {
    list.skip('tcb-floor', 'skipped on request');
    return;
  }
  if (shortfalls.length === 0) list.pass('tcb-floor', "it meets AMD's bulletins that count by now");
  for (const { id, detail } of shortfalls) {
    const advice = `the host must update its firmware, or a policy can accept that with "allow-advisories: [${id}]"`;
    if (policy['allow-advisories']?.includes(id)) list.skip('tcb-floor', `allowed by the policy: ${detail}`);
    else list.fail('tcb-floor', 'tcb-rejected', `the machine is subject to ${detail}; ${advice}`);
  }
}

function checkEvaluation(evaluations: Evaluations, { list, at, floorsAt = at }: VerifyContext): void {
  const outdated = outdatedPart(evaluations, floorsAt);
  if (outdated) list.fail('tcb-floor', 'tcb-rejected', outdated, { remedy: 'newer-collateral' });
  else list.pass('tcb-floor', `Intel's evaluation ${evaluations.info} is not known to have been replaced`);
}

/** Refuses AMD's firmware with a published fault that lets the host in, and Intel's ratings that have been replaced. */
export function checkFloors({ shortfalls, tcb }: Proven, context: VerifyContext): void {
  if (shortfalls) checkBulletins(shortfalls, context);
  if (tcb) checkEvaluation(tcb.evaluations, context);
}
