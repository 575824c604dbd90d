import type { OnlineOptions } from '../collateral/index.ts';
import type { JsonObject } from '../util/object.ts';
import type { ErrorCode } from '../verify/errors.ts';
import type { WithOnePolicy } from '../verify/policy/several.ts';
import type { Check, VerifyResult } from '../verify/types.ts';
import type { Keyring } from './openpubkey/keys.ts';
import type { Notes } from './record.ts';

/** Whose records to accept. A record whose signer nothing here pins is refused. */
export interface WitnessPolicy {
  keyring: Keyring;
  /** Values of `job_workflow_ref`. */
  workflowRefs: string[];
  /** Values of `job_workflow_sha`; none means any. */
  workflowShas: string[];
  /** The repository whose run called the workflow. */
  repository?: string;
  allowSelfHosted?: boolean;
  /** Accept a signer of a kind for which nothing is pinned. */
  anySigner?: boolean;
  /** The policy for hardware evidence. */
  evidence: WithOnePolicy<OnlineOptions>;
  verifyEvidence(bytes: Uint8Array, options: OnlineOptions): Promise<VerifyResult>;
}

export interface Verdict {
  verified: boolean;
  checks: Check[];
  error?: { code: ErrorCode; message: string };
}

/** Who a proof says signed. It is to be trusted only in a verified result. */
export interface Signatory {
  signer: 'github' | 'tee';
  /** The workflow's reference, or the launch digest. */
  identity?: string;
  pinned: boolean;
  simulated: boolean;
}

/** The payload's signed fields that depend on the signer, and the means to sign one payload. */
export interface SigningSession {
  time: number;
  commitSha: string;
  /** Resolves to the record's members that hold the proof. */
  sign(payloadDigest: Buffer, notes: Notes): Promise<JsonObject>;
}

export interface RecordSigner {
  /** Accepts this signer's own records, and those that the user pinned. */
  trust: WitnessPolicy;
  begin(): Promise<SigningSession>;
  close(): Promise<void>;
}
