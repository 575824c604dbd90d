/** One request's trip to the upstream, and its reply's trip back. */

import { Readable } from 'node:stream';
import type { Refusal } from '../../protocol/refusals.ts';
import { batch } from '../../util/batch.ts';
import type { Exchange, HeaderList, Producer } from '../accept/exchange.ts';
import { bytesOf } from '../queued.ts';
import type { Sealer } from './body.ts';
import { type Owner, type Receiver, UpstreamConnection } from './connection.ts';
import { outwardHeaders } from './headers.ts';
import { Pacer, type StreamRules } from './pacer.ts';
import { Padding } from './padding.ts';
import type { Borrower, UpstreamPool } from './pool.ts';
import type { Outgoing } from './request.ts';
import { isUnopened } from './upstream.ts';

/** What the gate and `connect` do differently with a reply. */
export interface Replies {
  timeouts: Record<'headers-timeout' | 'body-timeout', number>;
  /** Changes the headers in place, before they are filtered. Throwing refuses the reply. */
  adapt(exchange: Exchange, status: number, headers: HeaderList): void;
  /** Answers a request that got no usable reply. `cause` is a code, or an error from `adapt` or from a proof. */
  failed(exchange: Exchange, refusal: Refusal, cause: unknown): void;
}

/** Reads a reply's body before it is padded or sealed. */
export interface Tap {
  /** Returns whether the body may be changed. */
  head(status: number, headers: HeaderList): boolean;
  /** These two return what is to be passed on. */
  read(chunk: Buffer): Buffer;
  end(): Buffer;
  /** The reply was whole `lateMs` ago, and its last bytes are about to go. They wait for a promise, which never rejects. */
  close(lateMs: number): Promise<unknown> | undefined;
}

export interface Destination {
  pool: UpstreamPool;
  replies: Replies;
  streams?: StreamRules;
  tap?: Tap;
  /** Hears that the upstream failed. If that was sent nothing, another may take the request; it returns whether one did. */
  reroute?(isUnsent: boolean, cause: unknown): boolean;
}

const NOTHING: Buffer = Buffer.alloc(0);
/** Writing all of a turn's replies after all have been read keeps the code of each stage in the CPU's caches. */
const finishLater = batch(setImmediate, (forwarding: Forwarding) => forwarding.finish());
const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS'];

/** `request` is absent if it could not be written. */
export function forward(
  exchange: Exchange,
  destination: Destination,
  request: Outgoing | undefined,
  sealer?: Sealer,
): void {
  if (!exchange.awaitsReply) return;
  if (!request) exchange.refuse('bad_request');
  else {
    const forwarding = new Forwarding(exchange, destination, request, sealer);
    exchange.producer = forwarding;
    destination.pool.enqueue(forwarding);
  }
}

class Forwarding implements Borrower, Receiver, Producer {
  readonly #exchange: Exchange;
  readonly #caller: Owner;
  readonly #destination: Destination;
  /** Until it is sent for the last time: a prompt is not held for as long as its reply takes. */
  #request: Outgoing | undefined;
  readonly #sealer: Sealer | undefined;
  #connection: UpstreamConnection | undefined;
  #pacer: Pacer | undefined;
  #padding: Padding | undefined;
  /** Bytes of a declared length that are still to come; negative without one. */
  #remaining = -1;
  /** The last piece waits for the end, which follows at once, so that both go out in one write. */
  #last: Buffer | undefined;
  #flushed = false;
  #over = false;
  /** When the upstream was first seen to be silent; 0 if it has moved since the last sweep. */
  #silentSince = 0;

  constructor(exchange: Exchange, destination: Destination, request: Outgoing, sealer: Sealer | undefined) {
    this.#exchange = exchange;
    this.#caller = exchange.callerId ?? exchange.connection;
    this.#destination = destination;
    this.#request = request;
    this.#sealer = sealer;
  }

