/**
 * Node's own strict llhttp parser, as `node:http` uses it for replies. Node ships this module without documenting it,
 * so all use of it is here, and its shape is checked as the gate starts.
 */
import { createRequire } from 'node:module';

export interface ReplyEvents {
  begin(): void;
  /** `headers` has names and values in turn. Returns whether the reply has no body, whatever it declares. */
  head(status: number, headers: string[], keepAlive: boolean): boolean;
  data(chunk: Buffer): void;
  end(): void;
}

interface Native {
  initialize(type: number, resource: object, maxHeaderBytes: number, leniency: number): void;
  /** Both return an `Error` for a malformed reply. `finish` tells the parser that the connection has ended. */
  execute(bytes: Uint8Array): unknown;
  finish(): unknown;
  close(): void;
}

const CONSTANTS = [
  'RESPONSE',
  'kLenientNone',
  'kOnMessageBegin',
  'kOnHeaders',
  'kOnHeadersComplete',
  'kOnBody',
  'kOnMessageComplete',
] as const;
const MAX_HEADER_BYTES = 2 ** 16;

const HTTPParser: (new () => Native) & Record<(typeof CONSTANTS)[number], number> = createRequire(import.meta.url)(
  'node:_http_common',
).HTTPParser;
if (!CONSTANTS.every((name) => typeof HTTPParser?.[name] === 'number')) {
  throw new Error(`the HTTP parser of Node ${process.versions.node} is not supported; use Node 20, 22 or 24`);
}

/** The callbacks are methods, which all parsers share: a closure for each would be a cache miss for each event. */
export class ReplyParser extends HTTPParser {
  readonly #events: ReplyEvents;
  /** A long head comes in parts. So do trailers, which are dropped. */
  #parts: string[] | undefined = undefined;

  constructor(events: ReplyEvents) {
    super();
    this.#events = events;
    this.initialize(HTTPParser.RESPONSE, {}, MAX_HEADER_BYTES, HTTPParser.kLenientNone);
  }

  [HTTPParser.kOnMessageBegin](): void {
    this.#parts = undefined;
    this.#events.begin();
  }

  [HTTPParser.kOnHeaders](headers: string[]): void {
    this.#parts = this.#parts?.concat(headers) ?? headers;
  }

  [HTTPParser.kOnHeadersComplete](
    _major: number,
    _minor: number,
    headers: string[] | undefined,
    _method: never,
    _url: never,
    status: number,
    _reason: string,
    _upgrade: boolean,
    keepAlive: boolean,
  ): number {
    return Number(this.#events.head(status, headers ?? this.#parts ?? [], keepAlive));
  }

  [HTTPParser.kOnBody](chunk: Buffer): void {
    this.#events.data(chunk);
  }

  [HTTPParser.kOnMessageComplete](): void {
    this.#events.end();
  }
}
