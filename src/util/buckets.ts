const SWEEP_MS = 10_000;

export interface Rate {
  /** Tokens a second; 0 means no limit. */
  rate: number;
  burst: number;
}

/** A burst of 0 means one second's worth. */
export function rateOf(rate: number, burst = 0): Rate {
  return { rate, burst: burst || Math.max(1, Math.ceil(rate)) };
}

/**
 * Token buckets. Each is one number, the time at which it will be full again (the generic cell rate algorithm).
 * A full bucket is the same as none, so idle entries are dropped with nothing lost.
 */
export class Buckets {
  readonly #fullAt = new Map<string, number>();
  readonly #capacity: number;
  #sweptAt = 0;

  constructor(capacity = 250_000) {
    this.#capacity = capacity;
  }

  get size(): number {
    return this.#fullAt.size;
  }

  /** Milliseconds until `id` has a token: 0 if it has one now. */
  wait(id: string, limit: Rate, now = performance.now()): number {
    return waitFor(this.#fullAt.get(id) ?? now, limit, now);
  }

  /** Returns the same as `wait`, and takes the token if that is at most `patienceMs`. */
  take(id: string, limit: Rate, patienceMs = 0, now = performance.now()): number {
    if (limit.rate === 0) return 0;
    if (now - this.#sweptAt > SWEEP_MS || this.#fullAt.size >= this.#capacity) this.#sweep(now);
    const fullAt = Math.max(this.#fullAt.get(id) ?? now, now);
    const wait = waitFor(fullAt, limit, now);
    if (wait <= patienceMs) this.#fullAt.set(id, fullAt + 1000 / limit.rate);
    return wait;
  }

  /** Puts back a token that was taken for nothing. */
  refund(id: string, { rate }: Rate): void {
    const fullAt = this.#fullAt.get(id);
    if (fullAt !== undefined && rate > 0) this.#fullAt.set(id, fullAt - 1000 / rate);
  }

  /** Leaves the bucket empty and no worse, and returns the wait for its next token. */
  empty(id: string, { rate, burst }: Rate, now = performance.now()): number {
    this.#fullAt.set(id, now + (burst * 1000) / rate);
    return 1000 / rate;
  }

  /** When too many are in use at once, the oldest tenth start afresh: memory is bounded and nobody is locked out. */
  #sweep(now: number): void {
    this.#sweptAt = now;
    for (const [id, fullAt] of this.#fullAt) if (fullAt <= now) this.#fullAt.delete(id);
    for (const id of this.#fullAt.keys()) {
      if (this.#fullAt.size <= this.#capacity * 0.9) break;
      this.#fullAt.delete(id);
    }
  }
}

function waitFor(fullAt: number, { rate, burst }: Rate, now: number): number {
  const wait = rate === 0 ? 0 : fullAt - now - ((burst - 1) * 1000) / rate;
  // Sums of fractions drift; a microsecond early is on time.
  return wait > 0.001 ? wait : 0;
}
