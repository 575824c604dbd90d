/** Lets an upload flow for a slice of each turn. One turn could otherwise bring a few hundred thousand chunks. */
import type { Readable } from 'node:stream';
import { createSlicer } from '../util/turns.ts';

export class Valve {
  readonly #source: Readable;
  readonly #nextTurn = createSlicer();
  #isOpen = true;
  #isResting = false;

  constructor(source: Readable) {
    this.#source = source;
  }

  /** For when the reader has room. What has waited comes as one chunk, however many it was. */
  open(): void {
    this.#isOpen = true;
    if (!this.#isResting && this.#source.isPaused()) this.#source.read();
    if (!this.#isResting && this.#isOpen) this.#source.resume();
  }

  /** For after each chunk. */
  passed(hasRoom: boolean): void {
    this.#isOpen = hasRoom;
    const turn = this.#isResting ? undefined : this.#nextTurn();
    if (turn || !hasRoom) this.#source.pause();
    if (!turn) return;
    this.#isResting = true;
    void turn.then(() => {
      this.#isResting = false;
      if (this.#isOpen) this.open();
    });
  }
}

/** Reads and drops the rest of an upload. */
export function discard(source: Readable): void {
  const valve = new Valve(source);
  // Node would drop an upload that nobody has begun to read by itself, all in one turn.
  source.on('data', () => valve.passed(true)).read(0);
  valve.open();
}
