/** Verifies evidence under a policy that names a signer, whose endorsement adds to the policy's own pins. */
import { type OnlineOptions, verifyOnline } from '../collateral/index.ts';
import { Checklist } from '../verify/checklist.ts';
import { ENDORSED_LATER } from '../verify/options.ts';
import { checkOthers } from '../verify/others.ts';
import { checkReach, coverageOf } from '../verify/policy/coverage.ts';
import type { Policy, VerifyResult } from '../verify/types.ts';
import type { Endorsed } from './endorsements/index.ts';

type Endorse = (result: VerifyResult) => Promise<Endorsed>;

async function endorseResult(genuine: VerifyResult, policy: Policy, endorse: Endorse): Promise<VerifyResult> {
  const list = new Checklist();
  const result = { ...genuine, checks: list.checks };
  list.checks.push(...genuine.checks.filter(({ name }) => !name.startsWith('quote:')));
  try {
    const { checks, pins = { fields: [] } } = await endorse(genuine);
    list.checks.push(...checks);
    Object.assign(result, coverageOf(genuine, { fields: genuine.pinned, cover: policy['pins-cover'] }, pins));
    // Without a signer there are no further pins, and the verifier has made these checks.
    if (policy.endorsements) await checkReach(result, policy, list);
    await checkOthers(genuine.others ?? [], (other) => endorseResult(other, policy, endorse), result, list);
  } catch (error) {
    list.record('endorsement', error);
  }
  const error = list.verdict();
  if (error) throw Object.assign(error, { partial: { ...result, verified: false } });
  return result;
}

/** `endorse` is called for each quote, and only once the evidence has passed every check that does not depend on it. */
export async function verifyEndorsed(
  bytes: Uint8Array,
  options: OnlineOptions,
  endorse: Endorse,
): Promise<VerifyResult> {
  const deferring = { ...options, [ENDORSED_LATER]: true };
  return endorseResult(await verifyOnline(bytes, deferring), options.policy ?? {}, endorse);
}
