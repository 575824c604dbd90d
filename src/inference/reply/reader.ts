/** Counts a reply as it passes, and takes out of a stream what only the gate asked for. */
import { formatOf } from '../../protocol/streams.ts';
import type { Counter, Counts } from '../apis/types.ts';
import { BYTES_PER_TOKEN } from '../demand.ts';
import { isLateError } from '../servers/index.ts';
import { NativeCounts } from './native.ts';
import { type CountMembers, Scanner, type Span } from './scanner.ts';

/** The most of one line that waits for its end. A longer one is still counted, but passes unedited. */
const MAX_WAITING_BYTES = 2 ** 20;
/** For a reply whose text cannot be told from the rest, such as audio. */
const OPAQUE_BYTES_PER_TOKEN = 320;
/** How a stream names an error outside its data. */
const ERROR_LINE = /e(vent: ?error\s|rror:)/y;
const NOTHING = Buffer.alloc(0);

export interface ReplyCounts extends Counts {
  /** The output, judged by the events and the text that passed. */
  seenOutput: number;
  /** Of a reply that is an error, whatever its status: whether that came before the model wrote, or after. */
  failure?: 'early' | 'late';
}

/** `line` starts at `offset` in the text that the spans point into. */
function without(line: string, offset: number, spans: Span[], names: (keyof CountMembers)[]): string {
  let rest = line;
  for (let index = spans.length - 1; index >= 0; index--) {
    const [name, start, end] = spans[index] as Span;
    if (!names.includes(name)) continue;
    const [from, to] = [start - offset, end - offset];
    if (rest[from] === ',') rest = rest.slice(0, from) + rest.slice(to);
    else rest = rest.slice(0, from + 1) + rest.slice(rest[to] === ',' ? to + 1 : to);
  }
  return rest;
}

export class ReplyReader {
  /** Whether the bytes that come out may differ from those that went in. */
  readonly edits: boolean;
  readonly isStream: boolean;
  readonly #counter: Counter;
  readonly #isJson: boolean;
  readonly #bytesPerToken: number;
  /** The object in progress. One that was made in advance would have left the CPU's cache by its token. */
  #scanner: Scanner | undefined = undefined;
  /** What the line in progress is, once its first byte has come. */
  #line: 'data' | 'blank' | 'other' | undefined = undefined;
  #waiting = '';
  /** Whether the last event was removed, so that the blank line after it goes too. */
  #removed = false;
  #events = 0;
  #textBytes = 0;
  readonly #native: NativeCounts;
  #failure: ReplyCounts['failure'];

  /** `contentType` is absent for a body that is compressed. */
  constructor(counter: Counter, contentType = '') {
    this.#counter = counter;
    this.#native = new NativeCounts(counter.samples ?? 1);
    this.isStream = formatOf(contentType, -1) !== undefined;
    this.#isJson = /^application\/json/i.test(contentType);
    this.#bytesPerToken = /^(text\/|application\/((x-)?nd)?json)/i.test(contentType)
      ? BYTES_PER_TOKEN
      : OPAQUE_BYTES_PER_TOKEN;
    this.edits = this.isStream && counter.hides !== undefined;
  }

  /** Whether an event with the model's text has passed. */
  get hasText(): boolean {
    return this.#events > 0;
  }

  get sawError(): boolean {
    return this.#failure !== undefined;
  }

  /** Returns what is to be passed on. Only the unfinished last line of a stream that is edited waits. */
  read(chunk: Buffer): Buffer {
    if (!this.isStream && !this.#isJson) {
      this.#textBytes += chunk.length;
      return chunk;
    }
    const text = chunk.toString('latin1');
    if (!this.isStream) this.#readWhole(text);
    else if (!this.edits) this.#lines(text);
    else {
      const waiting = this.#waiting;
      const isLong = this.#line !== undefined || waiting.length + text.length > MAX_WAITING_BYTES;
      const passesWhole = text.endsWith('\n') || (isLong && !text.includes('\n'));
      const cut = passesWhole ? text.length : text.lastIndexOf('\n') + 1;
      this.#waiting = cut > 0 ? text.slice(cut) : waiting + text;
      const kept = cut > 0 ? this.#lines(waiting + text.slice(0, cut)) : '';
      if (kept !== text) return Buffer.from(kept, 'latin1');
    }
    return chunk;
  }

