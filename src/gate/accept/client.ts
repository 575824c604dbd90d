/** A client's connection, as a request sees it. */
import type { Socket } from 'node:net';
import type { Identity } from '../../certs/identity.ts';
import type { Config } from '../../config/schema.ts';

/** An identity that has been attested, and so may be served. */
export interface Presentation {
  identity: Identity;
  ticketKeys: Buffer;
  /** The reply of `/.well-known/tinfoil-attestation`, on platforms that the format has a name for. */
  tinfoil?: string;
  /** In PEM, where `/.well-known/tinfoil-certificate` serves another certificate than TLS does. */
  tinfoilCertificate?: string;
}

/** Who is at the other end, and what they were shown. */
export interface Peer {
  address: string;
  /** The socket under TLS. */
  tcp: Socket;
  /** Absent behind Envoy, which ends TLS itself. */
  presentation?: Presentation;
  /** SHA-256 of the client's certificate, on the mTLS port. */
  clientFingerprint?: string;
}

export type Limits = Pick<
  Config['limits'],
  `${'header' | 'body' | 'send' | 'idle'}-timeout` | 'header-size' | 'http2-streams' | 'http2-resets'
>;

export interface Client {
  readonly socket: Socket;
  readonly peer: Peer;
  /** The address, or for IPv6 its /64, which limits count as one. */
  readonly addressGroup: string;
  readonly limits: Limits;
  readonly draining: boolean;
  drain(): void;
  /** Hands a request to the handler, under the rules that hold now. */
  serve(exchange: object): void;
  remove(exchange: object): void;
}
