/** Which headers cross the gate, in each direction. */
import { withoutCredential } from '../accept/credential.ts';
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
const NOT_FORWARDED = new Set([...HOP_BY_HOP, 'host', 'expect', 'origin', 'content-length']);
const NOT_INWARD = new Set([
  ...NOT_FORWARDED,
  ...['proxy', 'ehbp-encapsulated-key'],
  // What an upstream may believe about the client or the path.
  ...[
    'forwarded',
    'x-forwarded',
    'x-real-ip',
    'x-client-ip',
    'true-client-ip',
    'x-request-id',
    'x-original-url',
    'x-original-uri',
    'x-rewrite-url',
  ],
]);
const NOT_OUTWARD = new Set([...HOP_BY_HOP, 'x-request-id']);

/** The further hop-by-hop headers that a `Connection` header names. */
function namedIn(connection: string | undefined): string[] | undefined {
  if (connection === undefined || connection === 'keep-alive') return undefined;
  return connection.split(',').map((name) => name.trim().toLowerCase());
}

const OTHER_SPELLING = /[^a-z\d-]/;

/** CGI-style servers read `x_tenant` as `x-tenant`, and some read any punctuation so. */
export function plainName(name: string): string {
  return OTHER_SPELLING.test(name) ? name.toLowerCase().replace(/[^a-z\d]/g, '-') : name;
}

/** Whether a client's header of this plain name is ever forwarded. */
export function mayGoInward(plain: string): boolean {
  return !NOT_INWARD.has(plain) && !plain.startsWith('x-forwarded-') && !plain.startsWith('x-teegate-');
}

export interface InwardRules {
  host: string;
  /** Set on every request, in place of the client's. */
  fixed: Record<string, string>;
  /** Dropped besides the usual ones. */
  dropped: string[];
  /** Whether API keys are kept from the upstream. */
  hideKeys: boolean;
}

/** `withheld` are dropped from this request alone. */
export type HeaderFilter = (exchange: Exchange, withheld?: string[]) => HeaderList;

export function inwardHeaders({ host, fixed, dropped, hideKeys }: InwardRules): HeaderFilter {
  const unwanted = new Set([...dropped, ...Object.keys(fixed).map(plainName)]);
  const constant = ['host', host, 'x-forwarded-proto', 'https', ...Object.entries(fixed).flat()];

  return ({ headers, connection, id, callerId, host: asked }, withheld) => {
    const list = constant.slice();
    const hopByHop = namedIn(headers.connection);
    for (const name in headers) {
      const plain = plainName(name);
      if (name.startsWith(':') || unwanted.has(plain) || hopByHop?.includes(name)) continue;
      if (!mayGoInward(plain) || withheld?.includes(name)) continue;
      const value = hideKeys ? withoutCredential(name, String(headers[name]), headers) : String(headers[name]);
      if (value !== undefined) list.push(name, value);
    }
    list.push('x-forwarded-for', connection.peer.address, 'x-request-id', id);
    if (asked !== undefined) list.push('x-forwarded-host', asked);
    if (callerId !== undefined) list.push('x-teegate-key-id', callerId);
    if (connection.peer.clientFingerprint) list.push('x-teegate-client-cert', connection.peer.clientFingerprint);
    return list;
  };
}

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
  /** Whether the body is server-sent events that can be read as they are. */
  events: boolean;
}

/** The gate decides who may read a reply. The upstream may only add to the headers that such a reader sees. */
function goesOutward(name: string): boolean {
  return !NOT_OUTWARD.has(name) && (!name.startsWith('access-control-') || name === 'access-control-expose-headers');
}

/** `raw` has names in lower case. */
export function outwardHeaders(raw: HeaderList): OutwardHead {
  let list: HeaderList = [];
  let length = -1;
  let events = false;
  let encoded = false;
  let hopByHop: string[] | undefined;
  for (let at = 0; at < raw.length; at += 2) {
    const name = raw[at] as string;
    const value = raw[at + 1] as string;
    if (name === 'content-length') length = Number(value);
    else if (name === 'connection') hopByHop = hopByHop?.concat(namedIn(value) ?? []) ?? namedIn(value);
    else if (goesOutward(name)) list.push(name, value);
    if (name === 'content-type') events = value.toLowerCase().startsWith('text/event-stream');
    else if (name === 'content-encoding') encoded = true;
  }
  if (hopByHop) list = list.filter((_, at, all) => !hopByHop.includes(all[at - (at % 2)] as string));
  return { list, length, events: events && !encoded };
}
