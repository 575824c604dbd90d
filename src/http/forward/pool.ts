/**
 * Connections to the upstream. A server may answer without reading a request's body, and then take that body for the
 * start of the next request. Nothing in its reply shows this, so a connection that has carried a body belongs to the
 * caller who sent it, and no other caller is ever given it.
 */

import type { Socket } from 'node:net';
import { batch } from '../../util/batch.ts';
import { adopt, type Connect, type Owner, UpstreamConnection } from './connection.ts';
import { whenOpen } from './upstream.ts';

/** How much sooner than the upstream the gate gives up an idle connection. */
const KEEP_ALIVE_MARGIN_MS = 500;
const MAX_IDLE = 2048;
/**
 * How long a new connection may go unanswered before an idle one is closed to make room for it. It must outlast a busy
 * moment, or each connection that is closed makes its owner open another, and the churn keeps itself going.
 */
const STARVED_MS = 500;

/** A socket at once, or one that has first to be proven. */
export type Dial = { connect: Connect } | { prove(): Promise<Socket> };

/** Whoever wants a connection. */
export interface Borrower {
  useConnection(pool: UpstreamPool): void;
}

export class UpstreamPool {
  readonly dial: Dial;
  readonly #idleMs: number;
  readonly #sweeper: NodeJS.Timeout;
  /** By owner, the most recently used last: the upstream is least likely to be closing that one. */
  readonly #idle = new Map<Owner | undefined, UpstreamConnection[]>();
  #idleCount = 0;
  #closed = false;

  constructor(dial: Dial, idleMs: number) {
    this.dial = dial;
    this.#idleMs = idleMs;
    this.#sweeper = setInterval(() => this.#closeIdle(performance.now()), Math.min(1000, idleMs)).unref();
  }

  /** Waits for the end of this turn of the event loop, by when any close or stray byte already at hand has been seen. */
  readonly enqueue: (borrower: Borrower) => void = batch(setImmediate, (borrower) => borrower.useConnection(this));

  /** One of the caller's own, or else one that belongs to nobody. */
  takeIdle(caller: Owner): UpstreamConnection | undefined {
    return this.#take(caller) ?? this.#take(undefined);
  }

  open(): UpstreamConnection | Promise<UpstreamConnection> {
    if ('prove' in this.dial)
      return this.dial.prove().then((socket) => new UpstreamConnection(adopt(socket), this.#keep));
    const connection = new UpstreamConnection(this.dial.connect, this.#keep);
    // A server with a thread for each connection may have given them all to other callers' idle ones.
    const makeRoom = (waitedMs: number): void => {
      if (connection.socket.destroyed || connection.socket.bytesRead > 0) return;
      this.#closeOne();
      if (waitedMs < this.#idleMs) setTimeout(makeRoom, waitedMs, 2 * waitedMs).unref();
    };
    setTimeout(makeRoom, STARVED_MS, STARVED_MS).unref();
    return connection;
  }

  /** An open socket that never comes back, as for a WebSocket. */
  async openUnpooled(): Promise<Socket> {
    return 'prove' in this.dial ? this.dial.prove() : whenOpen(this.dial.connect());
  }

  /** Closes the idle connections of a caller who cannot come back. */
  forget(owner: Owner): void {
    for (let connection = this.#take(owner); connection; connection = this.#take(owner)) connection.abort();
    this.#idle.delete(owner);
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#sweeper);
    this.#closeIdle(Number.POSITIVE_INFINITY);
  }

  readonly #keep = (connection: UpstreamConnection): void => {
    if (this.#closed) {
      connection.abort();
      return;
    }
    if (this.#idleCount >= MAX_IDLE) this.#closeOne();
    connection.idleUntil = performance.now() + Math.min(this.#idleMs, connection.keepAliveMs - KEEP_ALIVE_MARGIN_MS);
    const connections = this.#idle.get(connection.owner);
    if (connections) connections.push(connection);
    else this.#idle.set(connection.owner, [connection]);
    this.#idleCount++;
  };

  #take(owner: Owner | undefined): UpstreamConnection | undefined {
    const connections = this.#idle.get(owner);
    for (let connection = connections?.pop(); connection; connection = connections?.pop()) {
      this.#idleCount--;
      if (!connection.socket.destroyed && performance.now() < connection.idleUntil) return connection;
      connection.abort();
    }
    return undefined;
  }

  /** Closes the oldest idle connection of the caller who was first in the pool. */
  #closeOne(): void {
    for (const [owner, connections] of this.#idle) {
      const connection = connections.shift();
      if (connections.length === 0) this.#idle.delete(owner);
      if (!connection) continue;
      this.#idleCount--;
      connection.abort();
      return;
    }
  }

  #closeIdle(now: number): void {
    this.#idleCount = 0;
    for (const [owner, connections] of this.#idle) {
      for (const connection of connections) if (now >= connection.idleUntil) connection.abort();
      const open = connections.filter(({ socket }) => !socket.destroyed);
      if (open.length > 0) this.#idle.set(owner, open);
      else this.#idle.delete(owner);
      this.#idleCount += open.length;
    }
  }
}
