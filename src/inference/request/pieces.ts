/** A body in the pieces in which it came. Joining them would double its memory, and hold up every other caller. */
import type { Work } from '../../util/turns.ts';

/** How much of a body is looked at in one step of work. */
export const WINDOW_BYTES = 2 ** 15;
/** A new buffer for each window would cost more than reading it. */
const SCRATCH = Buffer.allocUnsafeSlow(WINDOW_BYTES);

/** A range of a body, and what takes its place. */
export type Edit = [start: number, end: number, replacement: string | Buffer];

export class Pieces {
  readonly #pieces: Buffer[];
  readonly #starts: number[] = [];
  readonly length: number = 0;

  constructor(pieces: Buffer[]) {
    this.#pieces = pieces;
    for (const piece of pieces) {
      this.#starts.push(this.length);
      this.length += piece.length;
    }
  }

  /** The index of the piece that holds the byte at `offset`. */
  #locate(offset: number): number {
    let low = 0;
    for (let high = this.#starts.length - 1; low < high; ) {
      const middle = (low + high + 1) >> 1;
      if ((this.#starts[middle] as number) <= offset) low = middle;
      else high = middle - 1;
    }
    return low;
  }

  /** Adds views of a range to `views`. */
  #collect(from: number, to: number, views: Buffer[]): Buffer[] {
    for (let index = this.#locate(from); from < to && index < this.#pieces.length; index++) {
      const piece = this.#pieces[index] as Buffer;
      const start = this.#starts[index] as number;
      const isWhole = from === start && to >= start + piece.length;
      if (piece.length > 0) views.push(isWhole ? piece : piece.subarray(from - start, to - start));
      from = start + piece.length;
    }
    return views;
  }

  /** At most one window of a range. The result is good only until the next call, on any body. */
  window(from: number, to: number = this.length): Buffer {
    const views = this.#collect(from, Math.min(to, from + WINDOW_BYTES, this.length), []);
    if (views.length === 1) return views[0] as Buffer;
    let size = 0;
    for (const view of views) {
      SCRATCH.set(view, size);
      size += view.length;
    }
    return SCRATCH.subarray(0, size);
  }

  /** At most one window of a range, with one character for each byte. */
  text(from: number, to?: number): string {
    return this.window(from, to).toString('latin1');
  }

  /** Where a short Latin-1 `text` first stands within a range, or -1. */
  *indexOf(text: string, from: number, to: number = this.length): Work<number> {
    for (let at = from; at + text.length <= to; at += WINDOW_BYTES - text.length + 1) {
      const found = this.window(at, to).indexOf(text, 0, 'latin1');
      if (found !== -1) return at + found;
      yield;
    }
    return -1;
  }

  /** Every byte outside the edits is kept, so a number keeps all its digits. An edit within another is void. */
  *edited(edits: Edit[]): Work<Buffer[]> {
    const views: Buffer[] = [];
    let at = 0;
    for (const [start, end, replacement] of edits.sort((a, b) => a[0] - b[0] || a[1] - b[1])) {
      if (start < at) continue;
      if (at > 0) yield;
      this.#collect(at, start, views);
      if (replacement.length > 0) views.push(Buffer.from(replacement));
      at = end;
    }
    return this.#collect(at, this.length, views);
  }
}
