/**
 * Gives each event of a stream the same size on the wire, whatever its token. Random padding would only blur the lengths,
 * and rounding would show on which side of a step each one falls.
 *
 * The text is bytes as Latin-1. With a buffer for each batch, V8 runs full collections in place of quick ones.
 */

import type { StreamFormat } from '../../protocol/streams.ts';

const BYTE_ORDER_MARK = '\xef\xbb\xbf';
/** Holds the usual event of each known server, with room for a long token. */
const MIN_SLOT = 512;
/** A batch of this size is not made larger, so that a fast stream is not slowed. It is only rounded. */
export const FULL_BATCH = 2 ** 16;
const ROUNDING = 2 ** 12;
/** The least that a comment takes: its colon and the end of its line. */
const MIN_PADDING = 2;
const SPACES = Buffer.alloc(FULL_BATCH, ' ').toString();

/** Where the last whole line ends. A last CR may be half of a CRLF, but one that ends a blank line ends the event. */
function endOfLines(text: string): number {
  return text.endsWith('\r\r') || text.endsWith('\n\r') ? text.length : text.lastIndexOf('\n') + 1;
}

/** JSON may begin with spaces. A comment gets no blank line after it, which OpenAI's Go SDK would take for an event. */
function filler(format: StreamFormat, size: number): string {
  return format === 'sse' ? `:${SPACES.slice(0, size - MIN_PADDING)}\n` : SPACES.slice(0, size);
}

export class Padding {
  readonly #format: StreamFormat;
  /** The bytes that each event takes. */
  #slot = MIN_SLOT;
  /** An unfinished line, which no client could use yet. */
  #waiting = '';
  #sent: 'nothing' | 'whole lines' | 'part of a line' = 'nothing';

  constructor(format: StreamFormat) {
    this.#format = format;
  }

  /** Returns what is to be sent for this text. The padding comes first, so none follows a stream's last event. */
  pad(batch: string, isLast: boolean): string {
    const all = this.#waiting + batch;
    const whole = endOfLines(all);
    const cut = isLast || all.length - whole >= FULL_BATCH ? all.length : whole;
    this.#waiting = all.slice(cut);
    if (cut === 0) return '';
    const text = all.slice(0, cut);
    const at = this.#firstLine(text);
    this.#sent = cut === whole ? 'whole lines' : 'part of a line';
    const events = this.#countEvents(text, at);
    if (events === 0) return text;
    const size = this.#sizeFor(events, text.length + MIN_PADDING);
    return text.slice(0, at) + filler(this.#format, size - text.length) + text.slice(at);
  }

  #firstLine(text: string): number {
    if (this.#sent === 'part of a line') return text.indexOf('\n') + 1 || text.length;
    return this.#sent === 'nothing' && text.startsWith(BYTE_ORDER_MARK) ? BYTE_ORDER_MARK.length : 0;
  }

  /** Counts the lines that can hold a token: `data:` in an event stream, and any but a blank one in NDJSON. */
  #countEvents(text: string, from: number): number {
    let events = 0;
    for (let at = from; at < text.length; at = text.indexOf('\n', at) + 1 || text.length) {
      const first = text[at] as string;
      if (this.#format === 'sse' ? first === 'd' : first >= ' ') events++;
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
