/** Hands out a socket only once that socket's key is proven. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { TLSSocket } from 'node:tls';
import { LRUCache } from 'lru-cache';
import { retryAfterMs } from '../net/http.ts';
import { readPolicies } from '../trust/verify.ts';
import { backOff, DeadlineError } from '../util/deadline.ts';
import { isObject } from '../util/object.ts';
import type { OptionTable } from '../util/options.ts';
import { fail } from '../verify/core/fail.ts';
import type { VerifyResult } from '../verify/types.ts';
import { ThrottledError } from './endpoints.ts';
import type { GpuMemory } from './gpus.ts';
import { type Judge, type Proof, prove, SERVER_OPTIONS, type ServerOptions } from './live.ts';
import { isCurrent, REQUIREMENTS, type Requirements, readRequirements, verifyToSend } from './requirements.ts';
import { dial, isOpen, nameOf, TIMEOUT_MS, type TlsConnection } from './tls.ts';
import { Turns } from './turns.ts';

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
/** The first wait after a 429 that names none. It doubles each time. */
const PAUSE_MS = 250;

export type OpenSocket = (url: URL) => Promise<TLSSocket>;

/**
 * Whether a certificate proves an origin's later connections by itself. An attestation under way is there too, so that
 * others wait for it.
 */
type Proofs = LRUCache<string, Promise<boolean>>;

/** Such a key may be in other hands, such as those of a replica with another config. */
function hasLeftVm({ data }: VerifyResult): boolean {
  const { key_origin: origin = 'generated', key_stored: stored = false } = isObject(data?.tls) ? data.tls : {};
  // Envoy reads its key from a file, whichever certificate it shows.
  return origin !== 'generated' || stored !== false || data?.behind_envoy === true;
}

export class AttestedConnector {
  lastResult: VerifyResult | undefined;
  readonly #options: AttestedOptions;
  readonly #judge: Judge;
  readonly #lifetimeMs: number;
  /** Origins that have once bound evidence to a connection, and so may never offer less. */
  readonly #gates = new Set<string>();
  /** Origins that have once put a nonce in Tinfoil's format, and so may never ignore one. */
  readonly #fresh = new Set<string>();
  readonly #gpus: GpuMemory = new LRUCache({ max: MAX_KEYS });
  readonly #turns = new Turns((error) => error instanceof DeadlineError || error instanceof ThrottledError);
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

  /** A server may hang up while its evidence is being checked, so a second connection is tried. */
  async #open(url: URL, proofs: Proofs): Promise<TLSSocket> {
    for (let tries = 0; tries < 2; tries++) {
      const connection = await this.#admit(url, await dial(url, this.#options), proofs);
      if (isOpen(connection)) return connection.socket;
      connection.socket.destroy();
    }
    throw new Error(`${url.host} closes its connections before they can be used`);
  }

  async #admit(url: URL, connection: TlsConnection, proofs: Proofs): Promise<TlsConnection> {
    const attest = (): Promise<Proof> => this.#attest(url, connection);
    if (this.#options.attestEveryConnection) return (await attest()).connection;
    const name = nameOf(url, connection);
    const known = proofs.get(name);
    if (known) {
      const keySuffices = await known.catch((error: unknown) => {
        connection.socket.destroy();
        throw error;
      });
      return keySuffices ? connection : (await attest()).connection;
    }
    const attempt = attest();
    // A proof may end on another connection, and then says nothing about this one's key.
    const keySuffices = attempt.then(({ connection: proven, result }) => {
      if (nameOf(url, proven) === name) return !hasLeftVm(result);
      proofs.delete(name);
      return false;
    });
    proofs.set(name, keySuffices);
    await keySuffices.catch(() => proofs.delete(name));
    return (await attempt).connection;
  }

  async #attest(url: URL, first: TlsConnection): Promise<Proof> {
    // A server closes a connection that stays silent, so one that must wait is dialled again in its turn.
    const hangUp = (): unknown => first.socket.destroy();
    const proof = await this.#turns.run(url.host, hangUp, (lastSuccessAt) => this.#prove(url, first, lastSuccessAt));
    const { connection, result, proves } = proof;
    if (proves === 'connection') this.#gates.add(url.host);
    if (proves === 'fresh-key') this.#fresh.add(url.host);
    try {
      if (proves === 'key') this.#requireStaleAllowed(url);
      await this.#options.onVerified?.(result, url.origin);
    } catch (error) {
      connection.socket.destroy();
      throw error;
    }
    this.lastResult = result;
    return proof;
  }

  /** Asks again after a 429. While other proofs get through, this one is only unlucky, so its time starts anew. */
  async #prove(url: URL, first: TlsConnection, lastSuccessAt: () => number): Promise<Proof> {
    const startedAt = performance.now();
    for (let tries = 1; ; tries++) {
      const fallback = this.#gates.has(url.host) ? false : this.#options.fallback;
      try {
        return await prove(url, first, { ...this.#options, fallback }, this.#judge, this.#gpus);
      } catch (error) {
        if (!(error instanceof ThrottledError)) throw error;
        const pause = retryAfterMs(error.retryAfter) || backOff(tries, PAUSE_MS);
        const giveUpAt = Math.max(startedAt, lastSuccessAt()) + (this.#options.timeoutMs ?? TIMEOUT_MS);
        if (performance.now() + pause >= giveUpAt) throw error;
        await sleep(pause);
      }
    }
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
