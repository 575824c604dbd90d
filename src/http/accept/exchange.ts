import { randomUUID } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { Readable } from 'node:stream';
import { describeRefusal, type Refusal, type RefusalDetails } from '../../protocol/refusals.ts';
import { bytesOf, type Piece } from '../queued.ts';
import type { Client } from './client.ts';

/** `answered` is a reply of the gate's own, `cancelled` one that the client left, and `broken` one that the gate cut off. */
export type Outcome = 'proxied' | 'answered' | 'cancelled' | 'broken' | Refusal;

/** Names and values in turn, names in lower case. */
export type HeaderList = string[];

type Query = Pick<URLSearchParams, 'get' | 'getAll' | 'has'>;

const NO_QUERY: Query = new URLSearchParams();
const HOST = /^[\w.:[\]-]{1,260}$/;
/** A reset drops what a client has not read yet, so an editor's last bytes get this much of a start. */
const CUT_DELAY_MS = 250;

/** Sees a forwarded reply as the client will, and may change it. The server's own replies pass it by. */
export interface ReplyEditor {
  /** May change the headers in place. If it returns true, they wait for `end`, and `chunk` must hold the whole body. */
  head(status: number, headers: HeaderList): boolean;
  /** Returns what is to be sent now. */
  chunk(piece: Piece): Piece;
  /** Resolves to the last bytes. `isCut` says that the reply has broken off. */
  end(isCut: boolean): Promise<Piece>;
  /** Ends the exchange after `end` has rejected. Its `status` is 0 again if the head had not been sent. */
  failed(error: unknown): void;
}

/** Whatever is producing the reply. */
export interface Producer {
  /** The client can take more. */
  drained?(): void;
  /** Called about once a second, for the producer's own deadlines. */
  sweep?(now: number): void;
  /** The exchange is over, whether or not the reply was complete. */
  closed(): void;
}

export function asksForWebSocket({ upgrade }: IncomingHttpHeaders): boolean {
  return upgrade?.toLowerCase() === 'websocket';
}

/** One request and its reply, the same over HTTP/1.1 and HTTP/2. */
export abstract class Exchange {
  readonly connection: Client;
  readonly method: string;
  readonly target: string;
  readonly headers: IncomingHttpHeaders;
  id: string = randomUUID();
  readonly startedAt: number = performance.now();

  /** Absent until the reply has ended or the exchange has closed. */
  outcome: Outcome | undefined = undefined;
  /** 0 until the reply's head is written. */
  status = 0;
  repliedAt = 0;
  closed = false;
  /** Whose upstream connections and share of memory it uses. Without one, it uses those of its connection and address. */
  callerId: string | undefined = undefined;
  /** Added to the reply, whoever makes it. */
  addedHeaders: HeaderList | undefined = undefined;
  producer: Producer | undefined = undefined;
  editor: ReplyEditor | undefined = undefined;
  #waitingHead: HeaderList | undefined = undefined;
  readonly #closeListeners: (() => void)[] = [];
  /** By when the client must send more of the body, and take more of the reply. 0 while nothing is awaited. */
  receiveBy = 0;
  sendBy = 0;

  constructor(connection: Client, method: string, target: string, headers: IncomingHttpHeaders) {
    this.connection = connection;
    this.method = method;
    this.target = target;
    this.headers = headers;
  }

  /** The host and port that the client asked for, if they are well formed. */
  get host(): string | undefined {
    const asked = (this.headers[':authority'] as string | undefined) ?? this.headers.host;
    return asked !== undefined && HOST.test(asked) ? asked : undefined;
  }

  /** The parameters after the `?` of the target. */
  get query(): Query {
    const at = this.target.indexOf('?');
    return at === -1 ? NO_QUERY : new URLSearchParams(this.target.slice(at));
  }

  /** Whether the client is still there, and no reply has begun. */
  get awaitsReply(): boolean {
    return this.status === 0 && !this.cancelled;
  }

  /** The request's body, if it has one. */
  abstract get body(): Readable | undefined;
  /** Whether the client has cancelled, though `closed` may not show it yet. */
  abstract get cancelled(): boolean;
  abstract sendContinue(): void;
  protected abstract flush(): void;
  protected abstract sendHead(status: number, headers: HeaderList): void;
  protected abstract sendChunk(chunk: Piece): boolean;
  protected abstract sendEnd(chunk?: Uint8Array): void;
  protected abstract reset(): void;

