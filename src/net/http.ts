/** The one outbound HTTP client: every request has a deadline and a size cap. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Dispatcher } from 'undici';
import { readCapped } from '../util/capped.ts';
import { backOff, DeadlineError, unlessAborted, withDeadline } from '../util/deadline.ts';
import { messageOf } from '../util/errors.ts';
import { hasLogin } from '../util/url.ts';
import { type AgentOptions, basicLogin, makeAgent, USER_AGENT } from './agent.ts';

export interface FetchOptions extends AgentOptions {
  method?: 'GET' | 'POST';
  headers?: Record<string, string>;
  body?: string | Uint8Array;
  /** For the whole exchange, with redirects and retries. Default 10 s. */
  timeoutMs?: number;
  headersTimeoutMs?: number;
  /** Default 1 MiB. */
  maxBytes?: number;
  /** Further tries after a network failure, a 429 or a 5xx, as far as the deadline allows. Default 0. */
  retries?: number;
  /** How long to wait after a 429 or a 5xx. The default is its `Retry-After`; `undefined` means a short back-off. */
  pauseAfter?: (reply: Reply) => number | undefined;
  /** Default 0: a redirect is returned as it is. Only GET is redirected, and never from HTTPS to HTTP. */
  maxRedirects?: number;
  /** Sees the URL and each redirect's target before it is contacted, and throws to refuse it. */
  checkUrl?: (url: URL) => void | Promise<void>;
  signal?: AbortSignal;
}

export interface Reply {
  status: number;
  /** Lower-case names; repeated headers are joined with commas. */
  headers: Record<string, string>;
  body: Buffer;
  /** The URLs that were redirected to, in order. */
  redirects: string[];
  /** The server's certificate, as DER. */
  certificate: Buffer | undefined;
}

export class FetchError extends Error {
  override readonly name: string = 'FetchError';
  readonly code: 'timeout' | 'too-large' | 'redirect' | 'network';

  constructor(code: FetchError['code'], url: URL, problem: string, cause?: unknown) {
    // The query and credentials of a URL may be secret.
    super(`${url.protocol}//${url.host}${url.pathname}: ${problem}`, { cause });
    this.code = code;
  }
}

const REDIRECTS = new Set([301, 302, 303, 307, 308]);

/** A `Retry-After` value, in seconds or as a date, in milliseconds from now. */
export function retryAfterMs(value: string | undefined): number | undefined {
  if (!value) return undefined;
  const wait = /^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now();
  return Number.isNaN(wait) ? undefined : Math.max(0, wait);
}

/**
 * Resolves to a reply of any status, or throws a `FetchError` (or whatever `checkUrl` throws). A user and password in
 * `target` go to its origin alone, as `headers` do.
 */
export function fetchBytes(target: string | URL, options: FetchOptions = {}): Promise<Reply> {
  return fetchWith(target, options);
}

export interface HttpClient {
  fetch(target: string | URL, options?: FetchOptions): Promise<Reply>;
  close(): void;
}

/** For a service that is asked often: connections are kept open, so replies state no `certificate`. */
export function createClient(shared: Pick<FetchOptions, 'tls' | 'allowProxy'>): HttpClient {
  const agent = makeAgent(shared);
  // Each request reports it.
  agent.catch(() => {});
  return {
    fetch: (target, options) => fetchWith(target, { ...options, agent }),
    close: () => void agent.then((made) => made.close()).catch(() => {}),
  };
}

type Options = FetchOptions & { agent?: Promise<Dispatcher> };

async function fetchWith(target: string | URL, options: Options): Promise<Reply> {
  const {
    timeoutMs = 10_000,
    retries = 0,
    pauseAfter = ({ headers }) => retryAfterMs(headers['retry-after']),
  } = options;
  const [url, deadline] = [new URL(target), Date.now() + timeoutMs];
  async function tryUntilDone(signal: AbortSignal): Promise<Reply> {
    for (let tries = 1; ; tries++) {
      const outcome = await follow(url, options, signal).catch((error: unknown) => {
        if (error instanceof FetchError && error.code === 'network') return error;
        throw error;
      });
      const failed = outcome instanceof FetchError;
      if (!failed && outcome.status !== 429 && outcome.status < 500) return outcome;
      const wait = (failed ? undefined : pauseAfter(outcome)) ?? backOff(tries, 200);
      if (tries <= retries && Date.now() + wait < deadline) await sleep(wait, undefined, { signal });
      else if (failed) throw outcome;
      else return outcome;
    }
  }
  const late = 'no complete reply before the deadline';
  return withDeadline(timeoutMs, tryUntilDone, { signal: options.signal, late }).catch((error: unknown) => {
    const isOwn = error instanceof DeadlineError && !options.signal?.aborted;
    throw isOwn ? new FetchError('timeout', url, late) : error;
  });
}

async function follow(first: URL, options: Options, signal: AbortSignal): Promise<Reply> {
  const { maxRedirects = 0, method = 'GET' } = options;
  const redirects: string[] = [];
  const login = hasLogin(first) && { authorization: basicLogin(first) };
  for (let url = first; ; ) {
    await options.checkUrl?.(url);
    const headers = url.origin === first.origin ? { ...login, ...options.headers } : undefined;
    const reply = await exchange(url, { ...options, headers }, signal);
    const location = reply.headers.location;
    if (!REDIRECTS.has(reply.status) || !location || maxRedirects === 0 || method !== 'GET') {
      return { ...reply, redirects };
    }
    if (redirects.length === maxRedirects) throw new FetchError('redirect', first, `over ${maxRedirects} redirects`);
    const next = URL.canParse(location, url.href) ? new URL(location, url) : undefined;
    if (!next || (next.protocol !== 'https:' && next.protocol !== url.protocol)) {
      throw new FetchError('redirect', url, 'redirected to something other than an HTTPS URL');
    }
    url = next;
    redirects.push(url.href);
  }
}

async function exchange(url: URL, options: Options, signal: AbortSignal): Promise<Omit<Reply, 'redirects'>> {
  const { method = 'GET', body, maxBytes = 2 ** 20, headersTimeoutMs: headersTimeout } = options;
  const headers = { ...USER_AGENT, ...options.headers };
  let certificate: Buffer | undefined;
  const keepCertificate = (der: Buffer): void => {
    certificate = der;
  };
  let agent: Dispatcher | undefined;
  try {
    agent = await (options.agent ?? makeAgent(options, keepCertificate));
    signal.throwIfAborted();
    const path = url.pathname + url.search;
    const request = agent.request({ origin: url.origin, path, method, headers, body, headersTimeout, signal });
    // undici heeds the signal only once it has connected.
    const reply = await unlessAborted(request, signal);
    const bytes = await readCapped(reply.body, maxBytes);
    if (!bytes) throw new FetchError('too-large', url, `the reply is over the limit of ${maxBytes} bytes`);
    const fields = Object.entries(reply.headers).map(([name, value]) => [name, [value].flat().join(', ')]);
    return {
      status: reply.statusCode,
      headers: Object.fromEntries(fields),
      body: Buffer.from(bytes.buffer),
      certificate,
    };
  } catch (error) {
    if (error instanceof FetchError) throw error;
    signal.throwIfAborted();
    throw new FetchError('network', url, messageOf(error), error);
  } finally {
    if (!options.agent) await agent?.destroy();
  }
}
