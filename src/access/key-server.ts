/** An external service that is asked about each key and path. */
import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { createClient, type HttpClient, retryAfterMs } from '../net/http.ts';
import { messageOf } from '../util/errors.ts';
import type { Log } from '../util/log.ts';
import { callerId, type Decision, type Denial } from './caller.ts';
import { type Claims, findBadClaim, planOf } from './claims.ts';
import { ADMITTED, LocalLimiter } from './limiter.ts';

const MAX_CACHED = 50_000;
/** Look-ups under way: in all, for all keys that have never been accepted, and for each key that has. */
const MAX_LOOKUPS = 2048;
const MAX_FOR_STRANGERS = 512;
const MAX_FOR_ONE_KEY = 128;
/** A refusal is remembered only briefly, so that a key works soon after it is paid for. */
const REFUSAL_TTL_MS = 1000;
const REFUSALS: Record<number, Denial['denied']> = {
  401: 'invalid',
  402: 'unpaid',
  403: 'forbidden',
  429: 'throttled',
};

export interface KeyServerOptions {
  url: string;
  headers: Record<string, string>;
  ca?: string;
  timeoutMs: number;
  cacheTtlMs: number;
  allowProxy: boolean;
  log: Log;
}

/** A body that is not meant as a JSON object, such as `OK`, has no claims. One that is must be readable. */
function claimsIn(body: Uint8Array): Claims {
  const text = Buffer.from(body).toString().trim();
  try {
    return text.startsWith('{') ? JSON.parse(text) : {};
  } catch {
    // The parser's message would quote the text, which may repeat the key.
    throw new Error('its answer is not valid JSON');
  }
}

function callerFrom(key: string, claims: Claims): Decision {
  const { exp = Number.POSITIVE_INFINITY } = claims;
  const bad = typeof exp === 'number' ? findBadClaim(claims) : { name: 'exp', expected: 'a time in Unix seconds' };
  if (bad) throw new Error(`"${bad.name}" in its answer must be ${bad.expected}`);
  const expiresAt = Number(exp) * 1000;
  // Not `expired`, which is remembered for good: the key server may yet renew the key.
  return Date.now() < expiresAt ? { ...planOf(claims), id: callerId('opaque', key), expiresAt } : { denied: 'invalid' };
}

export class KeyServer {
  readonly #options: KeyServerOptions;
  readonly #client: HttpClient;
  readonly #answers = new LRUCache<string, Decision>({
    maxSize: MAX_CACHED,
    // A long list of models or paths counts as several answers.
    sizeCalculation: (decision) => 1 + (JSON.stringify(decision).length >> 10),
    ttlResolution: 0,
  });
  readonly #lookups = new Map<string, Promise<Decision>>();
  readonly #shares = new LocalLimiter();
  #loggedAt = Number.NEGATIVE_INFINITY;

  constructor(options: KeyServerOptions) {
    this.#options = options;
    this.#client = createClient({ tls: { ca: options.ca }, allowProxy: options.allowProxy });
  }

  decide(key: string, path: string, acceptedBefore: boolean): Decision | Promise<Decision> {
    // A digest, so that an entry's size does not depend on what a caller sends.
    const question = createHash('sha256').update(`${key}\n${path}`).digest('base64');
    const known = this.#answers.get(question) ?? this.#lookups.get(question);
    if (known) return known;
    const share = acceptedBefore ? key : '';
    const quota = { rate: 0, burst: 0, concurrency: acceptedBefore ? MAX_FOR_ONE_KEY : MAX_FOR_STRANGERS };
    if (this.#lookups.size >= MAX_LOOKUPS || this.#shares.admit(share, quota) !== ADMITTED)
      return { denied: 'unavailable' };
    const lookup = this.#ask(key, path).then((decision) => {
      this.#lookups.delete(question);
      this.#shares.release(share);
      const refusal = 'denied' in decision ? decision.denied : undefined;
      const lasts = 'id' in decision ? decision.expiresAt - Date.now() : REFUSAL_TTL_MS;
      const ttl = Math.ceil(Math.min(this.#options.cacheTtlMs, lasts));
      if (ttl > 0 && refusal !== 'unavailable') this.#answers.set(question, decision, { ttl });
      return decision;
    });
    this.#lookups.set(question, lookup);
    return lookup;
  }

  async #ask(key: string, path: string): Promise<Decision> {
    const { url, timeoutMs, log } = this.#options;
    try {
      const { status, headers, body } = await this.#client.fetch(url, {
        method: 'POST',
        headers: { ...this.#options.headers, 'content-type': 'application/json' },
        body: JSON.stringify({ api_key: key, path }),
        timeoutMs,
        maxBytes: 2 ** 16,
      });
      if (status === 200) return callerFrom(key, claimsIn(body));
      const denied = REFUSALS[status];
      if (!denied) throw new Error(`it answered ${status}`);
      return { denied, retryAfterMs: retryAfterMs(headers['retry-after']) };
    } catch (error) {
      if (performance.now() - this.#loggedAt > 1000) {
        this.#loggedAt = performance.now();
        log.error({ error: messageOf(error) }, 'the key server failed');
      }
      return { denied: 'unavailable' };
    }
  }

  close(): void {
    this.#client.close();
  }
}
