import { createHash } from 'node:crypto';
import type { PathRules } from './paths.ts';

/** Whoever presented a valid credential. */
export interface Caller {
  /** Names the credential in revocation, logs and upstream headers. It reveals nothing of the credential. */
  id: string;
  /** Text from outside, which goes into usage records alone. */
  customer?: string;
  /** Takes the place of `id` in limits and budgets, so that a customer's keys share them. */
  customerId?: string;
  /** In Unix milliseconds. */
  expiresAt: number;
  /** Narrows the gate's own paths. */
  paths?: PathRules;
  rate?: number;
  burst?: number;
  tokensPerMinute?: number;
  tokensPerDay?: number;
  tokensPerMonth?: number;
  /** Narrows the gate's own models. */
  models?: string[];
}

/** Why a credential was not accepted. */
export interface Denial {
  denied:
    | 'missing'
    | 'invalid'
    | 'expired'
    | 'revoked'
    | 'unpaid'
    | 'forbidden'
    | 'throttled'
    | 'guessing'
    | 'unavailable';
  retryAfterMs?: number;
}

export type Decision = Caller | Denial;

/** 32 hex digits. `kind` keeps different kinds of caller from sharing an id. */
export function callerId(
  kind: 'key' | 'jwt' | 'opaque' | 'customer' | 'address',
  identity: string | Uint8Array,
): string {
  return createHash('sha256').update(`teegate ${kind}\0`).update(identity).digest().toString('hex', 0, 16);
}

/** Where a store keeps one of a caller's limits. A caller with no key is limited by address, which is not shown there. */
export function storeKey(id: string, limit: string): string {
  return `teegate:1:{${/[.:]/.test(id) ? callerId('address', id) : id}}:${limit}`;
}
