/** Holds genuine evidence against what the caller wants. Every violation is reported. */

import { violation } from '../core/fail.ts';
import { asTime, optional } from '../core/json.ts';
import { CLOCK_SKEW_MS, formatTime } from '../core/time.ts';
import type { Proven, VerifyContext } from '../evidence.ts';
import type { Input } from '../input/types.ts';
import { PLATFORMS } from '../platforms.ts';
import type { Policy } from '../types.ts';
import type { Pins } from './coverage.ts';
import { explainRule } from './mismatch.ts';
import { maxAgeMs } from './parse.ts';
import { evaluate, readRules } from './rules.ts';

function requireRecent(input: Input, proven: Proven, context: VerifyContext): string {
  const [{ policy }, at] = [context, context.ageAt ?? context.at];
  const time = optional(input.data?.value.timestamp, 'data.timestamp', asTime) ?? proven.time;
  if (time === undefined) violation('the policy sets max-age, but this evidence does not say when it was made');
  if (time > at + CLOCK_SKEW_MS) violation(`the evidence is dated ${formatTime(time)}, which is in the future`);
  const age = `${Math.max(0, Math.round((at - time) / 1000))} s old`;
  if (at - time <= maxAgeMs(policy['max-age'])) return age;
  return violation(`the evidence is ${age}, over the max-age of ${policy['max-age']}`);
}

/** Intel alone publishes statuses and advisories. A policy may serve several platforms, so others are not refused. */
function checkAdvisories({ evidence }: Input, { tcb }: Proven, { list, policy }: VerifyContext): void {
  const { 'deny-advisories': denied = [], 'tcb-status': statuses } = policy;
  if (evidence.cpu?.vendor !== 'intel') {
    if (statuses) list.skip('tcb-status', `${evidence.platform} evidence has no TCB status`);
    if (denied.length > 0) list.skip('advisories', `${evidence.platform} evidence has no advisories`);
  } else if (denied.length > 0 && tcb) {
    const open = tcb.advisories.filter((id) => denied.includes(id.toUpperCase()));
    if (open.length === 0) list.pass('advisories', 'none of those denied applies');
    else list.fail('advisories', 'policy-violation', `the platform is subject to ${open.join(', ')}`);
  }
}

/** Resolves to the pins that matched. */
export async function applyPolicy(input: Input, proven: Proven, context: VerifyContext): Promise<Pins> {
  const { list, policy } = context;
  const { platforms, measurements } = policy;
  const { platform } = input.evidence;
  const digest = proven.claims.launch_digest;
  const { launch, feeds } = PLATFORMS[platform];
  const pinned: string[] = [];
  if (platforms?.includes(platform)) list.pass('platform', platform);
  else if (platforms) {
    const difference = { field: 'platform', expected: platforms, found: platform };
    list.fail('platform', 'policy-violation', `the platform is ${platform}, not ${platforms.join(' or ')}`, {
      difference,
    });
  }
  if (measurements?.includes(digest)) {
    list.pass('measurement', `pinned: ${digest}`);
    pinned.push(launch);
  } else if (measurements?.length === 0) {
    const problem = "the measurement that was given is not among the policy's, and evidence must meet both";
    list.fail('measurement', 'policy-violation', `${problem}; this evidence has ${digest}`);
  } else if (measurements) {
    const cause = `the measurement ${digest} is not one of those pinned; ${launch} is fed by ${feeds[launch]}`;
    const difference = { field: 'measurement', expected: measurements, found: digest };
    list.fail('measurement', 'policy-violation', cause, { difference });
  }
  checkAdvisories(input, proven, context);
  if (policy['max-age'] !== undefined) await list.check('max-age', () => requireRecent(input, proven, context));
  for (const rule of readRules(policy.validation_rules)) {
    const [holds, detail, difference] = evaluate(rule, { ...proven.fields, data: input.data?.value }, proven.masked);
    // A deny list pins nothing, and must not be taken for a rule that does.
    const denies = rule.kind === 'deny_list';
    const name = `${denies ? 'deny' : 'rule'}:${rule.field}`;
    if (holds) list.pass(name, detail);
    else
      list.fail(name, 'policy-violation', detail + (await explainRule(rule, platform, policy, proven.events)), {
        difference,
      });
    if (holds && !denies) pinned.push(rule.field);
  }
  if (policy.endorsements && !context.endorsedLater) {
    list.fail(
      'endorsements',
      'collateral-unavailable',
      'the policy asks for endorsements, which verify() cannot fetch',
    );
  }
  return { fields: pinned, cover: policy['pins-cover'] };
}

/** Dependencies run other software, perhaps on other hardware, but must be as patched and as fresh. */
export function policyForDependencies(policy: Policy): Policy {
  return {
    'tcb-status': policy['tcb-status'],
    'deny-advisories': policy['deny-advisories'],
    'allow-advisories': policy['allow-advisories'],
    'max-age': policy['max-age'],
  };
}
