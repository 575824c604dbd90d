/** Sends an admitted request to one upstream by the means that suits it. */

import type { IncomingHttpHeaders } from 'node:http';
import type { Client } from '../accept/client.ts';
import type { Exchange } from '../accept/exchange.ts';
import { type Http1Exchange, isUpgrade } from '../accept/http1.ts';
import { type BodyOpener, forWriting, type Opened } from './body.ts';
import { type Destination, forward, type Replies } from './forwarding.ts';
import type { HeaderFilter } from './headers.ts';
import type { StreamRules } from './pacer.ts';
import type { UpstreamPool } from './pool.ts';
import { writeRequest } from './request.ts';
import { receiveBody } from './request-body.ts';
import { tunnel } from './websocket.ts';

/** What a reload can change. */
export interface ForwardingRules {
  headers: HeaderFilter;
  maxBodyBytes: number;
  /** Without these, a stream of events passes as it comes. */
  streams?: StreamRules;
  /** An offered subprotocol that `headers` hides. A browser closes a WebSocket on which none was chosen. */
  hiddenProtocol?(headers: IncomingHttpHeaders): string | undefined;
}

export class Relay {
  readonly #pool: UpstreamPool;
  readonly #replies: Replies;

  constructor(pool: UpstreamPool, replies: Replies) {
    this.#pool = pool;
    this.#replies = replies;
  }

  /** Streams the body as it comes. The caller has checked its framing, with `refuseFraming`. */
  send(exchange: Exchange, rules: ForwardingRules, opener?: BodyOpener): undefined {
    if (isUpgrade(exchange)) return this.upgrade(exchange, rules);
    receiveBody(exchange, rules.maxBodyBytes, opener, (opened) => this.deliver(exchange, rules, opened));
  }

  /** Sends a body that has been received. */
  deliver(
    exchange: Exchange,
    rules: ForwardingRules,
    opened: Opened,
    watchers?: Pick<Destination, 'tap' | 'reroute'>,
  ): void {
    const { body, length, sealer, written } = forWriting(opened);
    const all = rules.headers(exchange);
    // A browser would try to unzip the ciphertext.
    const headers = sealer ? all.filter((_, at) => all[at - (at % 2)] !== 'accept-encoding') : all;
    const request = writeRequest(exchange.method, exchange.target, headers, body, length);
    if (request) request.written = written;
    forward(exchange, this.#destination(rules, watchers), request, sealer);
  }

  #destination({ streams }: ForwardingRules, watchers?: Pick<Destination, 'tap' | 'reroute'>): Destination {
    return { pool: this.#pool, replies: this.#replies, streams, tap: watchers?.tap, reroute: watchers?.reroute };
  }

  /** For an exchange that `isUpgrade`. */
  upgrade(exchange: Exchange, rules: ForwardingRules, reroute?: Destination['reroute']): undefined {
    const hidden = rules.hiddenProtocol?.(exchange.headers);
    tunnel(exchange as Http1Exchange, rules.headers(exchange), this.#destination(rules, { reroute }), hidden);
  }

  forget(connection: Client): void {
    this.#pool.forget(connection);
  }

  makeRoom(): void {
    this.#pool.makeRoom();
  }

  close(): void {
    this.#pool.close();
  }
}