  useConnection(pool: UpstreamPool): void {
    const request = this.#request;
    if (!request) return;
    const idle = pool.takeIdle(this.#caller);
    // The upstream may be closing an idle connection just as it is reused. Ask again only if that can do no harm.
    this.#send(idle ?? pool.open(), Boolean(idle) && request.body === null && SAFE_METHODS.includes(request.method));
  }

  #send(connection: UpstreamConnection | Promise<UpstreamConnection>, repeatable = false): void {
    const request = this.#request;
    if (!(connection instanceof UpstreamConnection)) {
      connection.then(
        (opened) => this.#send(opened),
        (error) => this.#over || this.#fail('upstream_error', error),
      );
    } else if (!request) connection.abort();
    else {
      if (!repeatable) this.#request = undefined;
      this.#connection = connection;
      connection.send(request, this, this.#caller);
    }
  }

  onSent(): void {
    this.#silentSince = 0;
  }

  onHead(status: number, headers: HeaderList): void {
    try {
      this.#destination.replies.adapt(this.#exchange, status, headers);
    } catch (error) {
      this.#fail('upstream_error', error);
      return;
    }
    const { tap, streams } = this.#destination;
    const edited = tap?.head(status, headers);
    const { list, length, format } = outwardHeaders(headers);
    this.#silentSince = 0;
    if (format && streams && this.#connection) {
      this.#pacer = new Pacer(streams, this.#connection, (batch) => this.#pass(batch));
      if (streams.pads) this.#padding = new Padding(format);
    }
    if (this.#sealer) list.push(...this.#sealer.headers);
    // HTTP/2 ends these two with their head, so a length would be a protocol error.
    else if (length >= 0 && !this.#padding && !edited && status !== 204 && status !== 205) {
      list.push('content-length', String(length));
      this.#remaining = length;
    }
    try {
      this.#exchange.writeHead(status, list);
    } catch {
      this.#fail('upstream_error', 'UNSENDABLE_HEADER');
    }
  }

  /** The head goes with the first piece if that came in the same read, and on its own if not. */
  onRead(): void {
    if (this.#flushed || this.#exchange.status === 0) return;
    this.#flushed = true;
    this.#exchange.flushHead();
  }

  onData(chunk: Buffer): void {
    this.#silentSince = 0;
    if (this.#pacer) this.#pacer.add(chunk);
    else this.#pass(chunk);
  }

  /** Counts, pads and seals a part of the body, and writes it. */
  #pass(chunk: Buffer, isLast = false): void {
    const { tap } = this.#destination;
    let bytes = tap && chunk.length > 0 ? tap.read(chunk) : chunk;
    const rest = tap && isLast ? tap.end() : NOTHING;
    if (rest.length > 0) bytes = Buffer.concat([bytes, rest]);
    const piece = this.#padding ? this.#padding.pad(bytes.toString('latin1'), isLast) : bytes;
    if (piece.length === 0) return;
    this.#remaining -= piece.length;
    if (this.#remaining === 0) {
      this.#last = bytes;
      return;
    }
    this.#flushed = true;
    if (!this.#exchange.write(this.#sealer ? this.#sealer.seal(bytesOf(piece)) : piece)) this.#connection?.stop(true);
  }

  onEnd(): void {
    this.#pass(this.#pacer?.stop() ?? NOTHING, true);
    const recording = this.#destination.tap?.close(this.#pacer?.lateMs ?? 0);
    this.#over = true;
    this.#connection = undefined;
    if (recording) void recording.then(() => this.finish());
    else finishLater(this);
  }

  finish(): void {
    this.#exchange.end('proxied', this.#last ?? this.#proofOfEmptiness());
  }

  /** An encrypted reply without a frame could be anyone's, so an empty one gets an empty frame. */
  #proofOfEmptiness(): Buffer | undefined {
    const sealer = this.#sealer;
    return sealer?.isUnused() && ![204, 205, 304].includes(this.#exchange.status)
      ? sealer.seal(Buffer.alloc(0))
      : undefined;
  }

  onFailure(code: string, untouched: boolean): void {
    if (this.#request && untouched) this.#send(this.#destination.pool.open());
    else this.#fail(code === 'ETIMEDOUT' ? 'upstream_timeout' : 'upstream_error', code);
  }

  #fail(refusal: Refusal, cause: unknown): void {
    const isUnsent = this.#connection !== undefined && isUnopened(this.#connection.socket);
    this.#pacer?.flush();
    this.closed();
    if (this.#exchange.cancelled || this.#destination.reroute?.(isUnsent, cause)) return;
    this.#destination.replies.failed(this.#exchange, refusal, cause);
  }

  /** Time spent waiting for the client is not held against the upstream. */
  sweep(now: number): void {
    const { status, sendBy, receiveBy } = this.#exchange;
    const setting = status === 0 ? 'headers-timeout' : 'body-timeout';
    const limit = this.#destination.replies.timeouts[setting];
    if (this.#silentSince === 0 || sendBy !== 0 || receiveBy !== 0) this.#silentSince = now;
    else if (limit > 0 && !this.#over && now - this.#silentSince >= limit) this.#fail('upstream_timeout', setting);
  }

  drained(): void {
    this.#silentSince = 0;
    this.#connection?.stop(false);
  }

  closed(): void {
    if (this.#over) return;
    const body = this.#request?.body;
    this.#request = undefined;
    this.#over = true;
    // What the model wrote is counted, though it will not be sent.
    const unsent = this.#pacer?.stop();
    if (unsent?.length) this.#destination.tap?.read(unsent);
    this.#connection?.abort();
    this.#connection = undefined;
    if (body instanceof Readable) body.destroy();
  }
}
