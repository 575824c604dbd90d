/** A client's connection, as a request sees it. */
import type { Socket } from 'node:net';

export interface Peer {
  address: string;
  /** The socket under TLS. */
  tcp: Socket;
}

/** Named as the settings under `limits` are. Times are in milliseconds. */
export type Limits = Record<
  `${'header' | 'body' | 'send' | 'idle'}-timeout` | 'header-size' | 'http2-streams' | 'http2-resets',
  number
>;

export interface Client {
  readonly socket: Socket;
  readonly peer: Peer;
  /** The address, or for IPv6 its /64, which limits count as one. */
  readonly addressGroup: string;
  readonly limits: Limits;
  readonly draining: boolean;
  drain(): void;
  remove(exchange: object): void;
}
