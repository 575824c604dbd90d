/** How outbound connections are made: TLS settings, name resolution and proxies. */
import { isIP, type LookupFunction } from 'node:net';
import { unescape as unescapeUrl } from 'node:querystring';
import { type ConnectionOptions, checkServerIdentity, type PeerCertificate } from 'node:tls';
import type { Dispatcher } from 'undici';
import { UsageError } from '../util/errors.ts';
import { contextTrusting } from './authorities.ts';

/** AWS WAF's common rules and Cloudflare refuse a request without one. */
export const USER_AGENT = { 'user-agent': 'teegate' };

/** A URL's user and password, as the header value of RFC 7617. */
export function basicLogin({ username, password }: URL): string {
  return `Basic ${Buffer.from(unescapeUrl(`${username}:${password}`)).toString('base64')}`;
}

/** A `/`, `?` or `#` in a password ends the URL's host early, so a part of the password would be dialled and shown. */
export function checkProxyLogin(text = ''): void {
  if (!/\/\/[^/?#\\]*[/?#\\].*@/s.test(text)) return;
  throw new UsageError("the user and password in a proxy's URL must be percent-encoded, as in %2F for /");
}

export interface AgentOptions {
  connectTimeoutMs?: number;
  /** Replaces the system's resolver: only the addresses that it returns are connected to. */
  resolve?: (hostname: string) => Promise<string[]>;
  tls?: Pick<ConnectionOptions, 'ca' | 'cert' | 'key' | 'minVersion'>;
  socketPath?: string;
  /** Honour `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY`. A proxy resolves names itself. */
  allowProxy?: boolean;
}

/**
 * Most commands make no request, and are a third quicker without undici. A server calls this as it starts, because Node
 * never tries a failed import again, even if it lacked only a free descriptor.
 */
export function loadUndici(): Promise<typeof import('./undici.ts')> {
  return import('./undici.ts');
}

/** `onCertificate` is given each server's certificate, as DER. */
export async function makeAgent(options: AgentOptions, onCertificate?: (der: Buffer) => void): Promise<Dispatcher> {
  const { Agent, EnvHttpProxyAgent } = await loadUndici();
  const { resolve, socketPath, connectTimeoutMs = 10_000 } = options;
  const { ca, ...others } = options.tls ?? {};
  const connect = {
    ...(typeof ca === 'string' && Object.keys(others).length === 0
      ? { secureContext: contextTrusting(ca) }
      : options.tls),
    ...(resolve && { lookup: asLookup(resolve) }),
    // Said outright, or an environment variable could turn the check off.
    rejectUnauthorized: true,
    socketPath,
    timeout: connectTimeoutMs,
    // A resumed session shows no certificate and skips the identity check.
    maxCachedSessions: 0,
    checkServerIdentity(hostname: string, peer: PeerCertificate): Error | undefined {
      onCertificate?.(peer.raw);
      return checkServerIdentity(hostname, peer);
    },
  };
  if (!options.allowProxy || socketPath) return new Agent({ connect });
  const { https_proxy, HTTPS_PROXY, http_proxy, HTTP_PROXY } = process.env;
  for (const text of [https_proxy ?? HTTPS_PROXY, http_proxy ?? HTTP_PROXY]) checkProxyLogin(text);
  try {
    const proxyTls = { rejectUnauthorized: true };
    return new EnvHttpProxyAgent({ connect, requestTls: connect, proxyTls, headers: { ...USER_AGENT } });
  } catch {
    // The cause is left out, since it can quote the proxy's password.
    throw new Error('HTTP_PROXY and HTTPS_PROXY must be whole URLs, such as http://proxy.example:3128');
  }
}

export function asLookup(resolve: (hostname: string) => Promise<string[]>): LookupFunction {
  return (hostname, { all }, done) => {
    resolve(hostname).then(
      (found) => {
        const addresses = found.map((address) => ({ address, family: isIP(address) }));
        const [first] = addresses;
        if (!first) done(new Error(`${hostname} has no address`), '');
        else if (all) done(null, addresses);
        else done(null, first.address, first.family);
      },
      (error) => done(error, ''),
    );
  };
}
