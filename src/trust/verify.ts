/** Verification with every key of a policy, `endorsements` included. */
import { type OnlineOptions, verifyOnline } from '../collateral/index.ts';
import { UsageError } from '../util/errors.ts';
import { VerificationError } from '../verify/errors.ts';
import { parsePolicy } from '../verify/policy/parse.ts';
import type { Check, EndorsementPolicy, VerifyResult } from '../verify/types.ts';
import type { EndorsementOptions, Endorsements, SuppliedEndorsement } from './endorsements/index.ts';

export interface TrustedOptions extends OnlineOptions {
  /** How to fetch and check what `policy.endorsements` asks for. Calls that pass the same object share a cache. */
  trust?: EndorsementOptions;
  /** Used in place of the URLs that the evidence names: offline, or for evidence that names none. */
  endorsement?: SuppliedEndorsement;
}

const DEFAULT_TRUST: EndorsementOptions = {};
const checkers = new WeakMap<EndorsementOptions, Endorsements>();

async function checkerFor(trust: EndorsementOptions, offline = false): Promise<Endorsements> {
  const { createEndorsements } = await import('./endorsements/index.ts');
  if (offline)
    return createEndorsements({ ...trust, sigstore: trust.sigstore !== false && { ...trust.sigstore, offline } });
  const checker = checkers.get(trust) ?? createEndorsements(trust);
  checkers.set(trust, checker);
  return checker;
}

async function checkEndorsed(
  result: VerifyResult,
  signer: EndorsementPolicy,
  options: TrustedOptions,
): Promise<Check[]> {
  const { trust = DEFAULT_TRUST, endorsement, offline } = options;
  if (offline && !endorsement) {
    throw new VerificationError('collateral-unavailable', 'an endorsement cannot be fetched offline; supply a copy');
  }
  return (await checkerFor(trust, offline)).checkPeer(result, signer, endorsement);
}

/**
 * Like `verifyOnline`, and also holds the evidence against golden values signed by the policy's workflow.
 * Nothing that the evidence names is fetched until the evidence has passed every other check.
 *
 * @example
 * const endorsements = { repository: 'OWNER/REPO', workflow: '.github/workflows/release.yml' };
 * const result = await verifyTrusted(bytes, { policy: { endorsements } });
 */
export async function verifyTrusted(bytes: Uint8Array, options: TrustedOptions = {}): Promise<VerifyResult> {
  const { endorsements: signer, ...policy } = parsePolicy(options.policy);
  if (options.endorsement && !signer) {
    throw new UsageError("an endorsement was supplied, but no policy's endorsements say who must have signed it");
  }
  const result = await verifyOnline(bytes, { ...options, policy });
  if (!signer) return result;
  try {
    return { ...result, checks: [...result.checks, ...(await checkEndorsed(result, signer, options))] };
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    // A new error, since callers that wait for one fetch are all given the same.
    const failure = new VerificationError(error.code, error.message, { cause: error });
    failure.checks = [...result.checks, { name: 'endorsement', status: 'failed', detail: error.message }];
    failure.partial = { ...result, verified: false, checks: failure.checks };
    throw failure;
  }
}
