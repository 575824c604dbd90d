/** A store and an outbox, kept in step: whatever is finished goes to both, and so does what a dead gate has left. */

import type { Budgets } from '../../../access/budgets.ts';
import type { RedisLimiter } from '../../../access/redis.ts';
import type { Config } from '../../../config/schema.ts';
import type { Log } from '../../../util/log.ts';
import { type Metric, readAll } from '../../metrics/metric.ts';
import { openFolderStore } from './folder-store.ts';
import type { Outbox } from './outbox.ts';
import { openOutbox } from './outbox.ts';
import type { Entry, Store } from './store.ts';

const TEND_MS = 1000;

export class Books {
  readonly #store: Store;
  readonly #outbox: Outbox | undefined;
  readonly #log: Log;
  #timer: NodeJS.Timeout | undefined;
  #tending: Promise<void> | undefined;
  #isClosing = false;
  #reported: string | undefined;

  private constructor(store: Store, outbox: Outbox | undefined, log: Log) {
    this.#store = store;
    this.#outbox = outbox;
    this.#log = log;
  }

  static async open(config: Config, redis: RedisLimiter | undefined, log: Log): Promise<Books> {
    const taken = (id: string): unknown => store.put({ id });
    const outbox = config.usage.url ? await openOutbox(config, taken, log) : undefined;
    const store: Store = redis
      ? new (await import('./redis-store.ts')).RedisStore(redis, Boolean(outbox), log)
      : await openFolderStore(config, log);
    const books = new Books(store, outbox, log);
    await books.#tend();
    books.#timer = setInterval(() => books.#tend(), TEND_MS).unref();
    return books;
  }

  get budgets(): Budgets {
    return this.#store.budgets;
  }

  /** Why a new request would go unbilled, if it would. */
  get problem(): string | undefined {
    if (this.#outbox?.isFull) return 'too many usage records wait for usage.url';
    return this.#outbox?.isFailing && !this.#store.isCurrent ? 'usage records can be neither kept nor sent' : undefined;
  }

  /** An entry that is not open is final, and its record is posted. */
  put(entry: Entry): Promise<unknown> | undefined {
    if (entry.record && !entry.open) this.#outbox?.add(entry.record);
    return this.#store.put(entry);
  }

  /** A request that was running when its gate died is charged as it last stood. */
  readonly #adopt = ({ open, ...entry }: Entry): Promise<unknown> => {
    const running = open?.windows.filter(([, , endsAt]) => endsAt > Date.now()) ?? [];
    const charges = running.map((name) => this.budgets.charge(this.budgets.window(...name), open?.tokens ?? 0));
    return Promise.all([...charges, this.put(entry)]);
  };

  #tend(): Promise<void> {
    const { problem } = this;
    if (problem && problem !== this.#reported) this.#log.error({}, `${problem}; refusing requests`);
    this.#reported = problem;
    this.#tending ??= this.#store.tend(this.#isClosing || problem ? undefined : this.#adopt).finally(() => {
      this.#tending = undefined;
    });
    return this.#tending;
  }

  metrics(): Metric[] {
    const isUp = (): number => Number(this.#store.isCurrent);
    const own = readAll([['teegate_state_up', 'Whether records and budgets are being kept.', isUp]]);
    return [...own, ...(this.#outbox?.metrics() ?? [])];
  }

  /** Rejects if any record, or any use of a budget, is lost. */
  async close(): Promise<void> {
    this.#isClosing = true;
    await this.#tending;
    const waiting = (await this.#outbox?.flush()) ?? 0;
    clearInterval(this.#timer);
    await this.#tending;
    await this.#store.tend();
    const { isCurrent: isKept, lacksSpending } = this.#store;
    await this.#store.close();
    if (waiting > 0 && !isKept)
      throw new Error(`usage records could be neither kept nor sent: up to ${waiting} are lost`);
    if (waiting > 0) this.#log.warn({ waiting }, 'usage records are kept for the next start');
    if (lacksSpending) throw new Error('the latest use of budgets could not be kept, and is lost');
  }
}
