/** Budgets that gates share through Redis. Each window has a counter of what is spent, and a lease for each gate's holds. */
import { randomBytes } from 'node:crypto';
import { RateLimiterRedis } from 'rate-limiter-flexible';
import { type BudgetStore, WINDOW_END, type Window } from './budgets.ts';
import { storeKey } from './caller.ts';
import { LEASE_MS, type RedisLimiter } from './redis.ts';

/** Sets what one gate holds, and sums what the others do. Key: holds. Arguments: gate, tokens, milliseconds. */
const HOLD = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local holds, others = redis.call('HGETALL', KEYS[1]), 0
for at = 1, #holds, 2 do
  local tokens, expiry = string.match(holds[at + 1], '(%d+) (%d+)')
  if holds[at] == ARGV[1] or tonumber(expiry) <= now then redis.call('HDEL', KEYS[1], holds[at])
  else others = others + tonumber(tokens) end
end
if ARGV[2] ~= '0' then
  redis.call('HSET', KEYS[1], ARGV[1], ARGV[2] .. string.format(' %d', now + ARGV[3]))
  redis.call('PEXPIRE', KEYS[1], ${LEASE_MS})
end
return others`;

type Scripted = { hold(key: string, gate: string, tokens: number, ms: number): Promise<number> };

/** More than any budget, and within what Redis and Lua count exactly. */
const MAX_TOKENS = 1e13;
const MAX_AT_ONCE = 1000;

export class RedisBudgets implements BudgetStore {
  readonly #redis: RedisLimiter;
  readonly #counters: RateLimiterRedis;
  readonly #name = randomBytes(8).toString('hex');
  /** What Redis has yet to be told is spent. */
  readonly #unsent = new Map<Window, number>();
  /** When each window's hold was last renewed. */
  readonly #leases = new Map<Window, number>();

  constructor(redis: RedisLimiter) {
    this.#redis = redis;
    redis.client.defineCommand('hold', { numberOfKeys: 1, lua: HOLD });
    // The library only counts here: limits differ from caller to caller, and each call gives its own duration.
    this.#counters = new RateLimiterRedis({ points: 1, duration: 1, keyPrefix: '', storeClient: redis.client });
    const probe: Window = { key: storeKey('probe', 'minute'), period: 'minute', endsAt: 0, spent: 0, held: 1 };
    redis.alsoProbe(() => Promise.all([this.#lease(probe), this.#lease(probe), this.#count(probe, 0)]));
  }

  /** Whether Redis has yet to be told of some spending. */
  get isBehind(): boolean {
    return [...this.#unsent.values()].some((tokens) => tokens > 0);
  }

  async #lease({ key, held, endsAt }: Window): Promise<number> {
    const ms = Math.max(0, Math.min(LEASE_MS, endsAt - Date.now()));
    const client = this.#redis.client as unknown as Scripted;
    const others = await client.hold(`${key}:held`, this.#name, Math.min(Math.ceil(held), MAX_TOKENS), ms);
    if (!(others >= 0)) throw new Error('the reply is not a number');
    return others;
  }

  /** Adds to the counter, and learns what all gates have spent and when their window ends. */
  async #count(window: Window, tokens: number): Promise<void> {
    const now = Date.now();
    const options = { customDuration: Math.ceil((WINDOW_END[window.period](now) - now) / 1000) };
    const added = Math.min(Math.ceil(tokens), MAX_TOKENS);
    const { consumedPoints, msBeforeNext } = await this.#counters.penalty(`${window.key}:spent`, added, options);
    if (!Number.isFinite(consumedPoints + msBeforeNext)) throw new Error('the reply is not a number');
    // Never less and never later, so a Redis that has lost its data gives no credit.
    window.spent = Math.max(window.spent, consumedPoints);
    if (window.period !== 'month') window.endsAt = Math.min(window.endsAt, now + msBeforeNext);
  }

  /** Holds are read before the counter here, and `spend` writes them after it, so no tokens are missed in between. */
  async hold(windows: Window[]): Promise<number[]> {
    for (const window of windows) this.#leases.set(window, this.#leases.get(window) ?? Date.now());
    const ask = (window: Window): Promise<[number, unknown]> =>
      Promise.all([this.#lease(window), this.#count(window, 0)]);
    const answers = await this.#redis.share(() => Promise.all(windows.map(ask)));
    if (answers) return answers.map(([others]) => others);
    this.#redis.fallbacks++;
    for (const window of windows) if (this.#leases.has(window)) this.#leases.set(window, 0);
    return [];
  }

  async spend(window: Window, tokens: number): Promise<void> {
    const owed = tokens + (this.#unsent.get(window) ?? 0);
    this.#unsent.delete(window);
    const isOpen = window.endsAt > Date.now();
    if (isOpen && window.held > 0) this.#leases.set(window, Date.now());
    else this.#leases.delete(window);
    if (!isOpen) return;
    const told = await this.#redis.share(() => Promise.all([owed && this.#count(window, owed), this.#lease(window)]));
    if (!told) this.#unsent.set(window, owed + (this.#unsent.get(window) ?? 0));
  }

  /** Renews the holds that are due, and tells Redis what was spent while it was away. */
  async catchUp(): Promise<void> {
    const due = [...this.#leases].flatMap(([window, at]) => (Date.now() - at > LEASE_MS / 3 ? [window] : []));
    const windows = [...new Set([...due, ...(this.#redis.healthy ? this.#unsent.keys() : [])])];
    for (const window of this.#unsent.keys()) if (window.endsAt <= Date.now()) this.#unsent.delete(window);
    while (windows.length > 0) await Promise.all(windows.splice(0, MAX_AT_ONCE).map((window) => this.spend(window, 0)));
  }
}
