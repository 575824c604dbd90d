import { setTimeout as sleep } from 'node:timers/promises';
import { pathOf, readPemFile, type TextFile } from '../disk/read.ts';
import type { FetchOptions, Reply } from '../net/http.ts';
import { fetchBytes, retryAfterMs } from '../net/http.ts';
import { UsageError } from '../util/errors.ts';
import { mayProxy } from '../util/url.ts';

/** A vendor's service answered, but not with what was asked for. */
export class ServiceError extends Error {
  override readonly name: string = 'ServiceError';
  readonly status: number;
  /** How long the service asked to be left alone. */
  readonly retryAfterMs: number;

  constructor(url: URL, status: number, retryAfterMs: number) {
    super(`${url.origin}${url.pathname} answered ${status}`);
    this.status = status;
    this.retryAfterMs = retryAfterMs;
  }
}

export type Get = (
  url: string,
  request?: Pick<FetchOptions, 'method' | 'headers' | 'body' | 'signal'>,
) => Promise<Reply>;

/** AMD's KDS answers 429 for about ten seconds, and sends no `Retry-After`. */
const THROTTLE_MS = 11_000;
/** Long enough to sit out that throttle twice. */
const DEADLINE_MS = 30_000;
const MAX_PAUSE_MS = 3_600_000;

async function readCa(file: TextFile): Promise<string> {
  const pem = await readPemFile(file);
  if (!pem.includes('-----BEGIN CERTIFICATE-----'))
    throw new UsageError(`${pathOf(file)}: expected certificates in PEM`);
  return pem;
}

/** For one service. While it throttles one request, new ones wait too. */
export function createGet(allowProxy: boolean | undefined, caFile: TextFile | undefined, otherCa?: string): Get {
  let throttledUntil = 0;
  return async (url, request) => {
    const ca = caFile === undefined ? otherCa : await readCa(caFile);

    function pauseAfter({ status, headers }: Reply): number | undefined {
      const asked = retryAfterMs(headers['retry-after']);
      if (asked !== undefined || status !== 429) return asked;
      throttledUntil = performance.now() + THROTTLE_MS;
      return THROTTLE_MS;
    }

    const wait = Math.max(0, throttledUntil - performance.now());
    if (wait > 0) await sleep(wait, undefined, { signal: request?.signal });
    const reply = await fetchBytes(url, {
      ...request,
      timeoutMs: DEADLINE_MS - wait,
      retries: 2,
      pauseAfter,
      tls: { ca },
      // Plain HTTP to loopback may carry NVIDIA's service key.
      allowProxy: /^https:/i.test(String(url)) ? allowProxy : mayProxy(String(url), allowProxy === true),
    });
    if (reply.status === 200) return reply;
    throw new ServiceError(new URL(url), reply.status, Math.min(pauseAfter(reply) ?? 0, MAX_PAUSE_MS));
  };
}

/** A base URL without its final slash, and without the API's own path, which people often include. */
export function baseUrl(url: string, apiPath: RegExp): string {
  const parsed = URL.canParse(url) ? new URL(url) : undefined;
  if (!parsed || !/^https?:$/.test(parsed.protocol)) throw new UsageError(`"${url}" is not an HTTP or HTTPS URL`);
  if (parsed.username || parsed.password || parsed.search) {
    throw new UsageError(
      `${parsed.origin}: a login or a query in a collateral service's URL would not be sent; remove it`,
    );
  }
  return (parsed.origin + parsed.pathname).replace(/\/+$/, '').replace(apiPath, '');
}
