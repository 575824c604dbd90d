/** Whether a replica has been failing. One that fails fast always has the fewest open requests, and would get them all. */
import { backOff } from '../../../util/deadline.ts';

const FAILURES = 3;
const FIRST_PAUSE_MS = 5000;
const MAX_PAUSE_MS = 30_000;

/** 501 answers a request for what the server was never meant to do. */
export const isFailure = (status: number): boolean => status === 429 || (status >= 500 && status !== 501);

export class Standing {
  /** Since its last success. */
  #failures = 0;
  #pauses = 0;
  /** Who met all of those failures, if one caller did. A caller can provoke them, so they then count for no other. */
  #witness: string | undefined;
  #pausedUntil = 0;

  isLeftOutFor(caller: string): boolean {
    return this.#pauses > 0 && performance.now() < this.#pausedUntil && (this.#witness ?? caller) === caller;
  }

  /** A reply that ends during a pause began before it, and proves nothing. */
  succeeded(): void {
    if (this.#failures > 0 && performance.now() >= this.#pausedUntil) this.#failures = this.#pauses = 0;
  }

  /** Returns the length of the pause that begins, if one does. */
  failed(caller: string, mayPause: boolean): number | undefined {
    this.#witness = this.#failures === 0 || this.#witness === caller ? caller : undefined;
    if (++this.#failures < FAILURES || !mayPause || performance.now() < this.#pausedUntil) return undefined;
    const pauseMs = backOff(++this.#pauses, FIRST_PAUSE_MS, MAX_PAUSE_MS);
    this.#pausedUntil = performance.now() + pauseMs;
    return pauseMs;
  }
}
