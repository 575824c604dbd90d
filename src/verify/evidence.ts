/** The seam between the platforms' folders and the rest of the verifier. */

import type { Checklist } from './checklist.ts';
import type { Validity } from './core/time.ts';
import type { Evaluations } from './intel/floors.ts';
import type { Quote } from './intel/quote.ts';
import type { Item } from './nvidia/device.ts';
import type { Shortfall } from './snp/floors.ts';
import type { SnpReport } from './snp/report.ts';
import type { Check, Claims, GpuClaims, IntelCollateral, Measured, Platform, Policy } from './types.ts';
import type { Bundle } from './x509/bundle.ts';
import type { Chain, TrustedRoots } from './x509/chain.ts';

/** Field values under the names that `inspect` prints and policy rules use. Bytes are hex. */
export type EvidenceFields = Record<string, unknown>;

/** Collateral from the caller, from a service or stapled to a document. None of it is trusted. */
export interface Supplies {
  bundle: Bundle;
  intel: IntelCollateral[];
  /** NVIDIA's RIMs, as XML. */
  rims: string[];
  /** OCSP answers, as DER. */
  ocsp: Uint8Array[];
}

/** An endorsement and its Sigstore bundle, as they were published. */
export interface EndorsementCopy {
  document: Uint8Array;
  bundle: Uint8Array;
}

/** What a verification was given or has fetched, for a client that saves the evidence. */
export interface Kept {
  supplies?: Supplies;
  endorsement?: EndorsementCopy;
}

export interface VerifyContext extends Supplies {
  list: Checklist;
  at: number;
  /** For a receipt, firmware floors and `max-age` have times of their own. */
  floorsAt?: number;
  ageAt?: number;
  trust: TrustedRoots;
  skip: string[];
  policy: Policy;
  /** The caller goes on to check the policy's `endorsements`, and how far the pins then reach. */
  endorsedLater?: boolean;
  /** `tcb` is skipped only for want of collateral, which AMD's floors do not need. */
  keepsBulletins?: boolean;
  /** The fields that the policy has rules on. */
  ruled: Set<string>;
  maxVmpl: number;
  allowDebug: boolean;
  eventLog?: Uint8Array;
  /** Better collateral was asked for and could not be had, so what is stale or for another machine decides nothing. */
  outage?: boolean;
  gpuVerdicts?: GpuVerdicts;
  kept?: Kept;
}

export interface ProvenDevices {
  gpus: GpuClaims[];
  switches: GpuClaims[];
  /** When the first of their certificates or OCSP answers ends. */
  until: number;
}

/** What was found of the evidence with one digest, and for how long its certificates and collateral hold. */
export interface GpuVerdict extends Validity {
  devices: ProvenDevices;
  checks: Check[];
  simulated: boolean;
}

/** Verdicts by digest. Whoever keeps them must bound their number, and use them under one set of options only. */
export interface GpuVerdicts {
  get(digest: string): GpuVerdict | undefined;
  set(digest: string, verdict: GpuVerdict): unknown;
  delete(digest: string): unknown;
}

/** What a platform's signatures have proven. */
export interface Proven {
  claims: Claims;
  fields: EvidenceFields;
  /** Fields that the host has hidden behind zeros, with their true value if something else proves it. */
  masked?: Record<string, string | undefined>;
  measured: Measured[];
  /** The digests that went into a register, where an event log has replayed to it. */
  events?: Record<string, string[]>;
  chains: Chain[];
  /** The value that the guest chose. */
  reportData: Uint8Array;
  /** Replaces the plain comparison with `reportData`. */
  bindsReportData?(expected: Uint8Array): Promise<boolean>;
  /** The most that `reportData` can hold of a document's 64-byte digest. */
  digestBytes?: number;
  bindsInitData(expected: Uint8Array): Promise<boolean> | boolean;
  tcb?: { status: string; advisories: string[]; evaluations: Evaluations };
  /** AMD's bulletins that count at the time of verification, and whose floor the machine is below. */
  shortfalls?: Shortfall[];
  /** When the evidence was signed, if it says. */
  time?: number;
  devices?: ProvenDevices;
}

/** The part of the evidence that a CPU vendor has collateral for. */
export type CpuEvidence = { vendor: 'amd'; report: SnpReport; bundle: Bundle } | { vendor: 'intel'; quote: Quote };

/** Evidence that has been parsed and not yet verified. */
export interface Evidence {
  platform: Platform;
  cpu?: CpuEvidence;
  /** The part that NVIDIA has collateral for. */
  devices?: Item[];
  /** Unsigned bytes follow it, other than padding and certificates. */
  trailing?: boolean;
  inspect(): EvidenceFields;
  verify(context: VerifyContext): Promise<Proven>;
}
