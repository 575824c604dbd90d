/**
 * Connections to the upstream. A server may answer without reading a request's body, and then take that body for the
 * start of the next request. Nothing in its reply shows this, so a connection that has carried a body belongs to the
 * caller who sent it, and no other caller is ever given it.
 */

import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { batch } from '../../util/batch.ts';
import { adopt, type Connect, type Owner, UpstreamConnection } from './connection.ts';
import { whenOpen } from './upstream.ts';

/** How much sooner than the upstream the gate gives up an idle connection. */
const KEEP_ALIVE_MARGIN_MS = 500;
/** For all of a process's pools together. */
const MAX_IDLE = 2048;
/** How long a new connection may go unanswered before the server is asked whether it takes any. */
const UNANSWERED_MS = 250;
/** How long a server that took no new connection is held to the number that it was serving. */
const CROWDED_MS = 10_000;

const pools = new Set<UpstreamPool>();
let idleInAll = 0;

/** A socket at once, or one that has first to be proven. */
export type Dial = { connect: Connect } | { prove(): Promise<Socket> };

/**
 * Tells a slow reply from a server that has a thread for each connection, and has given them all to idle ones. It asks
 * something quick on a new connection, has `makeRoom` called while no answer comes, and resolves to whether one came.
 * `couldHelp` says whether this pool has had an idle connection to give up.
 */
export type Probe = (couldHelp: boolean) => Promise<boolean>;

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
  readonly #probe: Probe | undefined;
  readonly #sockets = new Set<Socket>();
  /** The sockets that the server may not have taken up yet, oldest first, and when each was opened. */
  readonly #waiting = new Map<Socket, number>();
  #isWatching = false;
  #keptAt = 0;
  /** While more sockets than this are open, none is kept idle. */
  #room = Number.POSITIVE_INFINITY;
  #crowdedUntil = 0;

  constructor(dial: Dial, idleMs: number, probe?: Probe) {
    pools.add(this);
    this.dial = dial;
    this.#probe = probe;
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
    this.#track(connection.socket);
    return connection;
  }

  /** An open socket that never comes back, as for a WebSocket. */
  async openUnpooled(): Promise<Socket> {
    return 'prove' in this.dial ? this.dial.prove() : whenOpen(this.#track(this.dial.connect()));
  }

  /** Frees a thread of the server's for each connection that waits, and one for the probe. */
  makeRoom(): void {
    this.#room = this.#sockets.size - this.#unanswered().length - 1;
    this.#crowdedUntil = performance.now() + CROWDED_MS;
    this.#trim();
  }

  /** Closes the idle connections of a caller who cannot come back. */
  forget(owner: Owner): void {
    for (let connection = this.#take(owner); connection; connection = this.#take(owner)) connection.abort();
    this.#idle.delete(owner);
  }

  close(): void {
    pools.delete(this);
    clearInterval(this.#sweeper);
    this.#closeIdle(Number.POSITIVE_INFINITY);
  }

  #track(socket: Socket): Socket {
    this.#sockets.add(socket.on('close', () => this.#forgetSocket(socket)));
    this.#waiting.set(socket, performance.now());
    this.#trim();
    if (this.#probe && !this.#isWatching) void this.#watch(this.#probe);
    return socket;
  }

  #forgetSocket(socket: Socket): void {
    this.#sockets.delete(socket);
    this.#waiting.delete(socket);
  }

  /** A server takes connections up in order, so an answer on one speaks for all that were opened before it. */
  #unanswered(takenUpBy = 0): number[] {
    let since = takenUpBy;
    for (const [socket, openedAt] of this.#waiting) if (socket.bytesRead > 0) since = Math.max(since, openedAt);
    for (const [socket, openedAt] of this.#waiting) if (openedAt <= since) this.#waiting.delete(socket);
    return [...this.#waiting.values()];
  }

  async #watch(probe: Probe): Promise<void> {
    this.#isWatching = true;
    while (this.#waiting.size > 0 && pools.has(this)) {
      await sleep(UNANSWERED_MS, undefined, { ref: false });
      const now = performance.now();
      const [oldest = now] = this.#unanswered();
      const couldHelp = this.#idleCount > 0 || this.#keptAt > oldest;
      if (now - oldest >= UNANSWERED_MS && (await probe(couldHelp).catch(() => false))) this.#unanswered(now);
    }
    this.#isWatching = false;
  }

  #trim(): void {
    while (this.#sockets.size > this.#room && this.#idleCount > 0) this.#closeOne();
  }

  #countIdle(change: number): void {
    this.#idleCount += change;
    idleInAll += change;
  }

  readonly #keep = (connection: UpstreamConnection): void => {
    if (!pools.has(this)) {
      connection.abort();
      return;
    }
    this.#keptAt = performance.now();
    connection.idleUntil = this.#keptAt + Math.min(this.#idleMs, connection.keepAliveMs - KEEP_ALIVE_MARGIN_MS);
    const connections = this.#idle.get(connection.owner);
    if (connections) connections.push(connection);
    else this.#idle.set(connection.owner, [connection]);
    this.#countIdle(1);
    this.#trim();
    if (idleInAll <= MAX_IDLE) return;
    let fullest: UpstreamPool = this;
    for (const pool of pools) if (pool.#idleCount > fullest.#idleCount) fullest = pool;
    fullest.#closeOne();
  };

  #take(owner: Owner | undefined): UpstreamConnection | undefined {
    const connections = this.#idle.get(owner);
    for (let connection = connections?.pop(); connection; connection = connections?.pop()) {
      this.#countIdle(-1);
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
      this.#countIdle(-1);
      this.#forgetSocket(connection.socket);
      connection.abort();
      return;
    }
  }

  #closeIdle(now: number): void {
    if (now >= this.#crowdedUntil) this.#room = Number.POSITIVE_INFINITY;
    for (const [owner, connections] of this.#idle) {
      for (const connection of connections) if (now >= connection.idleUntil) connection.abort();
      const open = connections.filter(({ socket }) => !socket.destroyed);
      if (open.length > 0) this.#idle.set(owner, open);
      else this.#idle.delete(owner);
      this.#countIdle(open.length - connections.length);
    }
  }
}
