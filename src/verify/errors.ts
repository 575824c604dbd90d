import type { Check, VerifyResult } from './types.ts';

/** The `code` of a `VerificationError`. `collateral-unavailable` means undecided, and the others rejected. */
export type ErrorCode =
  | 'malformed'
  | 'unsupported'
  | 'bad-signature'
  | 'untrusted-root'
  | 'expired'
  | 'revoked'
  | 'tcb-rejected'
  | 'debug-enabled'
  | 'binding-mismatch'
  | 'policy-violation'
  | 'simulated'
  | 'collateral-unavailable';

/** What the caller could supply or allow, to get past a fault. */
export type Remedy =
  | 'certificate'
  | 'device-chain'
  | 'revocation'
  | 'rim'
  | 'collateral'
  | 'newer-collateral'
  | 'allow-debug'
  | 'max-vmpl';

/** One reason for a refusal, as facts that a program can put into its own words. */
export interface Fault {
  code: ErrorCode;
  /** What is wrong, without advice that names a flag. */
  cause: string;
  /** The name of the failed check in the error's `checks`. */
  check?: string;
  /** The part of the evidence that it is about, outermost first, such as `dependency 1` and `device 2`. */
  within?: string[];
  remedy?: Remedy;
  /** A value that is none of those which the caller expects. */
  difference?: { field: string; expected: string[]; found: string };
}

/**
 * Why evidence was refused. The code `collateral-unavailable` means undecided; every other code means rejected.
 *
 * @example
 * ```js
 * try {
 *   await verify(bytes);
 * } catch (error) {
 *   if (!(error instanceof VerificationError)) throw error;
 *   console.log(error.code, error.checks);
 * }
 * ```
 *
 * @throws Nothing itself: it is what the verifying and parsing functions throw.
 */
export class VerificationError extends Error {
  override readonly name: string = 'VerificationError';
  readonly code: ErrorCode;
  /** The checks that ran, failures included. */
  checks: Check[] = [];
  /** The reasons that `message` puts into words. */
  faults: Fault[];
  /** What had been learned when verification stopped. It is for display, not for trust. */
  partial?: Partial<VerifyResult>;

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
    this.faults = [{ code, cause: message }];
  }
}
