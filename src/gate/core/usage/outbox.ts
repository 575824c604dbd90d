/** Posts usage records in batches, and keeps each until the receiver has answered 2xx for it. */
import { setTimeout as sleep } from 'node:timers/promises';
import { optionalAuthorities } from '../../../certs/files.ts';
import type { Config } from '../../../config/schema.ts';
import { createClient, type HttpClient } from '../../../net/http.ts';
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

export interface UsageRecord {
  id: string;
  time: string;
  key_id: string | null;
  model: string;
  path: string;
  status: number;
  input_tokens: number;
  output_tokens: number;
  cached_tokens: number;
  estimated: boolean;
}

export class Outbox {
  readonly #client: HttpClient;
  readonly #url: string;
  readonly #headers: Record<string, string>;
  readonly #log: Log;
  /** Each record's JSON, the oldest first. */
  readonly #queue: string[] = [];
  readonly #flushing = new AbortController();
  readonly #givenUp = new AbortController();
  #sending: Promise<void> | undefined;
  #batchSize = MAX_BATCH;
  #failures = 0;
  #overflowing = false;
  #sent = 0;
  #dropped = 0;

  constructor(client: HttpClient, url: string, headers: Record<string, string>, log: Log) {
    this.#client = client;
    this.#url = url;
    this.#headers = headers;
    this.#log = log;
  }

  add(record: UsageRecord): void {
    if (this.#queue.length < MAX_QUEUED) this.#queue.push(JSON.stringify(record));
    else {
      if (!this.#overflowing)
        this.#log.error({ queued: MAX_QUEUED }, 'usage records are being lost: the queue is full');
      this.#overflowing = true;
      this.#dropped++;
    }
    this.#sending ??= this.#sendAll();
  }

  async #sendAll(): Promise<void> {
    const { signal } = this.#flushing;
    while (this.#queue.length > 0 && !this.#givenUp.signal.aborted) {
      const isDue = this.#failures === 0 && (signal.aborted || this.#queue.length >= this.#batchSize);
      const pause = Math.min(GATHER_MS * 2 ** Math.max(0, this.#failures - 1), MAX_PAUSE_MS);
      if (!isDue) await (signal.aborted ? sleep(FLUSH_PAUSE_MS) : sleep(pause, undefined, { signal }).catch(() => {}));
      await this.#post().catch((error) => {
        if (this.#failures++ === 0)
          this.#log.warn({ error: messageOf(error) }, 'usage records cannot be posted; they wait');
      });
    }
    this.#sending = undefined;
  }

  async #post(): Promise<void> {
    const batch = this.#queue.slice(0, this.#batchSize);
    const request = { headers: this.#headers, body: `[${batch.join(',')}]`, signal: this.#givenUp.signal };
    const { status } = await this.#client.fetch(this.#url, { method: 'POST', timeoutMs: POST_MS, ...request });
    // A receiver's limit on bodies would otherwise hold the queue up for good.
    if (status === 413 && batch.length > 1) {
      this.#batchSize = batch.length >> 1;
      return;
    }
    if (status < 200 || status >= 300) throw new Error(`the receiver answered ${status}`);
    if (this.#failures > 0) this.#log.info({}, 'usage records are posted again');
    this.#queue.splice(0, batch.length);
    this.#sent += batch.length;
    this.#batchSize = Math.min(MAX_BATCH, Math.ceil(this.#batchSize * 1.1));
    this.#failures = 0;
    this.#overflowing = false;
  }

  metrics(): Metric[] {
    return readAll([
      ['teegate_usage_records_queued', 'Records that wait to be posted.', () => this.#queue.length],
      ['teegate_usage_records_sent_total', 'Records that the receiver has taken.', () => this.#sent],
      ['teegate_usage_records_dropped_total', 'Records that were lost.', () => this.#dropped],
    ]);
  }

  async flush(): Promise<void> {
    const deadline = setTimeout(() => this.#givenUp.abort(), FLUSH_MS);
    this.#flushing.abort();
    await this.#sending;
    clearTimeout(deadline);
    this.#client.close();
    const lost = this.#queue.splice(0).length;
    this.#dropped += lost;
    if (lost > 0) this.#log.error({ lost }, 'usage records were lost: the receiver did not take them before shutdown');
  }
}

export async function openOutbox({ usage, 'allow-outbound-proxy': proxy }: Config, log: Log): Promise<Outbox> {
  const url = String(usage.url);
  const headers = { ...usage.headers, 'content-type': 'application/json' };
  const allowProxy = mayProxy(url, proxy);
  const client = createClient({ tls: { ca: await optionalAuthorities(usage['ca-file']) }, allowProxy });
  return new Outbox(client, url, headers, log);
}
