/** Puts the replies of one connection together from what llhttp finds. */
import { unknownRelease } from '../../util/errors.ts';
import { createState, freeState, type ParseListener, parse } from './llhttp.ts';

export interface ReplyEvents {
  begin(): void;
  /** `headers` has names and values in turn. Returns whether the reply has no body, whatever it declares. */
  head(status: number, headers: string[], keepAlive: boolean): boolean;
  data(chunk: Buffer): void;
  end(): void;
}

/** For a head, and again for trailers. */
export const MAX_HEADER_BYTES = 2 ** 16;
/** Between two pieces of a body. It bounds what llhttp skips in silence, such as chunk extensions. */
const MAX_FRAMING_BYTES = 2 ** 18;

const CR = 0x0d;
const TWO_CRS = Buffer.of(CR, CR);

/** Where a CR first follows another, or -1. */
function repeatedCr(bytes: Uint8Array, afterCr: boolean): number {
  if (afterCr && bytes[0] === CR) return 0;
  const at = Buffer.prototype.indexOf.call(bytes, TWO_CRS);
  return at < 0 ? -1 : at + 1;
}

/** Not `trimEnd`, which would also take the byte 0xa0 from a value in UTF-8. */
function withoutTrailingSpace(value: string): string {
  let end = value.length;
  while (value[end - 1] === ' ' || value[end - 1] === '\t') end--;
  return value.slice(0, end);
}

export class ReplyParser implements ParseListener {
  readonly #events: ReplyEvents;
  #state: number | undefined = createState();
  /** Absent once the head is over, since trailers are dropped. */
  #headers: string[] | undefined = undefined;
  #headerBytes = 0;
  #framingBytes = 0;
  #inBody = false;
  /** Whether the last read ended in a head, on a CR. */
  #afterCr = false;

  constructor(events: ReplyEvents) {
    this.#events = events;
  }

  /** Returns the code of an error, if the reply is malformed. */
  execute(bytes: Uint8Array): string | undefined {
    // llhttp 9.3 lets CR CR end a status line, which RFC 9112, section 2.2, does not.
    const cut = this.#inBody ? -1 : repeatedCr(bytes, this.#afterCr);
    if (cut < 0) return this.#parse(bytes);
    return this.#parse(bytes.subarray(0, cut)) ?? (this.#inBody ? this.#parse(bytes.subarray(cut)) : 'HPE_LF_EXPECTED');
  }

  #parse(bytes: Uint8Array): string | undefined {
    if (this.#state === undefined) return 'PARSER_CLOSED';
    this.#framingBytes += bytes.length;
    try {
      const error = parse(this.#state, this, bytes);
      this.#afterCr = this.#headers !== undefined && bytes.at(-1) === CR;
      if (error) return this.#headerBytes > MAX_HEADER_BYTES ? 'HPE_HEADER_OVERFLOW' : error;
      return this.#framingBytes > MAX_FRAMING_BYTES ? 'TOO_MUCH_FRAMING' : undefined;
    } catch (error) {
      // The rest of this read is lost, so nothing after it can be believed.
      this.close();
      throw error;
    }
  }

  /** The connection has ended, and with it a body that has no declared length. */
  finish(): void {
    if (this.#state !== undefined) parse(this.#state, this);
  }

  close(): void {
    if (this.#state !== undefined) freeState(this.#state);
    this.#state = undefined;
  }

  onBegin(): void {
    this.#headers = [];
    this.#headerBytes = 0;
    this.#events.begin();
  }

  onText(kind: 'reason' | 'name' | 'value', text: string): boolean {
    const headers = this.#headers;
    this.#headerBytes += text.length;
    if (headers && kind !== 'reason') {
      const expected = headers.length % 2 === 0 ? 'name' : 'value';
      if (kind === expected) headers.push(text);
      else headers[headers.length - 1] += text;
    }
    return this.#headerBytes <= MAX_HEADER_BYTES;
  }

  onHead(status: number, keepAlive: boolean): ReturnType<ParseListener['onHead']> {
    const headers = this.#headers ?? [];
    this.#headers = undefined;
    this.#headerBytes = 0;
    this.#inBody = true;
    if (status >= 200) this.#framingBytes = 0;
    let reusable = keepAlive;
    for (let at = 1; at < headers.length; at += 2) {
      const value = headers[at] as string;
      const trimmed = withoutTrailingSpace(value);
      // llhttp 9.3 does not know `close` or `chunked` before a tab.
      const name = value.includes('\t', trimmed.length) && headers[at - 1]?.toLowerCase();
      if (name === 'connection') reusable = false;
      if (name === 'transfer-encoding') return 'refuse';
      headers[at] = trimmed;
    }
    return this.#events.head(status, headers, reusable) ? 'no body' : 'read body';
  }

  onBody(chunk: Buffer): void {
    this.#framingBytes = 0;
    this.#events.data(chunk);
  }

  onEnd(): void {
    this.#inBody = false;
    this.#events.end();
  }
}

/** Lists what a parser reports of a whole reply. */
function eventsOf(reply: string, Parser = ReplyParser): string {
  const seen: unknown[] = [];
  const parser = new Parser({
    begin: () => {},
    head(...head) {
      seen.push(...head);
      return false;
    },
    data: (chunk) => seen.push(String(chunk)),
    end: () => seen.push('end'),
  });
  parser.execute(Buffer.from(reply));
  parser.finish();
  parser.close();
  return seen.join();
}

/** An override in package.json could bring another undici, whose build differs. That must stop the gate as it starts. */
export function checkBuild(Parser = ReplyParser): void {
  if (eventsOf('HTTP/1.1 200\r\na:\r\n\r\nb', Parser) !== '200,a,,false,b,end') {
    throw new Error(unknownRelease('undici', 'an HTTP parser'));
  }
}
