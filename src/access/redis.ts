/** Limits shared through Redis or Valkey, which sees ids and usage records, and nothing else of a request. */

import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { isIP } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { contextTrusting } from '../net/authorities.ts';
import { messageOf } from '../util/errors.ts';
import type { Log } from '../util/log.ts';
import { storeKey } from './caller.ts';
import { ADMITTED, type Admission, type Limiter, LocalLimiter, type Quota } from './limiter.ts';

const COMMAND_TIMEOUT_MS = 500;
/** After a failure no request waits for Redis, and it is tried this often until it works. */
const PROBE_MS = 1000;
const MAX_CAUSES_LOGGED = 8;
/** A place is held as a lease, so that the places of a gate that died come free. */
export const LEASE_MS = 60_000;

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

const bucketKey = (id: string): string => storeKey(id, 'bucket');
const leasesKey = (id: string): string => storeKey(id, 'leases');
const ignore = (): void => {};

/** Connects in the background, for ever. A command fails at once while there is no connection. */
export function connectRedis(url: string, ca: string | undefined, password?: string): Redis {
  const parsed = new URL(url);
  const { protocol, hostname } = parsed;
  if (password) parsed.password = encodeURIComponent(password);
  // ioredis sends no SNI of its own accord, and SNI cannot be an address.
  const servername = isIP(hostname.replace(/[[\]]/g, '')) ? undefined : hostname.replace(/\.$/, '');
  return new Redis(password ? parsed.href : url, {
    protocol: 2,
    // Said outright, or an environment variable could turn the check off. ioredis would also miss `REDISS:`.
    ...(protocol === 'rediss:' && {
      tls: { rejectUnauthorized: true, servername, secureContext: ca ? contextTrusting(ca) : undefined },
    }),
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
}

/** Each kind of time-out is the same outage. An unknown command is quoted with its arguments, even a password. */
function causeOf(error: unknown): string {
  const message = messageOf(error).replace(/, with args .*/s, '');
  return /timed? ?out/i.test(message) ? 'it does not answer in time' : message.slice(0, 300);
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
  readonly #closing = new AbortController();
  #working = false;
  #cause: string | undefined;
  /** The latest quota that was asked for, which decides what commands Redis must take. */
  #quota: Quota;
  readonly #probes: (() => Promise<unknown>)[] = [];
  /** Requests that were decided without Redis. */
  fallbacks = 0;

  constructor(redis: Redis, quota: Quota, log: Log) {
    redis.defineCommand('admit', { numberOfKeys: 2, lua: ADMIT });
    this.#redis = redis as Scripted;
    this.#quota = quota;
    this.#log = log;
    redis.on('error', (error) => this.#fail(causeOf(error)));
    this.#renewal = setInterval(() => {
      for (const [id, leases] of this.#leases) redis.eval(RENEW, 1, leasesKey(id), ...leases).catch(ignore);
    }, LEASE_MS / 3).unref();
  }

  /** Resolves once Redis has worked, or the reason why it does not has been logged. */
  async start(): Promise<void> {
    await once(this.#redis, 'ready', { signal: AbortSignal.timeout(2000) }).catch(ignore);
    this.#working = await this.#probe();
    if (!this.#working) this.#recover().catch(ignore);
  }

  /** From now on Redis counts as working only if it takes these commands too. */
  alsoProbe(commands: () => Promise<unknown>): void {
    this.#probes.push(commands);
  }

  get client(): Redis {
    return this.#redis;
  }

  get healthy(): boolean {
    return this.#working && this.#redis.status === 'ready';
  }

  async admit(id: string, quota: Quota): Promise<Admission> {
    const local = this.#local.admit(id, quota);
    if (local !== ADMITTED) return local;
    const lease = `${this.#name}:${this.#serial++}`;
    if (this.#working) this.#quota = quota;
    const shared = this.#working ? await this.#ask(id, quota, lease) : undefined;
    if (shared === undefined) this.fallbacks++;
    else if (shared !== ADMITTED) {
      this.#local.undo(id, quota);
      return shared;
    }
    if (quota.concurrency > 0) this.#leases.set(id, [...(this.#leases.get(id) ?? []), lease]);
    return ADMITTED;
  }

  /** Runs other commands under the same rules. It resolves to nothing, at once, during an outage. */
  async share<T>(commands: () => Promise<T>): Promise<T | undefined> {
    return this.#working ? this.#attempt(commands) : undefined;
  }

  #ask(id: string, { rate, burst, concurrency }: Quota, lease: string): Promise<Admission | undefined> {
    return this.#attempt(async () => {
      const admission = await this.#redis.admit(bucketKey(id), leasesKey(id), rate, burst, concurrency, lease);
      if (!Number.isSafeInteger(admission)) throw new Error('the reply is not a number');
      return admission;
    });
  }

  async #attempt<T>(commands: () => Promise<T>): Promise<T | undefined> {
    try {
      return await commands();
    } catch (error) {
      // Without a connection a command says only that, and the connection's own error says why.
      const telling = this.#redis.status === 'ready' || (error as Error).name === 'ReplyError';
      this.#fail(telling ? causeOf(error) : undefined);
      return undefined;
    }
  }

  /** Runs the commands that a request would, since a replica or a narrow ACL accepts a connection and refuses those. */
  async #probe(): Promise<boolean> {
    const concurrency = this.#quota.concurrency && 1e9;
    const rate = concurrency && !this.#quota.rate ? 0 : 1e6;
    if ((await this.#ask('probe', { rate, burst: 1e9, concurrency }, this.#name)) === undefined) return false;
    if (concurrency) await this.#redis.zrem(leasesKey('probe'), this.#name).catch(ignore);
    if ((await this.#attempt(() => Promise.all(this.#probes.map((probe) => probe())))) === undefined) return false;
    this.#cause = undefined;
    return true;
  }

  #fail(cause: string | undefined): void {
    this.#cause = cause ?? this.#cause;
    if (!this.#working) return;
    this.#working = false;
    // By then an attempt to reconnect has found the cause.
    sleep(PROBE_MS, undefined, { signal: this.#closing.signal })
      .then(() => this.#recover())
      .catch(ignore);
  }

  /** Logs each cause of an outage once, until it is over. */
  async #recover(): Promise<void> {
    const logged = new Set<string>();
    for (; ; await sleep(PROBE_MS, undefined, { signal: this.#closing.signal })) {
      const error = this.#cause ?? 'there is no connection';
      if (!logged.has(error) && logged.size < MAX_CAUSES_LOGGED) {
        logged.add(error);
        this.#log.warn({ error }, 'redis failed: limits are local until it is back');
      }
      if (await this.#probe()) break;
    }
    this.#working = true;
    this.#log.info({}, 'redis is back: limits are shared again');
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
    this.#closing.abort();
  }
}
