/**
 * Our own copy of the vendor's revocation data for one dependency. What a dependency staples stays valid for days,
 * so its host could hide a revocation for that long by cutting it off from the vendor.
 */
import type { CollateralSource } from '../collateral/index.ts';
import { messageOf } from '../util/errors.ts';
import type { Log } from '../util/log.ts';
import type { EvidenceEntry, VerifyOptions } from '../verify/types.ts';

type Supplied = Pick<VerifyOptions, 'certs' | 'collateral'>;

export interface VendorCopy {
  current(): Supplied;
  /** Starts a refresh for this verified evidence, unless one began lately. Nobody waits for it. */
  refresh(evidence: EvidenceEntry[]): void;
}

/** The source's cache decides when the vendor is asked again; this spares a busy gate the look-up and the warnings. */
const PAUSE_MS = 5 * 60_000;

export function followVendor(source: CollateralSource, log: Log): VendorCopy {
  let supplied: Supplied = {};
  let startedAt = 0;
  return {
    current: () => supplied,
    refresh(evidence) {
      if (Math.abs(Date.now() - startedAt) < PAUSE_MS) return;
      startedAt = Date.now();
      source.staple(evidence).then(
        ({ certs, intel }) => {
          supplied = { certs: certs?.map((text) => Buffer.from(text, 'base64')), collateral: intel };
        },
        (error) => log.warn({ error: messageOf(error) }, "cannot refresh a dependency's revocation data"),
      );
    },
  };
}
