/** Hands out a socket only once that socket's key is proven. */

import { createHash, X509Certificate } from 'node:crypto';
import type { TLSSocket } from 'node:tls';
import { LRUCache } from 'lru-cache';
import { readPolicies } from '../trust/verify.ts';
import { isObject } from '../util/object.ts';
import type { OptionTable } from '../util/options.ts';
import { fail } from '../verify/core/fail.ts';
import { VerificationError } from '../verify/errors.ts';
import type { VerifyResult } from '../verify/types.ts';
import { SELF_SIGNED_BY_GATE } from './endpoints.ts';
import type { GpuMemory } from './gpus.ts';
import { type Inquiry, type Judge, prove, SERVER_OPTIONS, type ServerOptions } from './live.ts';
import { Receipts } from './receipts.ts';
import { dialUntil, isRefusal } from './redial.ts';
import { isCurrent, REQUIREMENTS, type Requirements, readRequirements, verifyToSend } from './requirements.ts';
import { nameOf, requireOpen, TIMEOUT_MS, type TlsConnection } from './tls.ts';
import { type Turn, Turns } from './turns.ts';

/** The options of `attestedFetch` in Node: what a server must prove, and how to reach it. */
export interface AttestedOptions extends Requirements, ServerOptions {
  /** Trust no key, only connections, even if the evidence says that the key never left the VM. It turns `fallback` off. */
  attestEveryConnection?: boolean;
}

export const ATTESTED_OPTIONS: OptionTable<AttestedOptions> = {
  ...REQUIREMENTS,
  ...SERVER_OPTIONS,
  attestEveryConnection: 'switch',
};

const MAX_KEYS = 1024;

export type OpenSocket = (url: URL) => Promise<TLSSocket>;

/**
 * Whether a certificate proves an origin's later connections by itself. An attestation under way is there too, so that
 * others wait for it.
 */
type Proofs = LRUCache<string, Promise<boolean>>;

/** One search for a replica that passes. */
interface Search extends Inquiry {
  url: URL;
  proofs: Proofs;
  turn: Turn;
  /** By certificate, so that a replica which is met again costs only a handshake. */
  refused: Map<string, unknown>;
}

/** Such a key may be in other hands, such as those of a replica with another config. */
function hasLeftVm({ data }: Partial<VerifyResult>): boolean {
  const { key_origin: origin = 'generated', key_stored: stored = false } = isObject(data?.tls) ? data.tls : {};
  // Envoy reads its key from a file, whichever certificate it shows.
  return origin !== 'generated' || stored !== false || data?.behind_envoy === true;
}

/** Whether a replica that failed so may have its key in common with others. Only genuine evidence can tell. */
function mayBeShared(error: unknown, { certificate }: TlsConnection): boolean {
  const isVerdict = error instanceof VerificationError;
  if (isVerdict && error.partial?.signature_valid) return hasLeftVm(error.partial);
  // No gate sends malformed evidence, and `onVerified` refuses only after the evidence has told.
  const mayBeGate = isVerdict ? error.code !== 'malformed' : !isRefusal(error);
  return mayBeGate && new X509Certificate(certificate).issuer !== SELF_SIGNED_BY_GATE;
}

export class AttestedConnector {
  lastResult: VerifyResult | undefined;
  readonly receipts: Receipts | undefined;
  readonly #options: AttestedOptions;
  readonly #judge: Judge;
  readonly #lifetimeMs: number;
  /** Origins that have once bound evidence to a connection, and so may never offer less. */
  readonly #gates = new Set<string>();
  /** Origins that have once put a nonce in Tinfoil's format, and so may never ignore one. */
  readonly #fresh = new Set<string>();
  /** Certificates whose key is known to have left the VM. */
  readonly #shared = new LRUCache<string, true>({ max: MAX_KEYS });
  readonly #gpus: GpuMemory = new LRUCache({ max: MAX_KEYS });
  readonly #turns = new Turns();
  #current: { since: number; until?: number; open: OpenSocket } | undefined;

