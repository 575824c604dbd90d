import { LRUCache } from 'lru-cache';
import { Buckets, type Rate } from './buckets.ts';
import type { KeySet } from './jwks.ts';

const MAX_ACCEPTED = 100_000;
/** Guesses sent together all pass before the first has failed. The address then owes for them, up to this long. */
const MAX_DEBT_MS = 600_000;

/** What became of a credential. It is plain data, so that workers can tell each other. */
export interface Attempt {
  fingerprint: string;
  /** Absent if it was accepted. */
  failure?: { address: string; rate: Rate };
}

/** What outlives a reload, so that one neither forgives a guesser nor forgets a customer. */
export class CredentialHistory {
  readonly failures = new Buckets();
  /** Fingerprints of credentials that have been accepted. */
  readonly accepted = new LRUCache<string, true>({ max: MAX_ACCEPTED });
  readonly #announce: ((attempt: Attempt) => void) | undefined;
  keySet: KeySet | undefined;

  constructor(announce?: (attempt: Attempt) => void) {
    this.#announce = announce;
  }

  /** For an attempt seen here. The others are told if it changes anything. */
  record(attempt: Attempt): void {
    const known = this.accepted.has(attempt.fingerprint);
    if (attempt.failure ? known || attempt.failure.rate.rate > 0 : !known) this.#announce?.(attempt);
    this.learn(attempt);
  }

  learn({ fingerprint, failure }: Attempt): void {
    if (!failure) this.accepted.set(fingerprint, true);
    else {
      this.accepted.delete(fingerprint);
      this.failures.take(failure.address, failure.rate, MAX_DEBT_MS);
    }
  }
}
