/** Adds an endorsement's pins to a result that has passed every check which does not depend on them. */
import { Checklist } from './checklist.ts';
import { formatTime } from './core/time.ts';
import type { EndorsementCopy } from './evidence.ts';
import { checkOthers } from './others.ts';
import { checkReach, coverageOf, type Pins } from './policy/coverage.ts';
import type { Check, Policy, VerifyResult } from './types.ts';

/** The checks that were made, and what an endorsement pins if the policy's own signer made it. */
export interface Endorsed {
  checks: Check[];
  pins?: Pins;
  /** When it becomes too old for the policy. */
  until?: number;
  copy?: EndorsementCopy;
}

/** `saved` is the copy in a saved file. */
export type Endorse = (result: VerifyResult, saved?: EndorsementCopy) => Promise<Endorsed>;

/** Calls `endorse` for each quote. */
export async function addEndorsement(genuine: VerifyResult, policy: Policy, endorse: Endorse): Promise<VerifyResult> {
  const list = new Checklist();
  const result = { ...genuine, checks: list.checks };
  list.checks.push(...genuine.checks.filter(({ name }) => !name.startsWith('quote:')));
  try {
    const { checks, pins = { fields: [] }, until } = await endorse(genuine);
    list.checks.push(...checks);
    if (until !== undefined) result.endorsed_until = formatTime(until);
    Object.assign(result, coverageOf(genuine, { fields: genuine.pinned, cover: policy['pins-cover'] }, pins));
    // Without a signer there are no further pins, and the verifier has made these checks.
    if (policy.endorsements) await checkReach(result, policy, list);
    await checkOthers(genuine.others ?? [], (other) => addEndorsement(other, policy, endorse), result, list);
  } catch (error) {
    list.record('endorsement', error);
  }
  const error = list.verdict();
  if (error) throw Object.assign(error, { partial: { ...result, verified: false } });
  return result;
}
