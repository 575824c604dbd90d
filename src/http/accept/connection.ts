import type { ServerHttp2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { addressGroup } from '../../net/addresses.ts';
import type { Client, Limits, Peer } from './client.ts';
import type { Exchange } from './exchange.ts';

/** A client that was told to keep its connection may send the next request at once, and that must not be lost. */
const LAST_REQUEST_MS = 500;

export interface Handler {
  request(exchange: Exchange): void;
  closed?(connection: Client): void;
}

/** One client connection and the exchanges that are open on it. */
export class Connection implements Client {
  readonly socket: Socket;
  readonly peer: Peer;
  readonly addressGroup: string;
  readonly limits: Limits;
  readonly exchanges: Exchange[] = [];
  readonly #handler: Handler;
  session: ServerHttp2Session | undefined = undefined;
  draining = false;
  #idleBy: number;

  constructor(socket: Socket, peer: Peer, limits: Limits, handler: Handler) {
    this.socket = socket;
    this.peer = peer;
    this.addressGroup = addressGroup(peer.address);
    this.limits = limits;
    this.#handler = handler;
    this.#idleBy = performance.now() + limits['header-timeout'];
  }

  add(exchange: Exchange): void {
    this.exchanges.push(exchange);
    this.#handler.request(exchange);
  }

  remove(exchange: Exchange): void {
    const last = this.exchanges.pop();
    if (last && last !== exchange) this.exchanges[this.exchanges.indexOf(exchange)] = last;
    if (this.exchanges.length === 0)
      this.#idleBy = this.draining && !this.session ? performance.now() + LAST_REQUEST_MS : 0;
  }

  /** Enforces every deadline. One timer calls this for all connections, so a request sets none of its own. */
  sweep(now: number): void {
    if (this.exchanges.length === 0) {
      this.#idleBy ||= now + this.limits['idle-timeout'];
      if (now < this.#idleBy) return;
      if (this.draining) this.socket.destroy();
      else this.drain();
    }
    for (const exchange of [...this.exchanges]) exchange.sweep(now);
  }

  /** Takes no more requests, and closes once the open ones are done. */
  drain(): void {
    if (this.draining) return;
    this.draining = true;
    if (this.session) this.session.close();
    else if (this.exchanges.length === 0) this.socket.destroySoon();
  }

  /** Node tells only the reply in progress that its socket has closed, not those pipelined behind it. */
  onClose(): void {
    for (const exchange of [...this.exchanges]) exchange.close();
    this.#handler.closed?.(this);
  }
}
