/** Keeps entries in Redis under this gate's name. When a gate falls silent, any other that runs takes its entries over. */
import { randomBytes } from 'node:crypto';
import { Budgets } from '../../../access/budgets.ts';
import { LEASE_MS, type RedisLimiter } from '../../../access/redis.ts';
import { RedisBudgets } from '../../../access/redis-budgets.ts';
import type { Log } from '../../../util/log.ts';
import { tryJson } from '../../../util/object.ts';
import { apply, type Entry, isEntry, type Store } from './store.ts';

/** Posting a finished record twice does no harm, so it waits less long than a request that may still be running. */
const SILENT_MS = 5000;
/** After an outage, the other gates get this many turns to show that they are alive. */
const GRACE_TURNS = 5;
const BATCH = 500;

/** Keys: open entries, finished ones. Arguments: in threes, an id, its key's number or 0 to remove it, and its JSON. */
const PUT = `
for at = 1, #ARGV, 3 do
  for place = 1, 2 do
    if tonumber(ARGV[at + 1]) == place then redis.call('HSET', KEYS[place], ARGV[at], ARGV[at + 2])
    else redis.call('HDEL', KEYS[place], ARGV[at]) end
  end
end
return 0`;

/** Says that a gate is alive, and returns 1 if it was not known. Key: gates. Argument: gate. */
const BEAT = `return redis.call('ZADD', KEYS[1], redis.call('TIME')[1] * 1000, ARGV[1])`;

/**
 * Finds a batch of a silent gate's entries, for one gate at a time. They stay until that gate has stored its own copy.
 * Key: gates. Arguments: gate, and 1 if it takes open entries too.
 */
const FIND = `
local now, turn = redis.call('TIME')[1] * 1000, KEYS[1] .. ':turn'
if (redis.call('GET', turn) or ARGV[1]) ~= ARGV[1] then return {} end
local silent = redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', now - ${SILENT_MS}, 'WITHSCORES', 'LIMIT', 0, 100)
for at = 1, #silent, 2 do
  local isDead = ARGV[2] == '1' and tonumber(silent[at + 1]) <= now - ${LEASE_MS}
  for _, kind in ipairs(silent[at] == ARGV[1] and {} or isDead and {'done', 'open'} or {'done'}) do
    local key, scan = KEYS[1] .. ':' .. silent[at] .. ':' .. kind, {'0'}
    repeat scan = redis.call('HSCAN', key, scan[1], 'COUNT', ${BATCH}) until #scan[2] > 0 or scan[1] == '0'
    if #scan[2] > 0 then
      redis.call('SET', turn, ARGV[1], 'PX', ${SILENT_MS})
      return {key, scan[2]}
    end
  end
  if isDead then redis.call('ZREM', KEYS[1], silent[at]) end
end
return {}`;

type Scripted = { putEntries(...args: (string | number)[]): Promise<number> };

export class RedisStore implements Store {
  readonly budgets: Budgets;
  readonly #entries = new Map<string, Entry>();
  readonly #redis: RedisLimiter;
  readonly #shared: RedisBudgets;
  readonly #log: Log;
  readonly #gates: string;
  readonly #name = randomBytes(8).toString('hex');
  /** The ids whose last change Redis may have missed. */
  readonly #behind = new Set<string>();
  /** The ids that Redis may hold. */
  readonly #written = new Set<string>();
  #turnsInTouch = 0;

  /** A gate that posts no records must not take over those of one that does. */
  constructor(redis: RedisLimiter, postsRecords: boolean, log: Log) {
    this.#redis = redis;
    this.#shared = new RedisBudgets(redis);
    this.budgets = new Budgets(this.#shared);
    this.#log = log;
    this.#gates = `teegate:1:${postsRecords ? 'records' : 'requests'}`;
    redis.client.defineCommand('putEntries', { numberOfKeys: 2, lua: PUT });
    redis.alsoProbe(() => Promise.all([this.#beat(), this.#send(['probe']), this.#find(false)]));
  }

  get isCurrent(): boolean {
    return this.#redis.healthy && this.#behind.size === 0;
  }

  get lacksSpending(): boolean {
    return this.#shared.isBehind;
  }

  put(entry: Entry): Promise<unknown> {
    apply(this.#entries, entry);
    return this.#write([entry.id]);
  }

  #send(ids: string[]): Promise<number> {
    const changes = ids.flatMap((id) => {
      const entry = this.#entries.get(id);
      return entry ? [id, entry.open ? 1 : 2, JSON.stringify(entry)] : [id, 0, ''];
    });
    const own = `${this.#gates}:${this.#name}`;
    return (this.#redis.client as unknown as Scripted).putEntries(`${own}:open`, `${own}:done`, ...changes);
  }

  async #write(ids: string[]): Promise<boolean> {
    const reply = await this.#redis.share(() => {
      for (const id of ids) this.#written.add(id);
      return this.#send(ids);
    });
    for (const id of ids) {
      if (reply !== undefined && !this.#entries.has(id)) this.#written.delete(id);
      // What came and went during an outage is forgotten, so that a long one takes no more memory than a short one.
      if (reply === undefined && (this.#entries.has(id) || this.#written.has(id))) this.#behind.add(id);
      else this.#behind.delete(id);
    }
    return reply !== undefined;
  }

  #find(takesOpen: boolean): Promise<[key?: string, fields?: string[]]> {
    return this.#redis.client.eval(FIND, 1, this.#gates, this.#name, Number(takesOpen)) as Promise<[string, string[]]>;
  }

  async #beat(): Promise<true> {
    const wasUnknown = await this.#redis.client.eval(BEAT, 1, this.#gates, this.#name);
    // Redis may have lost its data, or some of it.
    if (wasUnknown || this.#turnsInTouch === 0) for (const id of this.#entries.keys()) this.#behind.add(id);
    return true;
  }

  async tend(adopt?: (entry: Entry) => unknown): Promise<void> {
    this.#turnsInTouch = (await this.#redis.share(() => this.#beat())) ? this.#turnsInTouch + 1 : 0;
    const behind = this.#turnsInTouch > 0 ? [...this.#behind] : [];
    while (behind.length > 0) if (!(await this.#write(behind.splice(0, BATCH)))) break;
    await this.#shared.catchUp();
    for (let batch = 0; adopt && batch < 10; batch++) if (!(await this.#adoptBatch(adopt))) break;
  }

  async #adoptBatch(adopt: (entry: Entry) => unknown): Promise<boolean> {
    const [key, fields = []] = (await this.#redis.share(() => this.#find(this.#turnsInTouch > GRACE_TURNS))) ?? [];
    if (!key) return false;
    const ids = fields.filter((_, at) => at % 2 === 0);
    const found = ids.map((_, at) => [tryJson(String(fields[2 * at + 1]))].find(isEntry));
    if (found.includes(undefined)) this.#log.error({ key }, 'damaged entries in Redis were left out');
    await Promise.all(found.map((entry) => entry && !this.#entries.has(entry.id) && adopt(entry)));
    return this.isCurrent && Boolean(await this.#redis.share(() => this.#redis.client.hdel(key, ...ids)));
  }

  /** The next gate need not wait for this one's silence. */
  async close(): Promise<void> {
    await this.#redis.share(() => this.#redis.client.zadd(this.#gates, 0, this.#name));
  }
}