  constructor(options: AttestedOptions) {
    readPolicies(options);
    const { policies, lifetimeMs } = readRequirements(options);
    const fallback = options.attestEveryConnection ? false : options.fallback;
    this.#options = { ...options, fallback };
    this.#judge = async (verifyWith) => {
      const result = await verifyToSend(policies, options, verifyWith);
      if (result.endorsed_until) this.#endBy(Date.parse(result.endorsed_until));
      return result;
    };
    this.#lifetimeMs = lifetimeMs;
    this.receipts = options.onReceipt ? new Receipts(options.onReceipt, () => createHash('sha256')) : undefined;
  }

  /** The same function for as long as its proofs last. When it changes, the sockets that it opened must be retired. */
  opener(): OpenSocket {
    if (Date.now() > (this.#current?.until ?? Infinity)) this.#current = undefined;
    if (!this.#current || !isCurrent(this.#current.since, this.#lifetimeMs)) {
      const proofs: Proofs = new LRUCache({ max: MAX_KEYS });
      const open: OpenSocket = (url) => this.#open(url, proofs);
      this.#current = { since: Date.now(), open };
    }
    return this.#current.open;
  }

  /** No proof outlasts the endorsement that it rests on. */
  #endBy(time: number): void {
    if (this.#current) this.#current.until = Math.min(this.#current.until ?? time, time);
  }

  /** Forgets every proof. */
  forget(): void {
    this.#current = undefined;
    this.#gpus.clear();
  }

  async #open(url: URL, proofs: Proofs): Promise<TLSSocket> {
    return this.#turns.run(url.host, (turn) => {
      const search: Search = {
        url,
        proofs,
        turn,
        refused: new Map(),
        judge: this.#judge,
        // A receipt needs the whole evidence.
        gpus: this.receipts ? undefined : this.#gpus,
        absent: [],
      };
      const use = async (connection: TlsConnection): Promise<TLSSocket> => {
        await this.#admit(connection, search);
        // A server may hang up while its evidence is being checked.
        return requireOpen(url, connection);
      };
      return dialUntil(url, this.#options, use, () => turn.deadline(this.#options.timeoutMs ?? TIMEOUT_MS));
    });
  }

  async #admit(connection: TlsConnection, search: Search): Promise<void> {
    const { url, proofs, turn, refused } = search;
    const name = nameOf(url, connection);
    if (refused.has(name)) throw refused.get(name);
    // Replicas that share a key may differ, so the failure of one says nothing of a connection that may lead to another.
    const isShared = (error: unknown): boolean => this.#shared.has(name) || mayBeShared(error, connection);
    try {
      const known = proofs.get(name);
      const keySuffices =
        known && (await known.catch((error) => (isShared(error) ? undefined : Promise.reject(error))));
      if (keySuffices) return;
      // A server closes a connection that stays silent, so one that must wait is dialled again in its turn.
      await turn.take(() => connection.socket.destroy());
      requireOpen(url, connection);
      const attempt = this.#attest(connection, search).then((result) => !hasLeftVm(result));
      if (keySuffices === undefined && !this.#options.attestEveryConnection) {
        proofs.set(name, attempt);
        attempt.catch(() => proofs.delete(name));
      }
      await attempt;
    } catch (error) {
      if (isRefusal(error) && !isShared(error)) refused.set(name, error);
      throw error;
    }
  }

  async #attest(connection: TlsConnection, search: Search): Promise<VerifyResult> {
    const { url } = search;
    const fallback = this.#gates.has(url.host) ? false : this.#options.fallback;
    const { result, proves, save } = await prove(url, connection, { ...this.#options, fallback }, search);
    if (hasLeftVm(result)) this.#shared.set(nameOf(url, connection), true);
    if (proves === 'connection') this.#gates.add(url.host);
    if (proves === 'fresh-key') this.#fresh.add(url.host);
    if (proves === 'key') this.#requireStaleAllowed(url);
    this.receipts?.admit(result, await save());
    await this.#options.onVerified?.(result, url.origin);
    this.lastResult = result;
    return result;
  }

  /** Whoever has once had the key and a copy of such a document can show both for ever. */
  #requireStaleAllowed({ host }: URL): void {
    if (this.#fresh.has(host)) {
      fail('binding-mismatch', `${host} gave fresh evidence before and now ignores the nonce: it may be a replay`);
    }
    if (this.#options.fallback === true) return;
    const advice = 'if it is a server such as sev-shim, which takes no nonce, set fallback: true or pass --fallback';
    fail('binding-mismatch', `${host} ignores the nonce, so its evidence may be a replay; ${advice}`);
  }
}
