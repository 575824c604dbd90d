/** What one request holds on its way to a model and back: its place at a replica, and its account. */

import type { Exchange, HeaderList } from '../../../http/accept/exchange.ts';
import type { Tap } from '../../../http/forward/forwarding.ts';
import type { Counter } from '../../../inference/apis/types.ts';
import { CALLER_LEFT } from '../../../inference/cost.ts';
import { ReplyReader } from '../../../inference/reply/reader.ts';
import type { Accounts, Closing } from '../../core/usage/ledger.ts';
import type { Replica } from './replicas.ts';

const NOTHING = Buffer.alloc(0);
const BUDGET_HEADER = /^x-ratelimit-\w+-tokens$/;

/** How far the core's count of a stream may lag, which is what a worker's death leaves unbilled. */
const NOTE_MS = 200;
/** The streams that have moved since the core was last told. */
const moved = new Set<ModelCall>();

function noteMoved(): void {
  for (const call of moved) call.note();
  moved.clear();
}

interface Account {
  accounts: Accounts;
  counter: Counter;
  choices: number;
  budgeted: boolean;
}

export class ModelCall implements Tap {
  readonly exchange: Exchange;
  account: Account | undefined;
  #replica: Replica | undefined;
  #reader: ReplyReader | undefined;
  #firstTextAt = 0;
  #closing: Closing;

  constructor(exchange: Exchange) {
    this.exchange = exchange;
    exchange.onClose(() => this.close());
  }

  moveTo(replica: Replica | undefined): void {
    if (this.#replica) this.#replica.open--;
    this.#replica = replica;
    if (replica) replica.open++;
  }

  head(_: number, headers: HeaderList): boolean {
    if (!this.account) return false;
    let type: string | undefined;
    let isCompressed = false;
    for (let at = headers.length - 2; at >= 0; at -= 2) {
      const name = headers[at] as string;
      if (name === 'content-type') type = headers[at + 1];
      else if (name === 'content-encoding') isCompressed = headers[at + 1] !== 'identity';
      else if (this.account.budgeted && BUDGET_HEADER.test(name)) headers.splice(at, 2);
    }
    this.#reader = new ReplyReader(this.account.counter, isCompressed ? undefined : type);
    return this.#reader.edits;
  }

  read(chunk: Buffer): Buffer {
    const reader = this.#reader;
    if (!reader) return chunk;
    const kept = reader.read(chunk);
    if (this.#firstTextAt === 0 && reader.hasText) {
      this.#firstTextAt = performance.now();
      this.note();
    } else if (reader.isStream) {
      if (moved.size === 0) setTimeout(noteMoved, NOTE_MS).unref();
      moved.add(this);
    }
    return kept;
  }

  note(): void {
    const { id, status } = this.exchange;
    this.account?.accounts.note({ id, status: status || CALLER_LEFT, reading: this.#reader?.result() });
  }

  end(): Buffer {
    return this.#reader?.end() ?? NOTHING;
  }

  get sawError(): boolean {
    return this.#reader?.sawError ?? false;
  }

  /** A later call gives the same. */
  close(lateMs = 0): Closing {
    const { account, exchange } = this;
    const status = this.#replica ? exchange.status || CALLER_LEFT : 0;
    this.account = undefined;
    this.moveTo(undefined);
    if (!account) return this.#closing;
    const at = this.#firstTextAt;
    const [first, rest] = [(at - exchange.startedAt) / 1000, Math.max(0, performance.now() - lateMs - at) / 1000];
    const pace = at > 0 ? { first, rest, choices: account.choices } : undefined;
    this.#closing = account.accounts.close({ id: exchange.id, status, reading: this.#reader?.result(), pace });
    return this.#closing;
  }
}
