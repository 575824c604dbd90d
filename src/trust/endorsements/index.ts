/** Holds a machine's measurements against golden values that its build published and signed. */

import { messageOf, UsageError } from '../../util/errors.ts';
import { type Log, silentLog } from '../../util/log.ts';
import { attempt } from '../../verify/core/fail.ts';
import type { Endorsed } from '../../verify/endorsed.ts';
import { VerificationError } from '../../verify/errors.ts';
import type { EndorsementCopy } from '../../verify/evidence.ts';
import type { Check, EndorsementPolicy, VerifyResult } from '../../verify/types.ts';
import { acceptAny } from '../sigstore/several.ts';
import { checkBuildInfo, checkOwner, checkWorkflow, type SigstoreIdentity } from '../sigstore/signer.ts';
import { checkAge } from './age.ts';
import { matchEndorsement, pinsOf, type Shown } from './document.ts';
import { parseUrls } from './hosts.ts';
import { createStore, type Endorsement, type EndorsementOptions, type SigstoreOptions } from './store.ts';

export type { EndorsementOptions };

export interface OwnClaims extends Shown {
  urls: string[];
  buildInfo?: unknown;
}

/** A document and its Sigstore bundle, used in place of the URLs that a peer names. */
export type SuppliedEndorsement = EndorsementCopy;

/** Each method throws a `VerificationError` unless the endorsement holds. */
export interface Endorsements {
  /** Without URLs there is nothing to check. A cache hit does no I/O and no public-key work. */
  checkOwn(own: OwnClaims): Promise<Check[]>;
  /** `signer` says who must have signed. Without it, the signer need only agree with the peer's own claims. */
  checkPeer(
    result: VerifyResult,
    signer?: EndorsementPolicy,
    supplied?: SuppliedEndorsement,
    at?: Date,
  ): Promise<Endorsed>;
  /** For a peer that no policy pins. Its signer must be the one that is set, or have the owner in `ownBuildInfo`. */
  checkUnpinned(result: VerifyResult, ownBuildInfo: unknown): Promise<Endorsed>;
}

/** Who may have signed, beyond agreeing with what the machine says of its own build. */
interface Trusted {
  policy?: EndorsementPolicy;
  /** When the signature's age is judged. Defaults to now. */
  at?: Date;
  checkSigner?(candidate: SigstoreIdentity): void;
}

const NONE: Check = { name: 'endorsement', status: 'skipped', detail: 'no endorsement is named' };

function signerOverrideOf({ signerUri, signerUriRegex }: SigstoreOptions, log: Log): string | RegExp | undefined {
  if (signerUri && signerUriRegex) log.warn({}, 'both a signer URI and a pattern are set; only the URI is used');
  if (signerUri || !signerUriRegex) return signerUri;
  try {
    return new RegExp(`^(?:${new RegExp(signerUriRegex).source})$`);
  } catch (cause) {
    throw new UsageError(`the signer's URI pattern is invalid: ${messageOf(cause)}`, { cause });
  }
}

/** Throws a `UsageError` for bad options. Nothing is fetched until the first check. */
export function createEndorsements(options: EndorsementOptions = {}): Endorsements {
  const { sigstore = {}, log = silentLog } = options;
  const store = createStore(options);
  const signerOverride = signerOverrideOf(sigstore || {}, log);

  function judge(
    { golden, signers }: Endorsement,
    shown: Shown,
    buildInfo: unknown,
    { policy, checkSigner }: Trusted = {},
  ): Check[] {
    function expected(candidate: SigstoreIdentity): SigstoreIdentity {
      if (policy) checkWorkflow(candidate, policy);
      checkSigner?.(candidate);
      checkBuildInfo(candidate, buildInfo, { signerOverride, statedOnly: policy !== undefined });
      return candidate;
    }
    const signer = signers && acceptAny(signers, expected)[0];
    const quoted = shown.measured.some(({ pcrs }) => pcrs);
    const sections = matchEndorsement(golden, shown).map((name) => (name === 'tpm' && !quoted ? 'unsigned tpm' : name));
    return [
      signer
        ? {
            name: 'endorsement-signature',
            status: 'passed',
            detail: `signed in a run of ${signer.build.BuildConfigURI}`,
          }
        : { name: 'endorsement-signature', status: 'skipped', detail: 'Sigstore is turned off' },
      { name: 'endorsement', status: 'passed', detail: `${sections.join(' and ')} values are the endorsed ones` },
    ];
  }

  async function checkPeer(result: VerifyResult, trusted: Trusted, supplied?: SuppliedEndorsement): Promise<Endorsed> {
    const { data = {}, measured, simulated } = result;
    const { policy: signer } = trusted;
    if (signer && !sigstore) {
      throw new VerificationError('policy-violation', 'the policy names a signer, but Sigstore is turned off');
    }
    const urls = supplied ? [] : parseUrls(data.endorsements ?? []);
    if (!supplied && urls.length === 0) {
      if (!signer && (simulated || !sigstore)) return { checks: [NONE] };
      throw new VerificationError('policy-violation', 'an endorsement is required, but the evidence names none');
    }
    const ageOf = (endorsement: Endorsement): Endorsed =>
      checkAge(endorsement, signer, trusted.at?.getTime() ?? Date.now());
    const endorsement = await (supplied
      ? store.open(supplied.document, supplied.bundle)
      : store.load(urls, 'peer', (kept) => attempt(() => ageOf(kept)) !== undefined));
    const checks = judge(endorsement, { measured, tpm: data.tpm }, data.build_info, trusted);
    const identity: Check = signer
      ? { name: 'endorsement-signer', status: 'passed', detail: `${signer.workflow} in ${signer.repository}` }
      : { name: 'endorsement-signer', status: 'skipped', detail: 'no policy names a repository and workflow' };
    const { checks: age, until } = ageOf(endorsement);
    const pins = signer && pinsOf(endorsement.golden, measured);
    return { checks: [...checks, identity, ...age], until, pins, copy: endorsement.copy };
  }

  return {
    async checkOwn(own) {
      if (own.urls.length === 0) return [NONE];
      return judge(await store.load(parseUrls(own.urls), 'own'), own, own.buildInfo);
    },
    checkPeer: (result, policy, supplied, at) => checkPeer(result, { policy, at }, supplied),
    checkUnpinned: (result, ownBuildInfo) =>
      checkPeer(result, signerOverride ? {} : { checkSigner: (candidate) => checkOwner(candidate, ownBuildInfo) }),
  };
}
