/** One account for each counted request, from its admission to its record. They are kept in the core. */
import type { Budget, Reservation, Standing } from '../../../access/budgets.ts';
import type { Config } from '../../../config/schema.ts';
import { CALLER_LEFT, type Cost, costOf } from '../../../inference/cost.ts';
import type { Demand } from '../../../inference/demand.ts';
import type { ReplyCounts } from '../../../inference/reply/reader.ts';
import type { UsageRecord } from '../../../protocol/usage.ts';
import { messageOf } from '../../../util/errors.ts';
import type { Log } from '../../../util/log.ts';
import type { Metric } from '../../metrics/metric.ts';
import type { Books } from './books.ts';
import { ModelNames, OTHER_MODEL } from './model-names.ts';
import type { Entry, WindowName } from './store.ts';
import { type Pace, TokenMetrics } from './token-metrics.ts';

const MODEL_NAME = /^[\w.:/+-]{1,128}$/;
/** How often a running stream's count is stored. */
const CHECKPOINT_MS = 1000;

export interface Opening {
  id: string;
  keyId: string | undefined;
  customer: string | undefined;
  model: string | undefined;
  path: string;
  demand: Demand;
  /** Whose budget it is, and how much of it the request holds. */
  claim?: { holder: string; budget: Budget; tokens: number };
  /** The front needs the record for a receipt, whether or not records are posted. */
  hasReceipt?: boolean;
}

/** How a request stands. */
export interface Progress {
  id: string;
  /** 0 if the request never left the gate. */
  status: number;
  reading?: ReplyCounts;
  pace?: Pace;
}

export interface Verdict {
  /** Present for a request with a claim. */
  standing?: Standing;
  /** The request would go unbilled. */
  unavailable?: true;
}

/** It resolves to the record only for a request with a receipt. */
export type Closing = Promise<UsageRecord | undefined> | undefined;

/** What a front asks of the ledger. Only a request with a claim or a record has to wait, and no promise rejects. */
export interface Accounts {
  /** A request that is refused needs no closing. */
  open(opening: Opening): Promise<Verdict> | undefined;
  /** What to charge if the account is never closed. */
  note(progress: Progress): void;
  /** Resolves once the charge would outlast the gate. Without a status, the last note counts. */
  close(closing: Progress | { id: string }): Closing;
}

interface Account extends Opening {
  time: number;
  last: Progress;
  /** Present once the request is admitted, if it is kept. */
  books?: Books;
  reservation?: Reservation;
  isAdmitted: boolean;
}

export class Ledger implements Accounts {
  readonly #open = new Map<string, Account>();
  readonly #noted = new Set<Account>();
  readonly #pending = new Set<Promise<unknown>>();
  readonly #books: () => Promise<Books | undefined>;
  readonly #records: boolean;
  readonly #metrics: TokenMetrics | undefined;
  readonly #names: ModelNames;
  readonly #log: Log;
  #loggedAt = Number.NEGATIVE_INFINITY;

  /** `current` follows reloads, which can change the headers that the upstream needs. */
  constructor(current: () => Config, books: () => Promise<Books | undefined>, log: Log) {
    const config = current();
    this.#books = books;
    this.#records = Boolean(config.usage.url);
    this.#metrics = config['metrics-port'] ? new TokenMetrics() : undefined;
    this.#names = new ModelNames(config);
    this.#names.current = current;
    this.#log = log;
  }