  /** The reply is one object, or a list of them. */
  #readWhole(text: string): void {
    for (let at = 0; at < text.length; ) {
      const object = this.#scanner ?? new Scanner();
      at = object.feed(text, at, text.length);
      this.#scanner = object.complete ? undefined : object;
      if (!object.complete) return;
      this.#textBytes += object.textBytes;
      this.#take(object, true);
    }
  }

  #take(event: Scanner, isWholeReply: boolean): void {
    const { error, type } = event.members;
    if (error !== undefined && isLateError(error)) {
      this.#failure = 'late';
      this.#textBytes += event.errorBytes;
    } else if (type === '"error"' || error?.[0] === '{' || error?.[0] === '"') this.#failure ??= 'early';
    this.#native.take(event.members, isWholeReply);
    this.#counter.take(event, isWholeReply);
  }

  /** Returns the last bytes to pass on. */
  end(): Buffer {
    const waiting = this.#waiting;
    this.#waiting = '';
    return waiting ? Buffer.from(this.#lines(waiting), 'latin1') : NOTHING;
  }

  /** Returns the text as the caller is to see it. */
  #lines(text: string): string {
    let kept = '';
    let keptTo = 0;
    for (let start = 0, end = 0; start < text.length; start = end) {
      end = text.indexOf('\n', start) + 1 || text.length;
      const edited = this.#readLine(text, start, end);
      if (text.charCodeAt(end - 1) === 0x0a) this.#line = undefined;
      if (edited === undefined) continue;
      kept += text.slice(keptTo, start) + edited;
      keptTo = end;
    }
    return keptTo === 0 ? text : kept + text.slice(keptTo);
  }

  /** Reads a line or a part of one, and returns what replaces it, if anything does. */
  #readLine(text: string, start: number, end: number): string | undefined {
    const isFresh = this.#line === undefined && !this.#scanner?.isOpen;
    // An event's `data:`, a line of NDJSON, or either behind a byte-order mark.
    const first = text[start] as string;
    this.#line ??= 'd{\xef'.includes(first) ? 'data' : first === '\n' || first === '\r' ? 'blank' : 'other';
    if (this.#line === 'other') {
      ERROR_LINE.lastIndex = start;
      if (isFresh && ERROR_LINE.test(text)) this.#failure ??= 'early';
      return undefined;
    }
    if (this.#line === 'blank') {
      this.#scanner = undefined;
      const removed = this.#removed;
      this.#removed = false;
      return removed ? '' : undefined;
    }
    const event = this.#scanner ?? new Scanner();
    event.feed(text, start, end);
    this.#scanner = event.complete ? undefined : event;
    if (!event.complete) return undefined;
    // Responses repeats its text in the events that close each part.
    if (event.textBytes > 0 && (event.members.type?.includes('delta') ?? true)) {
      this.#events++;
      // SGLang's own API repeats all the text so far.
      if (event.members.completion_tokens === undefined) this.#textBytes += event.textBytes;
    }
    this.#take(event, false);
    const hidden = isFresh ? this.#counter.hides?.(event) : undefined;
    this.#removed = hidden === 'event';
    if (hidden === 'event') return '';
    return hidden?.length ? without(text.slice(start, end), start, event.spans, hidden) : undefined;
  }

  /** What the reply has told so far. */
  result(): ReplyCounts {
    const usual = this.#counter.counts();
    const { input, output, cached, whole } = usual.whole ? usual : (this.#native.counts() ?? usual);
    const bytes = this.#textBytes + (this.#scanner?.textBytes ?? 0);
    const seenOutput = Math.max(this.#events, Math.ceil(bytes / this.#bytesPerToken));
    // An error that cuts an answer short is charged like a hang-up.
    const failure = this.#failure === 'early' && (seenOutput > 0 || output) ? undefined : this.#failure;
    return { input, output, cached, whole: whole && !failure, seenOutput, failure };
  }
}
