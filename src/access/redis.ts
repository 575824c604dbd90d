/** Limits shared through Redis or Valkey, which sees key ids and nothing else of a request. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Redis } from 'ioredis';
import { messageOf } from '../util/errors.ts';
import type { Log } from '../util/log.ts';
import { callerId } from './caller.ts';
import { ADMITTED, type Admission, type Limiter, LocalLimiter, type Quota } from './limiter.ts';

const COMMAND_TIMEOUT_MS = 500;
/** After a failure, requests stop waiting for Redis for this long. */
const REST_MS = 1000;
/** A place is held as a lease, so that the places of a gate that died come free. */
const LEASE_MS = 60_000;

/** The arithmetic of `LocalLimiter`, on Redis's clock. Keys: bucket, leases. Arguments: rate, burst, concurrency, lease. */
const ADMIT = `
local time = redis.call('TIME')
local now = time[1] * 1000 + time[2] / 1000
local rate, burst, concurrency = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
if concurrency > 0 then
  redis.call('ZREMRANGEBYSCORE', KEYS[2], '-inf', now)
  if redis.call('ZCARD', KEYS[2]) >= concurrency then return -1 end
end
if rate > 0 then
  local fullAt = math.max(tonumber(redis.call('GET', KEYS[1])) or now, now)
  local wait = fullAt - now - (burst - 1) * 1000 / rate
  if wait > 1000 / rate + 1 then
    wait = 1000 / rate
    redis.call('SET', KEYS[1], string.format('%.3f', now + burst * wait), 'PX', string.format('%d', burst * wait + 1))
    return math.ceil(wait)
  end
  if wait > 0.5 then return math.ceil(wait) end
  fullAt = fullAt + 1000 / rate
  redis.call('SET', KEYS[1], string.format('%.3f', fullAt), 'PX', string.format('%d', fullAt - now + 1))
end
if concurrency > 0 then
  redis.call('ZADD', KEYS[2], now + ${LEASE_MS}, ARGV[4])
  redis.call('PEXPIRE', KEYS[2], ${LEASE_MS})
end
return 0`;

const RENEW = `
local expiry = redis.call('TIME')[1] * 1000 + ${LEASE_MS}
for _, lease in ipairs(ARGV) do redis.call('ZADD', KEYS[1], expiry, lease) end
redis.call('PEXPIRE', KEYS[1], ${LEASE_MS})`;

type Scripted = Redis & { admit(...args: (string | number)[]): Promise<number> };

/** A caller with no key is limited by address, and Redis is given an id in its place. */
const nameOf = (id: string): string => (/[.:]/.test(id) ? callerId('address', id) : id);
const bucketKey = (id: string): string => `teegate:1:{${nameOf(id)}}:bucket`;
const leasesKey = (id: string): string => `teegate:1:{${nameOf(id)}}:leases`;
const ignore = (): void => {};

/** Connects in the background, for ever. A command fails at once while there is no connection. */
export async function connectRedis(url: string): Promise<Redis> {
  const redis = new Redis(url, {
    protocol: 2,
    // Said outright, or an environment variable could turn the check off. ioredis would also miss `REDISS:`.
    ...(new URL(url).protocol === 'rediss:' && { tls: { rejectUnauthorized: true } }),
    enableOfflineQueue: false,
    enableAutoPipelining: true,
    autoResendUnfulfilledCommands: false,
    maxRetriesPerRequest: 0,
    commandTimeout: COMMAND_TIMEOUT_MS,
    connectTimeout: 2000,
    // A silent connection would be kept, and its unanswered commands with it, for as long as TCP allows.
    socketTimeout: 2000,
    // After a failover the name leads to the new primary, but the open connection to the old.
    reconnectOnError: ({ message }) => message.startsWith('READONLY'),
    disconnectTimeout: 100,
    retryStrategy: (attempt) => Math.min(attempt * 100, 2000),
  });
  redis.on('error', ignore);
  await once(redis, 'ready', { signal: AbortSignal.timeout(2000) }).catch(ignore);
  return redis;
}

/** Every request must pass the local limit too, so an outage, or a Redis that lies, leaves that one in force. */
export class RedisLimiter implements Limiter {
  readonly #redis: Scripted;
  readonly #log: Log;
  readonly #local = new LocalLimiter();
  readonly #leases = new Map<string, string[]>();
  readonly #name = randomBytes(8).toString('hex');
  readonly #renewal: NodeJS.Timeout;
  #serial = 0;
  #restUntil = 0;
  #failing = false;
  /** Requests that were decided without Redis. */
  fallbacks = 0;

  constructor(redis: Redis, log: Log) {
    redis.defineCommand('admit', { numberOfKeys: 2, lua: ADMIT });
    this.#redis = redis as Scripted;
    this.#log = log;
    this.#renewal = setInterval(() => {
      for (const [id, leases] of this.#leases) redis.eval(RENEW, 1, leasesKey(id), ...leases).catch(ignore);
    }, LEASE_MS / 3).unref();
  }

  get healthy(): boolean {
    return this.#redis.status === 'ready' && performance.now() >= this.#restUntil;
  }

  async admit(id: string, quota: Quota): Promise<Admission> {
    const local = this.#local.admit(id, quota);
    if (local !== ADMITTED) return local;
    const lease = `${this.#name}:${this.#serial++}`;
    const shared = await this.#ask(id, quota, lease);
    if (shared === undefined) this.fallbacks++;
    else if (shared !== ADMITTED) {
      this.#local.undo(id, quota);
      return shared;
    }
    if (quota.concurrency > 0) this.#leases.set(id, [...(this.#leases.get(id) ?? []), lease]);
    return ADMITTED;
  }

  async #ask(id: string, { rate, burst, concurrency }: Quota, lease: string): Promise<Admission | undefined> {
    if (performance.now() < this.#restUntil) return undefined;
    try {
      const admission = await this.#redis.admit(bucketKey(id), leasesKey(id), rate, burst, concurrency, lease);
      if (!Number.isSafeInteger(admission)) throw new Error('the reply is not a number');
      if (this.#failing) this.#log.info({}, 'redis is back: limits are shared again');
      this.#failing = false;
      return admission;
    } catch (error) {
      if (!this.#failing)
        this.#log.warn({ error: messageOf(error) }, 'redis failed: limits are local until it is back');
      this.#failing = true;
      this.#restUntil = performance.now() + REST_MS;
      return undefined;
    }
  }

  release(id: string): void {
    this.#local.release(id);
    const leases = this.#leases.get(id);
    const lease = leases?.pop();
    if (leases?.length === 0) this.#leases.delete(id);
    if (lease) this.#redis.zrem(leasesKey(id), lease).catch(ignore);
  }

  close(): void {
    clearInterval(this.#renewal);
  }
}
