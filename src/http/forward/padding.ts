/**
 * Gives each event of a stream the same size on the wire, whatever its token. Random padding would only blur the lengths,
 * and rounding would show on which side of a step each one falls.
 */

export type StreamFormat = 'sse' | 'ndjson';

const [LF, CR, SPACE, COLON] = [0x0a, 0x0d, 0x20, 0x3a];
const BYTE_ORDER_MARK = Buffer.from('\ufeff');
const NOTHING: Buffer = Buffer.alloc(0);
/** Holds the usual event of each known server, with room for a long token. */
const MIN_SLOT = 512;
/** A batch of this size is not made larger, so that a fast stream is not slowed. It is only rounded. */
export const FULL_BATCH = 2 ** 16;
const ROUNDING = 2 ** 12;
/** The least that a comment takes: its colon and the end of its line. */
const MIN_PADDING = 2;

/** Where the last whole line ends. A last CR may be half of a CRLF, but one that ends a blank line ends the event. */
function endOfLines(bytes: Buffer): number {
  const [last, before] = [bytes[bytes.length - 1], bytes[bytes.length - 2]];
  return last === LF || (last === CR && (before === CR || before === LF)) ? bytes.length : bytes.lastIndexOf(LF) + 1;
}

export class Padding {
  readonly #format: StreamFormat;
  /** The bytes that each event takes. */
  #slot = MIN_SLOT;
  /** An unfinished line, which no client could use yet. */
  #waiting = NOTHING;
  #sent: 'nothing' | 'whole lines' | 'part of a line' = 'nothing';

  constructor(format: StreamFormat) {
    this.#format = format;
  }

  /** Returns what is to be sent for these bytes. The padding comes first, so none follows a stream's last event. */
  pad(batch: Buffer, isLast: boolean): Buffer {
    const all = this.#waiting.length > 0 ? Buffer.concat([this.#waiting, batch]) : batch;
    const whole = endOfLines(all);
    const cut = isLast || all.length - whole >= FULL_BATCH ? all.length : whole;
    this.#waiting = cut < all.length ? all.subarray(cut) : NOTHING;
    if (cut === 0) return NOTHING;
    const bytes = cut < all.length ? all.subarray(0, cut) : all;
    const at = this.#firstLine(bytes);
    this.#sent = cut === whole ? 'whole lines' : 'part of a line';
    const events = this.#countEvents(bytes, at);
    if (events === 0) return bytes;

    const padded = Buffer.allocUnsafe(this.#sizeFor(events, bytes.length + MIN_PADDING));
    const end = at + padded.length - bytes.length;
    padded.set(bytes, end - at);
    if (at > 0) bytes.copy(padded, 0, 0, at);
    // JSON may begin with spaces. A comment gets no blank line after it, which OpenAI's Go SDK would take for an event.
    padded.fill(SPACE, at, end);
    if (this.#format === 'sse') [padded[at], padded[end - 1]] = [COLON, LF];
    return padded;
  }

  #firstLine(bytes: Buffer): number {
    if (this.#sent === 'part of a line') return bytes.indexOf(LF) + 1 || bytes.length;
    return this.#sent === 'nothing' && BYTE_ORDER_MARK.equals(bytes.subarray(0, 3)) ? 3 : 0;
  }

  /** Counts the lines that can hold a token: `data:` in an event stream, and any but a blank one in NDJSON. */
  #countEvents(bytes: Buffer, from: number): number {
    let events = 0;
    for (let at = from; at < bytes.length; ) {
      const first = bytes[at] as number;
      if (this.#format === 'sse' ? first === 0x64 : first > CR) events++;
      at = first === LF ? at + 1 : bytes.indexOf(LF, at) + 1 || bytes.length;
    }
    return events;
  }

  /** The slot shrinks only when it is far too large, so that events near its size do not make it swing. */
  #sizeFor(events: number, bytes: number): number {
    if (bytes > FULL_BATCH) return Math.ceil(bytes / ROUNDING) * ROUNDING;
    const each = bytes / events;
    while (each > this.#slot) this.#slot *= 2;
    while (this.#slot > MIN_SLOT && each < (this.#slot * 3) / 8) this.#slot /= 2;
    return Math.min(events * this.#slot, FULL_BATCH);
  }
}
