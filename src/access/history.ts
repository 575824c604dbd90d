import { LRUCache } from 'lru-cache';
import { Buckets, type Rate } from '../util/buckets.ts';
import type { Denial } from './caller.ts';
import type { KeySet } from './jwks.ts';

const MAX_REMEMBERED = 100_000;
/** With `max`, the cache would make room for all its entries as the gate starts. */
const BOUND = { maxSize: MAX_REMEMBERED, sizeCalculation: () => 1 };
/** For this long, the same wrong credential from the same address is a repeat and not a new guess. */
const REPEAT_MS = 60_000;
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
  readonly #guesses = new Buckets();
  /** Repeats have an allowance of their own, which bounds the work that they cause and keeps nobody else out. */
  readonly #repeats = new Buckets();
  /** By address and fingerprint. One that is forgotten early counts as a guess again. */
  readonly #refused = new LRUCache<string, true>({ ...BOUND, ttl: REPEAT_MS });
  /** Fingerprints of credentials that have been accepted. */
  readonly accepted = new LRUCache<string, true>(BOUND);
  readonly #announce: ((attempt: Attempt) => void) | undefined;
  keySet: KeySet | undefined;

  constructor(announce?: (attempt: Attempt) => void) {
    this.#announce = announce;
  }

  /** The answer for a credential that is not to be examined, because its address has sent too many bad ones. */
  bar(fingerprint: string, address: string, rate: Rate): Denial | undefined {
    const retryAfterMs = this.#guesses.wait(address, rate);
    if (retryAfterMs > 0) return { denied: 'guessing', retryAfterMs };
    const spent = this.#repeats.wait(address, rate) > 0 && this.#refused.has(`${address} ${fingerprint}`);
    return spent ? { denied: 'invalid' } : undefined;
  }

  /** For an attempt seen here. The others are told if it changes anything. */
  record(attempt: Attempt): void {
    const known = this.accepted.has(attempt.fingerprint);
    if (attempt.failure ? known || attempt.failure.rate.rate > 0 : !known) this.#announce?.(attempt);
    this.learn(attempt);
  }

  learn({ fingerprint, failure }: Attempt): void {
    if (!failure) {
      this.accepted.set(fingerprint, true);
      return;
    }
    this.accepted.delete(fingerprint);
    const { address, rate } = failure;
    const attempt = `${address} ${fingerprint}`;
    if (this.#refused.has(attempt)) this.#repeats.take(address, rate);
    else {
      this.#refused.set(attempt, true);
      this.#guesses.take(address, rate, MAX_DEBT_MS);
    }
  }
}
