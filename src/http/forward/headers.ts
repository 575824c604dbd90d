/** Which headers any proxy passes on, in each direction. */

import { formatOf, type StreamFormat } from '../../protocol/streams.ts';
import type { Exchange, HeaderList } from '../accept/exchange.ts';

const HOP_BY_HOP = [
  'connection',
  'keep-alive',
  'proxy-connection',
  'proxy-authenticate',
  'proxy-authorization',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
  'http2-settings',
];
/** Whoever forwards a request answers for these, or writes them anew. */
export const NOT_FORWARDED = new Set([...HOP_BY_HOP, 'host', 'expect', 'origin', 'content-length']);
const NOT_OUTWARD = new Set([...HOP_BY_HOP, 'x-request-id']);

/** The further hop-by-hop headers that a `Connection` header names. */
export function namedIn(connection: string | undefined): string[] | undefined {
  if (connection === undefined || connection === 'keep-alive') return undefined;
  return connection.split(',').map((name) => name.trim().toLowerCase());
}

/** `withheld` are dropped from this request alone. */
export type HeaderFilter = (exchange: Exchange, withheld?: string[]) => HeaderList;

/** A client's headers as they are, for a server that makes its own decisions about them. */
export function endToEndHeaders(host: string): HeaderFilter {
  return ({ headers }) => {
    const hopByHop = namedIn(headers.connection);
    const kept = Object.entries(headers).filter(([name]) => !NOT_FORWARDED.has(name) && !hopByHop?.includes(name));
    return ['host', host, ...kept.flatMap(([name, value]) => [name, String(value)])];
  };
}

export interface OutwardHead {
  list: HeaderList;
  /** The body's declared length, or -1. It is not in `list`. */
  length: number;
  /** Of a body that is a stream of events, and can be read as it is. */
  format: StreamFormat | undefined;
}

/** The last value of this name. */
export function valueIn(headers: HeaderList, name: string): string | undefined {
  return headers.findLast((_, at) => at % 2 === 1 && headers[at - 1] === name);
}

export function removeHeader(headers: HeaderList, name: string): void {
  for (let at = headers.length - 2; at >= 0; at -= 2) if (headers[at] === name) headers.splice(at, 2);
}

/** `raw` has names in lower case. */
export function outwardHeaders(raw: HeaderList): OutwardHead {
  let list: HeaderList = [];
  let length = -1;
  let type = '';
  let encoded = false;
  let hopByHop: string[] | undefined;
  for (let at = 0; at < raw.length; at += 2) {
    const name = raw[at] as string;
    const value = raw[at + 1] as string;
    if (name === 'content-length') length = Number(value);
    else if (name === 'connection') hopByHop = hopByHop?.concat(namedIn(value) ?? []) ?? namedIn(value);
    else if (!NOT_OUTWARD.has(name)) list.push(name, value);
    if (name === 'content-type') type = value;
    else if (name === 'content-encoding') encoded = value.toLowerCase() !== 'identity';
  }
  if (hopByHop) list = list.filter((_, at, all) => !hopByHop.includes(all[at - (at % 2)] as string));
  return { list, length, format: encoded ? undefined : formatOf(type, length) };
}
