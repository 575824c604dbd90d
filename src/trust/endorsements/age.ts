/** `endorsements.max-age`: a release stays acceptable only while its workflow goes on signing it. */
import { attempt, fail } from '../../verify/core/fail.ts';
import { CLOCK_SKEW_MS, formatTime } from '../../verify/core/time.ts';
import type { Endorsed } from '../../verify/endorsed.ts';
import { maxAgeMs } from '../../verify/policy/parse.ts';
import type { EndorsementPolicy } from '../../verify/types.ts';
import { checkWorkflow, type Signature } from '../sigstore/signer.ts';
import type { Endorsement } from './store.ts';

/** The last time that RFC 3339 can write. */
const END_OF_TIME = Date.UTC(9999, 11, 31);

/**
 * The newest signature counts, from any run of the policy's workflow. It need not agree with `build_info`, which names
 * the run that built the image.
 */
export function checkAge({ signers = [] }: Endorsement, policy: EndorsementPolicy | undefined, at: number): Endorsed {
  const maxAge = policy?.['max-age'];
  if (!policy || maxAge === undefined) return { checks: [] };
  function timeOf(signature: Signature): number {
    checkWorkflow(signature, policy as EndorsementPolicy);
    return signature.signedAt;
  }
  const times = signers.flatMap((signature) => attempt(() => timeOf(signature)) ?? []);
  // A clock that has been set back must not make a signature young.
  const past = times.filter((time) => time <= at + CLOCK_SKEW_MS);
  const now = `the time of verification is ${formatTime(at)}`;
  if (past.length === 0) fail('expired', `the endorsement had not yet been signed, as ${now}; check the clock`);
  const newest = Math.max(...past);
  const until = Math.min(newest + maxAgeMs(maxAge), END_OF_TIME);
  const signed = `last signed on ${formatTime(newest)}`;
  if (at > until) {
    const problem = `the endorsement was ${signed}, and ${now}, but endorsements.max-age is ${maxAge}`;
    fail('expired', `${problem}; the release may have been retired`);
  }
  return { checks: [{ name: 'endorsement-age', status: 'passed', detail: `${signed}, within ${maxAge}` }], until };
}
