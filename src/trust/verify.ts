/** Verification with every key of a policy, `endorsements` included. */

import { ONLINE_OPTIONS, type OnlineOptions, verifyFetching } from '../collateral/online.ts';
import { UsageError } from '../util/errors.ts';
import { checkOptions, type OptionTable, tableOf } from '../util/options.ts';
import type { Endorse } from '../verify/endorsed.ts';
import { VerificationError } from '../verify/errors.ts';
import { meetOne, parsePolicies } from '../verify/policy/several.ts';
import { timeOf } from '../verify/receipts/check.ts';
import type { Policy, VerifyResult } from '../verify/types.ts';
import type { EndorsementOptions, Endorsements, SuppliedEndorsement } from './endorsements/index.ts';
import { createEndorsements } from './endorsements/index.ts';
import { loadSigstore } from './endorsements/store.ts';

/** The options of `verifyTrusted`: those of `verifyOnline`, and how to get and check an endorsement. */
export interface TrustedOptions extends OnlineOptions {
  /** How to fetch and check what `policy.endorsements` asks for. Calls that pass the same object share a cache. */
  trust?: EndorsementOptions;
  /** Used in place of the URLs that the evidence names: offline, or for evidence that names none. */
  endorsement?: SuppliedEndorsement;
}

export const TRUSTED_OPTIONS: OptionTable<TrustedOptions> = {
  ...ONLINE_OPTIONS,
  trust: {
    ...tableOf(['allowedDomains', 'timeoutMs', 'ca', 'defaultTtlMs', 'cacheBytes', 'log']),
    allowProxy: 'switch',
    dnssec: tableOf(['resolvers', 'anchors']),
    sigstore: {
      ...tableOf(['tufCacheDir', 'urlSuffix']),
      ...tableOf(['trustedRootFile', 'tufMirror', 'tufRootFile', 'signerUri', 'signerUriRegex'], 'demand'),
      offline: 'switch',
    },
  } satisfies OptionTable<EndorsementOptions>,
  endorsement: tableOf(['document', 'bundle']),
};

const DEFAULT_TRUST: EndorsementOptions = {};
const checkers = {
  direct: new WeakMap<EndorsementOptions, Endorsements>(),
  proxied: new WeakMap<EndorsementOptions, Endorsements>(),
};

function checkerFor(trust: EndorsementOptions, { offline, allowProxy }: OnlineOptions): Endorsements {
  if (offline)
    return createEndorsements({ ...trust, sigstore: trust.sigstore !== false && { ...trust.sigstore, offline } });
  const known = allowProxy ? checkers.proxied : checkers.direct;
  const checker = known.get(trust) ?? createEndorsements({ ...trust, allowProxy: trust.allowProxy ?? allowProxy });
  known.set(trust, checker);
  return checker;
}

/**
 * Verifies evidence against a policy, and fetches whatever that needs: the vendor's certificates and revocation lists,
 * and the golden values signed by the policy's workflow, if it names one. Nothing that the evidence names is fetched
 * until the evidence has passed every other check.
 *
 * @example
 * ```js
 * const endorsements = { repository: 'OWNER/REPO', workflow: '.github/workflows/release.yml' };
 * const result = await verifyTrusted(bytes, { policy: { endorsements } });
 * ```
 *
 * @param bytes Evidence in any supported form, such as a raw report, a quote or a gate's document.
 * @param options Those of `verifyOnline`, and how to get and check the endorsement.
 * @throws {VerificationError} Unless every check passes. Its `code` says why, and `collateral-unavailable` means
 *   undecided.
 * @throws {UsageError} If an option or the policy is bad, or an endorsement is supplied and the policy names no signer.
 */
export async function verifyTrusted(bytes: Uint8Array, options: TrustedOptions = {}): Promise<VerifyResult> {
  const checked = checkOptions(options, TRUSTED_OPTIONS);
  return meetOne(readPolicies(checked), (policy) => verifyUnder(policy, bytes, checked));
}

/** The options' policies. Throws a `UsageError` for a mistake in them, or in how endorsements are to be had. */
export function readPolicies({ policy, trust, endorsement }: TrustedOptions): Policy[] {
  const policies = parsePolicies(policy);
  if (endorsement && !policies.some(({ endorsements }) => endorsements)) {
    throw new UsageError("an endorsement was supplied, but no policy's endorsements say who must have signed it");
  }
  if (!Array.isArray(trust?.allowedDomains ?? []))
    throw new UsageError('trust.allowedDomains: expected a list of names');
  // A client may not see its first endorsement for hours. That check reports a failure to load.
  if (trust?.sigstore !== false && policies.some(({ endorsements }) => endorsements)) loadSigstore().catch(() => {});
  return policies;
}

/** `verifyTrusted` for one of the policies that `readPolicies` gave. */
export function verifyUnder(policy: Policy, bytes: Uint8Array, options: TrustedOptions): Promise<VerifyResult> {
  const { trust, endorsement, ...online } = options;
  const signer = policy.endorsements;
  const endorse: Endorse = async (result, saved) => {
    const { receipt, data } = result;
    // A receipt outlives the URLs that its evidence names.
    const copy = endorsement ?? (online.offline || receipt ? saved : undefined);
    if (online.offline && !copy) {
      throw new VerificationError('collateral-unavailable', 'an endorsement cannot be fetched offline; supply a copy');
    }
    const at = receipt ? new Date(timeOf(receipt, data, online.at?.getTime() ?? Date.now())) : online.at;
    return checkerFor(trust || DEFAULT_TRUST, online).checkPeer(result, signer, copy, at);
  };
  return verifyFetching(bytes, { ...online, policy }, { endorse: signer && endorse });
}
