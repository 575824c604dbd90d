/** A list of policies, as during an upgrade. Evidence must meet one of them whole: their pins are never mixed. */
import { readingFrom } from '../../util/errors.ts';
import { refuse } from '../../util/typed.ts';
import { VerificationError } from '../errors.ts';
import { within } from '../faults.ts';
import type { Check, Policy, VerifyResult } from '../types.ts';
import { parsePolicy } from './parse.ts';

/** Each costs a verification. */
const MAX_POLICIES = 16;

/** Options that have been narrowed to one policy. */
export type WithOnePolicy<Options> = Omit<Options, 'policy'> & { policy?: Policy };

/** Checks a policy or a list of them, and returns at least one. */
export function parsePolicies(value: unknown): Policy[] {
  if (!Array.isArray(value)) return [parsePolicy(value)];
  if (value.length === 0) refuse('policy', 'the list is empty; give at least one policy, or leave it out');
  if (value.length > MAX_POLICIES) refuse('policy', `expected at most ${MAX_POLICIES} policies, found ${value.length}`);
  return Array.from(value, (one, index) =>
    readingFrom(`policy ${index + 1}`, () => {
      const { metadata, ...demands } = parsePolicy(one);
      if (Object.keys(demands).length === 0) throw new Error('it is empty, so the list would accept anything');
      return { ...demands, ...(metadata && { metadata }) };
    }),
  );
}

/**
 * One error for all policies, with the code and the checks of the nearest miss. That is one which was left undecided,
 * since it might have been met, or else the one that failed the fewest checks.
 */
function unmet(errors: VerificationError[]): VerificationError {
  const distance = ({ code, checks }: VerificationError): number =>
    code === 'collateral-unavailable' ? -1 : checks.filter(({ status }) => status === 'failed').length;
  const nearest = errors.reduce((best, error) => (distance(error) < distance(best) ? error : best));
  if (errors.every(({ message }) => message === nearest.message)) return nearest;
  const faults = errors.flatMap((error, index) => within(`policy ${index + 1}`, error).faults);
  const reasons = errors.map(({ message }, index) => message.replace(/^/gm, `policy ${index + 1}: `));
  const { code, checks, partial } = nearest;
  return Object.assign(new VerificationError(code, reasons.join('\n')), { checks, faults, partial });
}

/** Resolves to the result for the first policy that is met. If there are several, its check `policy` says which. */
export async function meetOne(
  policies: Policy[],
  verifyWith: (policy: Policy) => Promise<VerifyResult>,
): Promise<VerifyResult> {
  const errors: VerificationError[] = [];
  for (const [index, policy] of policies.entries()) {
    try {
      const result = await verifyWith(policy);
      if (policies.length === 1) return result;
      const met: Check = {
        name: 'policy',
        status: 'passed',
        detail: `policy ${index + 1} of ${policies.length} is met`,
      };
      return { ...result, checks: [...result.checks, met] };
    } catch (error) {
      if (!(error instanceof VerificationError)) throw error;
      errors.push(error);
    }
  }
  throw unmet(errors);
}
