/** Brings the ledger and the books into being when they are first needed, which a key's own plan can be the cause of. */

import type { RedisLimiter } from '../../../access/redis.ts';
import { countsTokens } from '../../../config/inference.ts';
import type { Config } from '../../../config/schema.ts';
import { messageOf } from '../../../util/errors.ts';
import type { Log } from '../../../util/log.ts';
import type { Metric } from '../../metrics/metric.ts';
import { Books } from './books.ts';
import { type Accounts, Ledger } from './ledger.ts';

const RETRY_MS = 1000;

export interface Billing {
  accounts: Accounts;
  /** Why requests are being refused. */
  problems(): string[];
  metrics(): Metric[];
  /** Call it once the fronts have closed. It rejects if any record is lost. */
  close(): Promise<void>;
}

export async function openBilling(current: () => Config, redis: RedisLimiter | undefined, log: Log): Promise<Billing> {
  const config = current();
  let books: Books | undefined;
  let opening: Promise<Books | undefined> | undefined;

  async function open(): Promise<Books> {
    books ??= await Books.open(config, redis, log);
    return books;
  }
  function needBooks(): Promise<Books | undefined> {
    opening ??= open().catch((error): undefined => {
      log.error({ error: messageOf(error) }, 'budgets cannot be kept; refusing requests that have one');
      setTimeout(() => {
        opening = undefined;
      }, RETRY_MS).unref();
    });
    return opening;
  }

  // Node never tries a failed import again, so `Books.open` must find this one loaded.
  if (redis) await import('./redis-store.ts');
  // A gate that is sure to need its books does not start without them.
  if (countsTokens({ ...config, usage: { ...config.usage, enabled: false } })) await open();
  const ledger = new Ledger(current, needBooks, log);
  return {
    accounts: ledger,
    problems: () => (books?.problem ? [books.problem] : []),
    metrics: () => [...ledger.metrics(), ...(books?.metrics() ?? [])],
    close: () => ledger.flush().then(() => books?.close()),
  };
}
