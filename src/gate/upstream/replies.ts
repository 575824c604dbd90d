/** What the gate does with its upstream's replies and failures. */
import { dropCorsHeaders } from '../../access/cors.ts';
import type { Config } from '../../config/schema.ts';
import type { Replies } from '../../http/forward/forwarding.ts';
import { removeHeader, valueIn } from '../../http/forward/headers.ts';
import type { Target } from '../../http/forward/upstream.ts';
import { RECEIPT_HEADER } from '../../protocol/receipts.ts';
import type { Log } from '../../util/log.ts';
import { isLoopback } from '../../util/url.ts';

const ABSOLUTE = /^(https?:)?\/\/([^/?#\\@]+)([/?#].*)?$/is;
const LOOPBACK = ['localhost', '127.0.0.1', '[::1]', '0.0.0.0'];
/** Clients read such a reply decompressed, which is not what the gate would have hashed. */
const COMPRESSED = new Error('The upstream compressed its reply unasked, so it can have no receipt.');

/** What the upstream may call itself: the `Host` that it is sent, or the address that it listens on. */
function ownHosts({ url, host }: Target): string[] {
  const aliases = isLoopback(url.hostname) && url.port ? LOOPBACK.map((name) => `${name}:${url.port}`) : [];
  return [host.toLowerCase(), url.host, ...aliases];
}

/** Only the scheme and the host are replaced, so that the rest keeps its bytes. */
function towardsGate(location: string, own: string[], asked: string | undefined): string {
  const [, scheme = '', written = '', rest = ''] = ABSOLUTE.exec(location) ?? [];
  const host = written.toLowerCase();
  const names = [host, host.replace(scheme.toLowerCase() === 'https:' ? /:443$/ : /:80$/, '')];
  if (!names.some((name) => own.includes(name) || name === asked?.toLowerCase())) return location;
  // Without the dot, a path that begins with two slashes would name a host.
  return asked ? `https://${asked}${rest}` : `/.${rest.startsWith('/') ? '' : '/'}${rest}`;
}

export function gateReplies(target: Target, timeouts: Config['upstream'], log: Log): Replies {
  const own = ownHosts(target);
  return {
    timeouts,
    adapt(exchange, _, headers) {
      dropCorsHeaders(headers);
      removeHeader(headers, RECEIPT_HEADER);
      const isCompressed =
        exchange.editor && (valueIn(headers, 'content-encoding') ?? 'identity').toLowerCase() !== 'identity';
      if (isCompressed) throw COMPRESSED;
      for (let at = 0; at < headers.length; at += 2) {
        if (headers[at] !== 'location' && headers[at] !== 'content-location') continue;
        headers[at + 1] = towardsGate(headers[at + 1] as string, own, exchange.host);
      }
    },
    failed(exchange, refusal, error) {
      const cause = error === COMPRESSED ? COMPRESSED.message : undefined;
      log.warn({ request_id: exchange.id, error: cause ?? error }, 'the upstream failed');
      exchange.refuse(refusal, { cause });
    },
  };
}
