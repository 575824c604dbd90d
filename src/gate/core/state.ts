/**
 * The two halves of a gate. The core holds the device, the certificates and the limits; a front accepts connections.
 * They may be in different processes, so all that passes between them is plain data.
 */

import type { Limiter } from '../../access/limiter.ts';
import type { ChallengeName } from '../../certs/challenges.ts';
import type { Identity } from '../../certs/identity.ts';
import type { Config } from '../../config/schema.ts';
import type { Peer } from '../../http/accept/client.ts';
import type { Refusal } from '../../protocol/refusals.ts';
import type { Snapshot } from '../metrics/metric.ts';
import type { ProbeUpstream } from './crowding.ts';
import type { ReceiptKey } from './receipt-key.ts';
import type { Novelty, SealedStamp } from './replays.ts';
import type { ServerFinder } from './server-finder.ts';
import type { Accounts } from './usage/ledger.ts';

/** Raw X25519 keys. */
export interface HpkeKeys {
  publicKey: Buffer;
  privateKey: Buffer;
}

/** An identity that has been attested, and so may be served. */
export interface Presentation {
  identity: Identity;
  ticketKeys: Buffer;
  /** The reply of `/.well-known/tinfoil-attestation`, on platforms that the format has a name for. */
  tinfoil?: string;
  /** In PEM, where `/.well-known/tinfoil-certificate` serves another certificate than TLS does. */
  tinfoilCertificate?: string;
}

/** What the gate's listeners know of a client, and what they showed it. */
export interface TlsPeer extends Peer {
  /** Absent behind Envoy, which ends TLS itself. */
  presentation?: Presentation;
  /** SHA-256 of the client's certificate, on the mTLS port. */
  clientFingerprint?: string;
}

export const peerOf = ({ connection }: { connection: { peer: Peer } }): TlsPeer => connection.peer;

/** A document's `data.tls`. */
export interface TlsStatement {
  public?: string;
  spki?: string;
  key_origin?: Identity['origin'];
  key_stored?: boolean;
  client?: string;
  private?: string;
}

/** What must be verified for a gate to forward anything. */
export type Prerequisite = 'dependencies' | 'gpus' | 'gpu-count';

export interface State {
  config: Config;
  /** Counts reloads, since the files that a config names can change while it does not. */
  reloads: number;
  public?: Presentation;
  private?: Presentation;
  hpke: HpkeKeys;
  /** Both are present only where receipts are signed. */
  receiptKey?: ReceiptKey;
  configDigest?: string;
  /** While any is listed, nothing may be forwarded. */
  halted: Prerequisite[];
  /** The gate will stop after `drain-delay`, so no connection is kept for another request. */
  leaving?: boolean;
  /** The places in `upstreams` of those that fail their health check. */
  down?: number[];
}

/** `heldGpus` is the digest of GPU evidence that the caller has no need of. */
export type DocumentRequest = { tls: TlsStatement; requestId: string; heldGpus?: string } & (
  | { kind: 'cached' }
  /** `address` is whom to charge, unless the caller is exempt. */
  | { kind: 'batched'; address?: string; nonce: Uint8Array; exporter?: Uint8Array }
  | { kind: 'single'; address?: string; nonce?: string; visited?: string }
  | { kind: 'tinfoil'; address?: string; nonce: Uint8Array }
);

export type DocumentReply =
  /** `gpus`, which callers share, takes the place of the last part's closing brace. */
  { parts: Uint8Array[]; gpus?: Uint8Array } | { refusal: Refusal; retryAfterMs?: number; message?: string };

/** What the core knows of the upstreams, for all fronts. */
export interface UpstreamServices {
  findServer: ServerFinder['find'];
  probe: ProbeUpstream;
  /** Which of `upstreams` holds a stored response. */
  noteResponse(place: [id: string, index: number]): void;
  responseHolder(id: string): Promise<number | null>;
}

/** What a front asks of the core. */
export interface CoreServices extends UpstreamServices {
  limiter: Limiter;
  accounts: Accounts;
  document(request: DocumentRequest, signal: AbortSignal): Promise<DocumentReply>;
  challenge(name: ChallengeName): Promise<string | undefined>;
  novelty(stamp: SealedStamp): Novelty | Promise<Novelty>;
}

export interface Ports {
  main: number;
  mtls?: number;
}

/** What the core asks of its fronts, whether they are one in its own process or many workers. */
export interface Fronts {
  readonly ports: Ports;
  /** Does all of a reload that can fail, and puts nothing in service. `null` drops what was staged and not used. */
  stage(config: Config | null): Promise<void>;
  update(state: State): Promise<void>;
  /** Closes idle connections to this upstream, which takes no new ones. */
  makeRoom(index: number): void;
  /** Each front's metrics. */
  metrics(): Promise<Snapshot[][]>;
  /** How many are serving. */
  count(): number;
  /** Lets open requests finish, until the deadline. */
  close(deadlineMs: number): Promise<void>;
}