  writeHead(status: number, headers: HeaderList): void {
    if (this.cancelled) return;
    headers.push('x-request-id', this.id);
    if (this.addedHeaders) headers.push(...this.addedHeaders);
    if (this.editor?.head(status, headers)) this.#waitingHead = headers;
    else this.sendHead(status, headers);
    this.status = status;
    this.repliedAt = performance.now();
  }

  /** Sends the head without waiting for a body. */
  flushHead(): void {
    if (!this.#waitingHead) this.flush();
  }

  /** Starts the clock on the client taking what has been written. */
  awaitClient(): void {
    this.sendBy ||= performance.now() + this.connection.limits['send-timeout'];
  }

  /** `false` asks the producer to wait for `drained`. */
  write(chunk: Piece): boolean {
    if (this.cancelled) return false;
    const piece = this.editor ? this.editor.chunk(chunk) : chunk;
    if (piece.length === 0 || this.sendChunk(piece)) return true;
    this.awaitClient();
    return false;
  }

  end(outcome: Outcome, chunk?: Uint8Array): void {
    if (this.cancelled) return;
    this.outcome = outcome;
    this.receiveBy = 0;
    this.awaitClient();
    if (!this.editor) this.sendEnd(chunk);
    else {
      if (chunk) this.write(chunk);
      void this.#endEdited(this.editor, false);
    }
  }

  async #endEdited(editor: ReplyEditor, isCut: boolean): Promise<void> {
    try {
      const last = bytesOf(await editor.end(isCut));
      if (this.cancelled) return;
      if (this.#waitingHead) this.sendHead(this.status, this.#waitingHead);
      this.#waitingHead = undefined;
      if (!isCut) return this.sendEnd(last.length > 0 ? last : undefined);
      if (last.length > 0) this.sendChunk(last);
      setTimeout(() => this.break(), CUT_DELAY_MS);
    } catch (error) {
      if (this.#waitingHead) this.status = 0;
      this.editor = this.#waitingHead = undefined;
      if (!this.closed) this.outcome = undefined;
      editor.failed(error);
    }
  }

  reply(status: number, headers: HeaderList, body: Uint8Array | string, outcome: Outcome = 'answered'): undefined {
    const bytes = typeof body === 'string' ? Buffer.from(body) : body;
    this.editor = undefined;
    if (status !== 204) headers.push('content-length', String(bytes.length));
    this.writeHead(status, headers);
    this.end(outcome, this.method === 'HEAD' || status === 204 ? undefined : bytes);
  }

  /** Stops the producer and answers with an error. Once a reply has begun, all that can be done is to break it. */
  refuse(code: Refusal, details: RefusalDetails = {}): undefined {
    this.#dismissProducer();
    if (this.status !== 0) {
      if (!this.outcome) this.cut();
      return;
    }
    const { status, headers, body } = describeRefusal(code, this.id, details);
    this.reply(status, headers, body, code);
  }

  /** Breaks a reply that cannot go on, once its editor has had the last word. */
  cut(): void {
    if (!this.editor || this.#waitingHead || this.cancelled) this.break();
    else {
      this.outcome = 'broken';
      void this.#endEdited(this.editor, true);
    }
  }

  /** Ends the exchange so that the client cannot take a part of the reply for the whole. */
  break(): void {
    if (this.closed) return;
    if (!this.cancelled) this.outcome = 'broken';
    this.reset();
    this.close();
  }

  /** Enforces the client's deadlines, and lets the producer enforce its own. */
  sweep(now: number): void {
    if (this.sendBy !== 0 && now > this.sendBy) this.break();
    else if (this.receiveBy !== 0 && now > this.receiveBy) this.refuse('request_timeout');
    else this.producer?.sweep?.(now);
  }

  onDrain(): void {
    if (!this.outcome) this.sendBy = 0;
    this.producer?.drained?.();
  }

  /** Calls `listener` once when the exchange is over, however it ends. If it is over already, that is now. */
  onClose(listener: () => void): void {
    if (this.closed) listener();
    else this.#closeListeners.push(listener);
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.outcome ??= 'cancelled';
    this.#dismissProducer();
    for (const listener of this.#closeListeners) listener();
    this.connection.remove(this);
  }

  #dismissProducer(): void {
    const { producer } = this;
    this.producer = undefined;
    this.receiveBy = 0;
    producer?.closed();
  }
}
