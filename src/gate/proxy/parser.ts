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

export interface ReplyParser {
  /** Both return an `Error` for a malformed reply. `finish` tells the parser that the connection has ended. */
  execute(bytes: Uint8Array): unknown;
  finish(): unknown;
  close(): void;
}

interface Native extends ReplyParser {
  initialize(type: number, resource: object, maxHeaderBytes: number, leniency: number): void;
  [event: number]: (...args: never[]) => unknown;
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

export function createReplyParser(events: ReplyEvents): ReplyParser {
  const parser = new HTTPParser();
  // A long head comes in parts. So do trailers, which are dropped.
  let parts: string[] | undefined;
  parser.initialize(HTTPParser.RESPONSE, {}, MAX_HEADER_BYTES, HTTPParser.kLenientNone);
  parser[HTTPParser.kOnMessageBegin] = () => {
    parts = undefined;
    events.begin();
  };
  parser[HTTPParser.kOnHeaders] = (headers: string[]) => {
    parts = parts?.concat(headers) ?? headers;
  };
  parser[HTTPParser.kOnHeadersComplete] = (
    _major: number,
    _minor: number,
    headers: string[] | undefined,
    _method: never,
    _url: never,
    status: number,
    _reason: string,
    _upgrade: boolean,
    keepAlive: boolean,
  ) => Number(events.head(status, headers ?? parts ?? [], keepAlive));
  parser[HTTPParser.kOnBody] = (chunk: Buffer) => events.data(chunk);
  parser[HTTPParser.kOnMessageComplete] = () => events.end();
  return parser;
}
