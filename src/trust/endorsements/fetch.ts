/** Fetches one file from several hosts, which must all agree. */
import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { FetchError, fetchBytes } from '../../net/http.ts';
import { within } from '../../util/deadline.ts';
import { messageOf, UsageError } from '../../util/errors.ts';
import { withoutSecrets } from '../../util/url.ts';
import { VerificationError } from '../../verify/errors.ts';
import { createValidatingResolver, type DnssecOptions } from '../dnssec/index.ts';
import { MAX_ENDORSEMENT_BYTES } from './document.ts';
import { hostOf, isPublicAddress, parseAllowedHost } from './hosts.ts';

export interface FetcherOptions {
  /** Exact host names. If any are given, no other host is contacted; a listed one may be private. */
  allowedDomains?: string[];
  dnssec?: false | DnssecOptions;
  /** For the document and its bundle together, with retries. Default 10 s. */
  timeoutMs?: number;
  /** PEM certificates that replace Node's built-in roots. */
  ca?: string;
  allowProxy?: boolean;
  /** For replies without `Cache-Control`. Default 1 h. */
  defaultTtlMs?: number;
}

/** Who chose a URL: the operator, or the peer that is being checked. */
export type Origin = 'own' | 'peer';

export interface Fetched {
  bytes: Buffer;
  ttlMs: number;
}

const MAX_TTL_MS = 24 * 3600_000;

/** How long a reply may be kept (RFC 9111), up to a day. */
export function cacheLifetime(headers: Record<string, string>, defaultTtlMs: number): number {
  const directives = (headers['cache-control'] ?? '').split(',').map((part) => part.trim().toLowerCase());
  if (directives.includes('no-store') || directives.includes('no-cache')) return 0;
  const maxAge = directives.map((part) => /^max-age="?(\d+)"?$/.exec(part)?.[1]).find(Boolean);
  const age = /^\d{1,10}$/.test(headers.age ?? '') ? Number(headers.age) : 0;
  const lifetime = maxAge === undefined ? defaultTtlMs : (Number(maxAge) - age) * 1000;
  return Math.max(0, Math.min(lifetime, MAX_TTL_MS));
}

function unavailable(problem: string, cause?: unknown): VerificationError {
  return new VerificationError('collateral-unavailable', `cannot fetch the endorsement: ${problem}`, { cause });
}

async function systemResolve(host: string, deadline: number): Promise<string[]> {
  try {
    return (await within(deadline - Date.now(), lookup(host, { all: true }))).map(({ address }) => address);
  } catch (error) {
    throw unavailable(`cannot resolve ${host}: ${messageOf(error)}`, error);
  }
}

export function createFetcher(options: FetcherOptions): (urls: URL[], origin: Origin) => Promise<Fetched> {
  const { dnssec, ca, timeoutMs = 10_000, defaultTtlMs = 3600_000 } = options;
  const allowed = new Set(options.allowedDomains?.map(parseAllowedHost));
  const { HTTPS_PROXY, https_proxy, HTTP_PROXY, http_proxy } = process.env;
  const proxied = Boolean(options.allowProxy && (HTTPS_PROXY || https_proxy || HTTP_PROXY || http_proxy));
  if (dnssec && proxied) throw new UsageError('DNSSEC cannot be used through a proxy, which resolves names itself');
  const resolve = dnssec ? createValidatingResolver(dnssec) : systemResolve;

  /** The addresses that may be connected to. */
  async function admit(host: string, origin: Origin, deadline: number): Promise<string[]> {
    const refuse = (why: string): Error => new VerificationError('policy-violation', `endorsement host ${host} ${why}`);
    if (allowed.size > 0 && !allowed.has(host)) throw refuse('is not among the allowed hosts');
    const guarded = origin === 'peer' && !allowed.has(host);
    if (proxied && guarded) throw refuse('must be among the allowed hosts, since a proxy hides its address');
    if (proxied) return [];
    const addresses = isIP(host) ? [host] : await resolve(host, deadline);
    if (guarded && !addresses.every(isPublicAddress)) {
      throw refuse('has a loopback or private address; add it to the allowed hosts if that is intended');
    }
    return addresses;
  }

  async function fetchOne(url: URL, origin: Origin): Promise<Fetched> {
    const deadline = Date.now() + timeoutMs;
    let addresses: string[] = [];
    const reply = await fetchBytes(url, {
      timeoutMs,
      connectTimeoutMs: 8000,
      headersTimeoutMs: 5000,
      maxBytes: MAX_ENDORSEMENT_BYTES,
      maxRedirects: 5,
      retries: 2,
      tls: { ca, minVersion: 'TLSv1.2' },
      allowProxy: proxied,
      // Each hop connects to the very addresses that were checked, so DNS cannot change its answer in between.
      async checkUrl(hop) {
        addresses = await admit(hostOf(hop), origin, deadline);
      },
      resolve: proxied ? undefined : async () => addresses,
    }).catch((error: unknown) => {
      if (!(error instanceof FetchError)) throw error;
      if (error.code === 'too-large' || error.code === 'redirect')
        throw new VerificationError('malformed', error.message);
      throw unavailable(error.message, error);
    });
    if (reply.status !== 200) throw unavailable(`${withoutSecrets(url)} answered ${reply.status}`);
    return { bytes: reply.body, ttlMs: cacheLifetime(reply.headers, defaultTtlMs) };
  }

  return async (urls, origin) => {
    const copies = await Promise.all(urls.map((url) => fetchOne(url, origin)));
    const { bytes } = copies[0] as Fetched;
    if (copies.some((copy) => !copy.bytes.equals(bytes))) {
      throw new VerificationError('policy-violation', `the copies at ${urls.map(withoutSecrets).join(' and ')} differ`);
    }
    return { bytes, ttlMs: Math.min(...copies.map(({ ttlMs }) => ttlMs)) };
  };
}
