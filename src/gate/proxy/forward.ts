/** One request's trip to the upstream, and its reply's trip back. */
import type { Client, Dispatcher } from 'undici';
import type { Config } from '../../config/schema.ts';
import { codeOf } from '../../util/errors.ts';
import type { Log } from '../../util/log.ts';
import type { Exchange, HeaderList, Producer } from '../http/exchange.ts';
import type { Refusal } from '../http/refusals.ts';
import { outwardHeaders } from './headers.ts';
import { createPadding } from './padding.ts';
import type { Body } from './request-body.ts';
import type { UpstreamPool } from './upstream.ts';

/** Encrypts a reply's body. */
export interface Sealer {
  headers: HeaderList;
  seal(chunk: Buffer): Buffer;
}

export interface Route {
  pool: UpstreamPool;
  timeouts: Config['upstream'];
  padEvents: boolean;
  log: Log;
}

const CLIENT_LEFT = new Error('the client has gone');
const CONNECTION_LOST = ['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE'];
const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS'];

/** It implements undici's raw handler, which spares each reply a parsed copy of its headers. */
export class Forwarding implements Dispatcher.DispatchHandler, Producer {
  readonly #exchange: Exchange;
  readonly #route: Route;
  readonly #request: Dispatcher.DispatchOptions;
  readonly #sealer: Sealer | undefined;
  #client: Client | undefined;
  #reused = false;
  #sent = false;
  #abort: ((error: Error) => void) | undefined;
  #resume: (() => void) | undefined;
  #pad: ((chunk: Buffer) => Buffer) | undefined;
  /** Bytes of a declared length that are still to come; negative without one. */
  #remaining = -1;
  /** The last piece waits for the end, which follows at once, so that both go out in one write. */
  #last: Buffer | undefined;
  #flushed = false;
  #over = false;
  /** When the upstream was first seen to be silent; 0 if it has moved since the last sweep. */
  #silentSince = 0;

  constructor(exchange: Exchange, route: Route, headers: HeaderList, body: Body, sealer?: Sealer) {
    this.#exchange = exchange;
    this.#route = route;
    this.#sealer = sealer;
    this.#request = { method: exchange.method, path: exchange.target, headers, body };
  }

  start(): void {
    if (this.#exchange.cancelled || this.#exchange.status !== 0) return;
    this.#exchange.producer = this;
    const idle = this.#route.pool.takeIdle();
    this.#reused = idle !== undefined;
    this.#dispatch(idle ?? this.#route.pool.open());
  }

  #dispatch(client: Client): void {
    this.#client = client;
    client.dispatch(this.#request, this);
  }

  onConnect(abort: (error: Error) => void): void {
    this.#sent = true;
    this.#abort = abort;
    if (this.#over) abort(CLIENT_LEFT);
  }

  onBodySent(): void {
    this.#silentSince = 0;
  }

  onHeaders(status: number, raw: Buffer[], resume: () => void): boolean {
    this.#silentSince = 0;
    if (status < 200) return true;
    const { list, length, events } = outwardHeaders(raw);
    this.#resume = resume;
    if (events && this.#route.padEvents) this.#pad = createPadding();
    if (this.#sealer) list.push(...this.#sealer.headers);
    // HTTP/2 ends these two with their head, so a length would be a protocol error.
    else if (length >= 0 && !this.#pad && status !== 204 && status !== 205) {
      list.push('content-length', String(length));
      this.#remaining = length;
    }
    this.#exchange.writeHead(status, list);
    // The head goes with the first piece if that came in the same read, and on its own if not.
    process.nextTick(Forwarding.#flushHead, this);
    return true;
  }

  static #flushHead(forwarding: Forwarding): void {
    if (!forwarding.#flushed && !forwarding.#over) forwarding.#exchange.flush();
  }

  onData(chunk: Buffer): boolean {
    if (chunk.length === 0) return true;
    this.#silentSince = 0;
    this.#remaining -= chunk.length;
    if (this.#remaining === 0) {
      this.#last = chunk;
      return true;
    }
    this.#flushed = true;
    const padded = this.#pad ? this.#pad(chunk) : chunk;
    return this.#exchange.write(this.#sealer ? this.#sealer.seal(padded) : padded);
  }

  onComplete(): void {
    this.#over = true;
    if (this.#client) this.#route.pool.release(this.#client);
    this.#client = undefined;
    this.#exchange.end('proxied', this.#last);
  }

  onError(error: Error): void {
    const exchange = this.#exchange;
    const { pool } = this.#route;
    const client = this.#client;
    this.#client = undefined;
    // Not from inside undici's own callback.
    queueMicrotask(() => pool.discard(client));
    if (this.#over) return;
    const code = codeOf(error) ?? error.name;
    if (this.#mayRepeat(code)) {
      this.#reused = false;
      this.#dispatch(pool.open());
      return;
    }
    this.#over = true;
    if (code === 'UND_ERR_INVALID_ARG') exchange.refuse('bad_request');
    // The code alone: a parser's message can quote the reply.
    else this.#fail(code === 'UND_ERR_CONNECT_TIMEOUT' ? 'upstream_timeout' : 'upstream_error', code);
  }

  #fail(refusal: Refusal, error: string): void {
    if (this.#exchange.cancelled) return;
    this.#route.log.warn({ request_id: this.#exchange.id, error }, 'the upstream failed');
    this.#exchange.refuse(refusal);
  }

  /** Time spent waiting for the client is not held against the upstream. */
  sweep(now: number): void {
    const { status, sendBy, receiveBy } = this.#exchange;
    const setting = status === 0 ? 'headers-timeout' : 'body-timeout';
    const limit = this.#route.timeouts[setting];
    if (this.#silentSince === 0 || sendBy !== 0 || receiveBy !== 0) this.#silentSince = now;
    else if (limit > 0 && !this.#over && now - this.#silentSince >= limit) this.#fail('upstream_timeout', setting);
  }

  /** Once, when the upstream closed an idle connection just as it was reused, and only if that can do no harm. */
  #mayRepeat(code: string): boolean {
    if (!this.#reused || this.#exchange.status !== 0 || !CONNECTION_LOST.includes(code)) return false;
    const { body, method } = this.#request;
    return this.#sent ? body === null && SAFE_METHODS.includes(method) : body === null || Buffer.isBuffer(body);
  }

  drained(): void {
    this.#silentSince = 0;
    if (!this.#over) this.#resume?.();
  }

  /** Closing the upstream connection is what stops a generation. */
  closed(): void {
    if (this.#over) return;
    this.#over = true;
    this.#abort?.(CLIENT_LEFT);
  }
}
