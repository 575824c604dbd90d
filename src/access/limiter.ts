import { Buckets, type Rate } from '../util/buckets.ts';

export interface Quota extends Rate {
  /** Requests at once; 0 means no limit. */
  concurrency: number;
}

export const ADMITTED = 0;
export const TOO_MANY_AT_ONCE = -1;

/** `ADMITTED`, `TOO_MANY_AT_ONCE`, or the milliseconds until the next token. */
export type Admission = number;

export interface Limiter {
  admit(id: string, quota: Quota): Admission | Promise<Admission>;
  /** Ends a request that was admitted under a limit on concurrency. */
  release(id: string): void;
}

/** Limits kept in this process's memory. */
export class LocalLimiter implements Limiter {
  readonly #buckets = new Buckets();
  readonly #running = new Map<string, number>();

  admit(id: string, quota: Quota): Admission {
    if (quota.concurrency === 0) return this.#take(id, quota);
    const running = this.#running.get(id) ?? 0;
    if (running >= quota.concurrency) return TOO_MANY_AT_ONCE;
    const wait = this.#take(id, quota);
    if (wait === ADMITTED) this.#running.set(id, running + 1);
    return wait;
  }

  /** A wait of more than one token's time was run up under a slower rate, which no longer holds. */
  #take(id: string, quota: Quota): number {
    const wait = this.#buckets.take(id, quota);
    return wait > 1000 / quota.rate ? this.#buckets.empty(id, quota) : wait;
  }

  release(id: string): void {
    const running = this.#running.get(id) ?? 0;
    if (running > 1) this.#running.set(id, running - 1);
    else this.#running.delete(id);
  }

  /** Takes back an admission that another limit overruled. */
  undo(id: string, quota: Quota): void {
    this.#buckets.refund(id, quota);
    if (quota.concurrency > 0) this.release(id);
  }
}
