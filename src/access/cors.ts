import { asksForWebSocket, type Exchange, type HeaderList } from '../http/accept/exchange.ts';

const EXPOSED = 'retry-after, www-authenticate, x-request-id, ehbp-response-nonce';
const TOKEN_LIST = /^[\w!#$%&'*+.^`|~, -]{1,2048}$/;
const VARIES: HeaderList = ['vary', 'origin'];

export const ANY_ORIGIN: HeaderList = ['access-control-allow-origin', '*', 'access-control-expose-headers', EXPOSED];

/** Answers a preflight, whose origin has been allowed. What may be asked is decided when it is asked. */
export function answerPreflight(exchange: Exchange): undefined {
  const headers = ['access-control-max-age', '7200'];
  for (const [asked, allowed] of [
    ['method', 'methods'],
    ['headers', 'headers'],
  ]) {
    const value = String(exchange.headers[`access-control-request-${asked}`] ?? '');
    if (TOKEN_LIST.test(value)) headers.push(`access-control-allow-${allowed}`, value);
  }
  exchange.reply(204, headers, '');
}

/** Lets a page read these headers of a reply that has yet to be made. */
export function expose(exchange: Exchange, names: string): void {
  exchange.addedHeaders = exchange.addedHeaders?.map((text) => (text.startsWith(EXPOSED) ? `${text}, ${names}` : text));
}

/** Adds headers to such a reply, and lets a page read them. */
export function addHeaders(exchange: Exchange, headers: HeaderList): void {
  expose(exchange, headers.filter((_, at) => at % 2 === 0).join(', '));
  exchange.addedHeaders = [...(exchange.addedHeaders ?? []), ...headers];
}

function isForeignWebSocket({ headers, host }: Exchange): boolean {
  return asksForWebSocket(headers) && !(host && headers.origin === `https://${host.toLowerCase()}`);
}

/** Lets the listed origins read the reply. It answers a preflight itself, since browsers send no key with one. */
export function applyCors(exchange: Exchange, origins: string[]): void {
  const { origin, 'access-control-request-method': method } = exchange.headers;
  const allowed = origin !== undefined && (origins.includes(origin) || origins.includes('*'));
  if (allowed)
    exchange.addedHeaders = [
      'access-control-allow-origin',
      origin,
      'access-control-expose-headers',
      EXPOSED,
      ...VARIES,
    ];
  else if (origins.length > 0) exchange.addedHeaders = VARIES;
  if (origin === undefined) return;

  const preflight = exchange.method === 'OPTIONS' && method !== undefined;
  if (preflight && allowed) answerPreflight(exchange);
  // A browser lets any page open a WebSocket, so the list must be enforced here.
  else if (!allowed && (preflight || (origins.length > 0 && isForeignWebSocket(exchange))))
    exchange.refuse('origin_not_allowed');
}

/** `applyCors` decides who may read a reply. The upstream may only add to the headers that such a reader sees. */
export function dropCorsHeaders(headers: HeaderList): void {
  for (let at = headers.length - 2; at >= 0; at -= 2) {
    const name = headers[at] as string;
    if (name.startsWith('access-control-') && name !== 'access-control-expose-headers') headers.splice(at, 2);
  }
}
