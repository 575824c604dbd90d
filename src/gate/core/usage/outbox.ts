/** Posts usage records in batches, and keeps each until the receiver has answered 2xx for it. */
import { setTimeout as sleep } from 'node:timers/promises';
import { authoritiesFor } from '../../../certs/files.ts';
import type { Config } from '../../../config/schema.ts';
import { createClient, type HttpClient } from '../../../net/http.ts';
import type { UsageRecord } from '../../../protocol/usage.ts';
import { backOff } from '../../../util/deadline.ts';
import { messageOf } from '../../../util/errors.ts';
import type { Log } from '../../../util/log.ts';
import { mayProxy } from '../../../util/url.ts';
import { type Metric, readAll } from '../../metrics/metric.ts';

const MAX_QUEUED = 100_000;
const MAX_BATCH = 1000;
const GATHER_MS = 1000;
const MAX_PAUSE_MS = 8000;
const POST_MS = 10_000;
const FLUSH_MS = 10_000;
const FLUSH_PAUSE_MS = 500;
/** These say that the receiver is away. Any other refusal may be for one record of the batch. */
const OUTAGES = [408, 429, 502, 503, 504];
/** So many refusals in a row end a round. Halving a batch down to one record takes ten. */
const MAX_REFUSALS = 32;

type Batch = UsageRecord[];

export class Outbox {
  /** Whether the receiver has taken nothing since it last failed to take a new record. */
  isFailing = false;
  readonly #client: HttpClient;
  readonly #url: string;
  readonly #headers: Record<string, string>;
  readonly #taken: (id: string) => void;
  readonly #log: Log;
  /** Records that have never been refused, the oldest first. */
  readonly #fresh: Batch = [];
  /** The halves of refused batches. */
  readonly #suspects: Batch[] = [];
  /** Records that were refused by themselves. */
  readonly #refused: Batch[] = [];
  readonly #flushing = new AbortController();
  readonly #givenUp = new AbortController();
  #sending: Promise<void> | undefined;
  /** When to try the refused records again. */
  #retryAt = 0;
  #queued = 0;
  #sent = 0;

  constructor(client: HttpClient, url: string, headers: Record<string, string>, taken: (id: string) => void, log: Log) {
    this.#client = client;
    this.#url = url;
    this.#headers = headers;
    this.#taken = taken;
    this.#log = log;
  }

  /** A full outbox still takes the records of the requests that are running. */
  get isFull(): boolean {
    return this.#queued >= MAX_QUEUED;
  }

  add(record: UsageRecord): void {
    this.#fresh.push(record);
    this.#queued++;
    this.#sending ??= this.#sendAll();
  }

  async #sendAll(): Promise<void> {
    const { signal } = this.#flushing;
    let pause = signal.aborted ? 0 : GATHER_MS;
    let failures = 0;
    while (this.#queued > 0 && !this.#givenUp.signal.aborted) {
      if (!signal.aborted) await sleep(pause, undefined, { signal }).catch(() => {});
      else await sleep(Math.min(pause, FLUSH_PAUSE_MS));
      const sent = this.#sent;
      const isAway = await this.#round().then(
        () => false,
        (error) => this.#fail(messageOf(error)),
      );
      const isStuck = isAway || (this.#sent === sent && this.#suspects.length > 0);
      failures = isStuck ? failures + 1 : 0;
      pause = backOff(failures + 1, GATHER_MS, MAX_PAUSE_MS);
    }
    this.#sending = undefined;
  }

  #fail(error: string): true {
    if (!this.isFailing) this.#log.warn({ error }, 'usage records cannot be posted; they wait');
    this.isFailing = true;
    return true;
  }

  /** New records go first, so that none waits for one that was refused. It rejects if the receiver is away. */
  async #round(): Promise<void> {
    let refusals = 0;
    for (let left = this.#fresh.length; left > 0 && refusals < MAX_REFUSALS; left -= MAX_BATCH) {
      const batch = this.#fresh.slice(0, MAX_BATCH);
      const status = await this.#post(batch);
      this.#fresh.splice(0, batch.length);
      refusals = status ? refusals + 1 : 0;
      if (!status) continue;
      this.#suspects.push(...this.#divide(batch, status));
      this.#fail(`the receiver answered ${status}`);
    }
    for (refusals = 0; this.#suspects.length > 0 && refusals < MAX_REFUSALS; ) {
      const batch = this.#suspects[0] as Batch;
      const status = await this.#post(batch);
      this.#suspects.splice(0, 1, ...(status ? this.#divide(batch, status) : []));
      refusals = status ? refusals + 1 : 0;
    }
    if (performance.now() < this.#retryAt && !this.#flushing.signal.aborted) return;
    for (let left = this.#refused.length, refusals = 0; left > 0 && refusals < MAX_REFUSALS; left--) {
      const status = await this.#post(this.#refused[0] as Batch);
      const batch = this.#refused.shift() as Batch;
      refusals = status ? refusals + 1 : 0;
      if (!status) continue;
      this.#refused.push(batch);
      this.#retryAt = performance.now() + MAX_PAUSE_MS;
    }
  }

  /** Returns the halves of a refused batch, or sets its one record aside. */
  #divide(batch: Batch, status: number): Batch[] {
    const half = batch.length >> 1;
    if (half > 0) return [batch.slice(0, half), batch.slice(half)];
    this.#log.warn({ request_id: batch[0]?.id, status }, 'the receiver refused a usage record; it will be sent again');
    if (this.#refused.push(batch) === 1) this.#retryAt = performance.now() + GATHER_MS;
    return [];
  }

  /** Resolves to the status if the batch is refused. */
  async #post(batch: Batch): Promise<number | undefined> {
    const request = { headers: this.#headers, body: JSON.stringify(batch), signal: this.#givenUp.signal };
    const { status } = await this.#client.fetch(this.#url, { method: 'POST', timeoutMs: POST_MS, ...request });
    if (OUTAGES.includes(status)) throw new Error(`the receiver answered ${status}`);
    if (status < 200 || status >= 300) return status;
    if (this.isFailing) this.#log.info({}, 'usage records are posted again');
    this.isFailing = false;
    this.#queued -= batch.length;
    this.#sent += batch.length;
    for (const { id } of batch) this.#taken(id);
    return undefined;
  }

  metrics(): Metric[] {
    return readAll([
      ['teegate_usage_records_queued', 'Records that wait to be posted.', () => this.#queued],
      ['teegate_usage_records_sent_total', 'Records that the receiver has taken.', () => this.#sent],
      ['teegate_usage_records_refused', 'Waiting records that the receiver has refused.', () => this.#refused.length],
    ]);
  }

  /** Resolves to how many records could not be posted. */
  async flush(): Promise<number> {
    const deadline = setTimeout(() => this.#givenUp.abort(), FLUSH_MS);
    this.#flushing.abort();
    await this.#sending;
    clearTimeout(deadline);
    this.#client.close();
    return this.#queued;
  }
}

export async function openOutbox(config: Config, taken: (id: string) => void, log: Log): Promise<Outbox> {
  const { usage, 'allow-outbound-proxy': proxy } = config;
  const url = String(usage.url);
  const headers = { ...usage.headers, 'content-type': 'application/json' };
  const allowProxy = mayProxy(url, proxy);
  const client = createClient({ tls: { ca: await authoritiesFor(url, usage['ca-file']) }, allowProxy });
  return new Outbox(client, url, headers, taken, log);
}
