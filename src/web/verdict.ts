/** What the page says, as data. */
import type { Fault } from '../verify/errors.ts';
import type { VerifyResult } from '../verify/types.ts';

export interface Problem {
  cause: string;
  /** The verifier's or a parser's own words, for an expert. */
  details?: string[];
  difference?: Fault['difference'];
  next?: string;
}

export interface Verdict {
  kind: 'idle' | 'busy' | 'verified' | 'partial' | 'exposed' | 'simulated' | 'rejected' | 'undecided' | 'mistake';
  title: string;
  /** The file or address that it is about. */
  subject?: string;
  /** Whether to send a prompt, or what is going on while there is no verdict. */
  answer: string;
  reason?: string;
  problems?: Problem[];
  facts?: [name: string, text: string][];
  notes?: string[];
  result?: Partial<VerifyResult>;
  faults?: Fault[];
}

export const DO_NOT_SEND = 'Do not send a prompt.';
export const DO_NOT_RELY = 'Do not rely on this receipt.';

/** Thrown where there is nothing to verify. */
export class Stop extends Error {
  readonly verdict: Verdict;

  constructor(kind: 'mistake' | 'undecided', title: string, problems: Problem[]) {
    super(title);
    this.verdict = { kind, title, answer: DO_NOT_SEND, reason: 'Nothing was verified.', problems };
  }
}

export function mistake(title: string, ...problems: Problem[]): never {
  throw new Stop('mistake', title, problems);
}
