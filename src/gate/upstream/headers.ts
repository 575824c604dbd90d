/** The headers that the gate sends its upstream. */
import { withoutCredential } from '../../access/key-headers.ts';
import { type HeaderFilter, NOT_FORWARDED, namedIn } from '../../http/forward/headers.ts';
import { EHBP_KEY_HEADER } from '../../tinfoil/names.ts';
import { peerOf } from '../core/state.ts';

const NOT_INWARD = new Set([
  ...NOT_FORWARDED,
  ...['proxy', EHBP_KEY_HEADER],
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

export function inwardHeaders({ host, fixed, dropped, hideKeys }: InwardRules): HeaderFilter {
  const unwanted = new Set([...dropped, ...Object.keys(fixed).map(plainName)]);
  const constant = ['host', host, 'x-forwarded-proto', 'https', ...Object.entries(fixed).flat()];

  return (exchange, withheld) => {
    const { headers, id, callerId, host: asked } = exchange;
    const peer = peerOf(exchange);
    const list = constant.slice();
    const hopByHop = namedIn(headers.connection);
    for (const name in headers) {
      const plain = plainName(name);
      if (name.startsWith(':') || unwanted.has(plain) || hopByHop?.includes(name)) continue;
      if (!mayGoInward(plain) || withheld?.includes(name)) continue;
      const value = hideKeys ? withoutCredential(name, String(headers[name]), headers) : String(headers[name]);
      if (value !== undefined) list.push(name, value);
    }
    list.push('x-forwarded-for', peer.address, 'x-request-id', id);
    if (asked !== undefined) list.push('x-forwarded-host', asked);
    if (callerId !== undefined) list.push('x-teegate-key-id', callerId);
    if (peer.clientFingerprint) list.push('x-teegate-client-cert', peer.clientFingerprint);
    return list;
  };
}
