import type { Reply } from '../net/http.ts';
import { UsageError } from '../util/errors.ts';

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

export type Get = (url: string) => Promise<Reply>;

/** Long enough to sit out KDS's ten-second throttle twice. */
const DEADLINE_MS = 30_000;
const MAX_PAUSE_MS = 3_600_000;

export function createGet(allowProxy: boolean | undefined): Get {
  return async (url) => {
    const { fetchBytes, retryAfterMs } = await import('../net/http.ts');
    const reply = await fetchBytes(url, { timeoutMs: DEADLINE_MS, retries: 2, allowProxy });
    if (reply.status === 200) return reply;
    const pause = Math.min(retryAfterMs(reply.headers['retry-after']) ?? 0, MAX_PAUSE_MS);
    throw new ServiceError(new URL(url), reply.status, pause);
  };
}

/** A base URL without its final slash, and without the API's own path, which people often include. */
export function baseUrl(url: string, apiPath: RegExp): string {
  const parsed = URL.canParse(url) ? new URL(url) : undefined;
  if (!parsed || !/^https?:$/.test(parsed.protocol)) throw new UsageError(`"${url}" is not an HTTP or HTTPS URL`);
  return (parsed.origin + parsed.pathname).replace(/\/+$/, '').replace(apiPath, '');
}