  open(opening: Opening): Promise<Verdict> | undefined {
    const { id, keyId, customer, model, path, demand, claim, hasReceipt } = opening;
    const isAdmitted = !claim && !this.#records;
    const [time, last] = [Date.now(), { id, status: CALLER_LEFT }];
    const account: Account = { id, keyId, customer, model, path, demand, claim, hasReceipt, time, last, isAdmitted };
    this.#open.set(id, account);
    // A receipt, and the record that a crash leaves, need the model's name, so the upstream is asked for its names now.
    if (this.#records || hasReceipt) void this.#names.find(opening.model);
    if (isAdmitted) return undefined;
    return this.#await(this.#admit(account)).then((verdict) => {
      if (!account.isAdmitted) this.#open.delete(id);
      return verdict ?? { unavailable: true };
    });
  }

  async #admit(account: Account): Promise<Verdict | undefined> {
    const { id, claim } = account;
    const books = await this.#books();
    if (!books || books.problem) return undefined;
    const reservation = claim && (await books.budgets.reserve(claim.holder, claim.budget, claim.tokens));
    const standing = reservation?.standing;
    if (standing?.refused) return { standing };
    if (!this.#open.has(id)) {
      if (reservation) await books.budgets.settle(reservation, 0);
      return undefined;
    }
    Object.assign(account, { books, reservation, isAdmitted: true });
    await books.put(this.#draft(account));
    return { standing };
  }

  #costOf({ demand, time, last }: Account): Cost {
    return costOf(demand, last.status, last.reading, (Date.now() - time) / 1000);
  }

  #recordOf(account: Account, cost: Cost, known: string | undefined): UsageRecord {
    const { model = '', last } = account;
    // The caller's own word is taken only where the upstream lists no models, and has served a name like this.
    const served = this.#names.isEmpty && last.status < 300 && MODEL_NAME.test(model) ? model : undefined;
    return {
      id: account.id,
      time: new Date(account.time).toISOString(),
      key_id: account.keyId ?? null,
      customer: account.customer ?? null,
      model: known ?? served ?? OTHER_MODEL,
      path: account.path,
      status: last.status,
      input_tokens: cost.input,
      output_tokens: cost.output,
      cached_tokens: cost.cached,
      estimated: cost.estimated,
    };
  }

  /** What the next gate is to charge, if this one dies now. */
  #draft(account: Account, cost = this.#costOf(account)): Entry {
    const held = account.reservation?.windows ?? [];
    const windows = held.map(({ key, period, endsAt }): WindowName => [key, period, endsAt]);
    const record = this.#records ? this.#recordOf(account, cost, this.#names.nearest(account.model)) : undefined;
    return { id: account.id, record, open: { tokens: cost.input + cost.output, windows } };
  }

  note(progress: Progress): void {
    const account = this.#open.get(progress.id);
    if (!account) return;
    const isFirst = !account.last.reading;
    account.last = progress;
    if (isFirst) return void account.books?.put(this.#draft(account));
    if (this.#noted.size === 0) setTimeout(() => this.#checkpoint(), CHECKPOINT_MS).unref();
    this.#noted.add(account);
  }

  #checkpoint(): void {
    for (const account of this.#noted) if (this.#open.has(account.id)) void account.books?.put(this.#draft(account));
    this.#noted.clear();
  }

  close(closing: Progress | { id: string }): Closing {
    const { id } = closing;
    const account = this.#open.get(id);
    this.#open.delete(id);
    if (!account?.isAdmitted) return undefined;
    if ('status' in closing) account.last = closing;
    const { books, reservation, last, hasReceipt } = account;
    const cost = last.status === 0 ? undefined : this.#costOf(account);
    const charging = reservation && books?.budgets.settle(reservation, cost ? cost.input + cost.output : 0);
    if (reservation) account.reservation = undefined;

    const needsRecord = this.#records || hasReceipt;
    let toSign: UsageRecord | undefined;
    const finish = (known: string | undefined): Promise<unknown> | undefined => {
      if (cost) this.#metrics?.add(known ?? OTHER_MODEL, cost, last.pace);
      const record = cost && needsRecord ? this.#recordOf(account, cost, known) : undefined;
      // A record may have the caller's own word for the model, which a receipt must not vouch for.
      if (record && hasReceipt) toSign = { ...record, model: known ?? OTHER_MODEL };
      return books?.put({ id, record: this.#records ? record : undefined });
    };
    const known = cost && (needsRecord || this.#metrics) ? this.#names.find(account.model) : undefined;
    const naming = known instanceof Promise ? this.#await(known.then(finish)) : undefined;
    const keeping = known instanceof Promise ? books?.put(this.#draft(account, cost)) : finish(known);
    const kept = charging || keeping ? this.#await(Promise.all([charging, keeping]).then(() => undefined)) : undefined;
    // Only a reply with a receipt waits while the upstream is asked for its models' names.
    return hasReceipt ? Promise.all([kept, naming]).then(() => toSign) : kept;
  }

  #await<T>(work: Promise<T>): Promise<T | undefined> {
    const done = work.catch((error): undefined => {
      if (performance.now() - this.#loggedAt < 1000) return;
      this.#loggedAt = performance.now();
      this.#log.error({ error: messageOf(error) }, 'a request could not be charged');
    });
    this.#pending.add(done);
    void done.then(() => this.#pending.delete(done));
    return done;
  }

  metrics(): Metric[] {
    return this.#metrics?.read() ?? [];
  }

  /** Call it once the fronts have closed. */
  async flush(): Promise<void> {
    for (const id of [...this.#open.keys()]) void this.close({ id });
    await Promise.all(this.#pending);
  }
}
