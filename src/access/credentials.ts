/** Decides on an `Authorization` header: a signed key, a JWT, or a key that only the key server knows. */

import type { KeyObject } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Rate } from '../util/buckets.ts';
import { callerId, type Decision } from './caller.ts';
import { CredentialHistory } from './history.ts';
import { type JwtOptions, JwtVerifier } from './jwt.ts';
import { KeyServer, type KeyServerOptions } from './key-server.ts';
import { importPublicKey, isPlanKey, MAX_TOKEN_LENGTH, parseKey, verifyKey } from './keys.ts';
import { verifyPlanKey } from './plan-keys.ts';

const MAX_CACHED = 100_000;
const MAX_CACHED_CHARACTERS = 16 * 2 ** 20;
/** Charging this much for each entry bounds their number. With `max`, the cache would make room for all at the start. */
const LEAST_CHARACTERS = Math.ceil(MAX_CACHED_CHARACTERS / MAX_CACHED);
const JWT = /^ey[\w-]+\.[\w-]+\.[\w=-]*$/;

/** sev-shim takes a key with or without the scheme. */
const tokenOf = (header: string): string => header.replace(/^bearer( +|$)/i, '');

export interface CredentialOptions {
  signers: string[];
  revoked: string[];
  jwt?: JwtOptions;
  keyServer?: KeyServerOptions;
  /** Per address; 0 means no limit. */
  failuresPerMinute: number;
}

export class Credentials {
  readonly #signers: KeyObject[];
  readonly #revoked: Set<string>;
  readonly #failureRate: Rate;
  readonly #history: CredentialHistory;
  readonly #verified = new LRUCache<string, Decision>({
    maxSize: MAX_CACHED_CHARACTERS,
    sizeCalculation: (_, header) => Math.max(header.length, LEAST_CHARACTERS),
  });
  #jwt: JwtVerifier | undefined;
  #keyServer: KeyServer | undefined;

  private constructor({ signers, revoked, failuresPerMinute }: CredentialOptions, history: CredentialHistory) {
    this.#signers = signers.map(importPublicKey);
    this.#revoked = new Set(revoked);
    this.#failureRate = { rate: failuresPerMinute / 60, burst: failuresPerMinute };
    this.#history = history;
  }

  static async create(options: CredentialOptions, history = new CredentialHistory()): Promise<Credentials> {
    const credentials = new Credentials(options, history);
    if (options.keyServer) credentials.#keyServer = new KeyServer(options.keyServer);
    if (options.jwt) {
      credentials.#jwt = new JwtVerifier(options.jwt, () => credentials.#verified.clear());
      const { keySet } = credentials.#jwt;
      keySet.inherit(history.keySet);
      history.keySet = keySet;
      await keySet.refresh();
    }
    return credentials;
  }

  /**
   * Answers at once, with no public-key work, for a key or token that it has verified before. Never rejects. Without an
   * address, the credential is one that is in use already, so the limit on guesses does not hold the answer back.
   */
  decide(header: string | undefined, path: string, addressGroup?: string): Decision | Promise<Decision> {
    if (!header) return { denied: 'missing' };
    const known = this.#verified.get(header);
    if (known && 'denied' in known) return known;
    if (known && Date.now() >= known.expiresAt) return { denied: 'expired' };
    if (known && (!this.#jwt || this.#jwt.keySet.keys)) return known;

    const token = tokenOf(header);
    // Only an issuer's token depends on the key set.
    if (known && (isPlanKey(token) || !token.includes('.'))) return known;
    if (!token) return { denied: 'missing' };
    const fingerprint = callerId('opaque', token);
    const acceptedBefore = addressGroup === undefined || this.#history.accepted.has(fingerprint);
    const barred = !acceptedBefore && this.#history.bar(fingerprint, addressGroup, this.#failureRate);
    if (barred) return barred;

    const settle = (decision: Decision): Decision => {
      const outcome: Decision = 'id' in decision && this.#revoked.has(decision.id) ? { denied: 'revoked' } : decision;
      if ('id' in outcome) {
        this.#history.record({ fingerprint });
        // The key server's answers are for one path, and it keeps them itself.
        if (outcome.id !== fingerprint) this.#verified.set(header, outcome);
      } else if (['invalid', 'expired', 'revoked'].includes(outcome.denied)) {
        if (addressGroup !== undefined)
          this.#history.record({ fingerprint, failure: { address: addressGroup, rate: this.#failureRate } });
        // A client that retries with a lapsed key is not guessing, and must not keep its successor out.
        if (outcome.denied !== 'invalid') this.#verified.set(header, outcome);
      }
      return outcome;
    };
    const decision = this.#examine(token, path, acceptedBefore);
    return decision instanceof Promise ? decision.then(settle) : settle(decision);
  }

  #examine(token: string, path: string, acceptedBefore: boolean): Decision | Promise<Decision> {
    if (token.length > MAX_TOKEN_LENGTH || /[^!-~]/.test(token)) return { denied: 'invalid' };
    const askServer = (): Decision | Promise<Decision> =>
      this.#keyServer?.decide(token, path, acceptedBefore) ?? { denied: 'invalid' };
    if (isPlanKey(token)) {
      return verifyPlanKey(token, this.#signers).then((decision) => decision ?? askServer());
    }
    if (this.#jwt && JWT.test(token)) return this.#jwt.verify(token);
    const key = this.#signers.length > 0 ? parseKey(token) : undefined;
    return (key && verifyKey(key, this.#signers, Date.now())) ?? askServer();
  }

  close(): void {
    this.#jwt?.keySet.close();
    this.#keyServer?.close();
  }
}
