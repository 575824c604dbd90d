/**
 * Signed API keys. One in sev-shim's format is 16 random bytes, issue time, validity, and an Ed25519 signature over
 * those. One with a plan is a JWT under a header of its own.
 */
import { createPublicKey, type KeyObject, verify } from 'node:crypto';
import { callerId, type Decision } from './caller.ts';

export const SIGNED_BYTES = 32;
export const ISSUED_AT = 16;
export const VALIDITY = 24;

/** How far a signer's clock may run ahead of the gate's. */
const CLOCK_SKEW_MS = 300_000;

export const MAX_TOKEN_LENGTH = 8192;

/**
 * How every key with a plan begins. It is signed, and longer than all that sev-shim's format signs, so nothing else that
 * a signer signs can pass for such a key, nor such a key for anything else (RFC 8725, section 3.11).
 */
export const PLAN_KEY_START = `${Buffer.from('{"alg":"EdDSA","typ":"teegate-key-1+jwt"}').toString('base64url')}.`;

export const isPlanKey = (text: string): boolean => text.startsWith(PLAN_KEY_START);

/** Leaves out the signature, which has several spellings. */
export const planKeyId = (text: string): string => callerId('key', text.split('.', 2).join('.'));

export interface ApiKey {
  id: string;
  /** In Unix milliseconds. */
  issuedAt: number;
  expiresAt: number;
  signed: Buffer;
  signature: Buffer;
}

/** Reads a key without verifying it. Its 96 bytes have exactly one spelling. */
export function parseKey(text: string): ApiKey | undefined {
  if (!/^[\w-]{128}$/.test(text)) return undefined;
  const bytes = Buffer.from(text, 'base64url');
  const signed = bytes.subarray(0, SIGNED_BYTES);
  const issuedAt = Number(bytes.readBigUInt64BE(ISSUED_AT)) * 1000;
  const expiresAt = issuedAt + Number(bytes.readBigUInt64BE(VALIDITY)) * 1000;
  return { id: callerId('key', signed), issuedAt, expiresAt, signed, signature: bytes.subarray(SIGNED_BYTES) };
}

/** `text` is the raw 32 bytes in base64url. */
export function importPublicKey(text: string): KeyObject {
  return createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x: text } });
}

/** `undefined` means that none of the signers made this key. */
export function verifyKey(key: ApiKey, signers: KeyObject[], now: number): Decision | undefined {
  if (!signers.some((signer) => verify(null, key.signed, signer, key.signature))) return undefined;
  return decideByDates(key, now);
}

export function decideByDates(key: Pick<ApiKey, 'id' | 'issuedAt' | 'expiresAt'>, now: number): Decision {
  if (key.issuedAt > now + CLOCK_SKEW_MS) return { denied: 'invalid' };
  return now < key.expiresAt ? { id: key.id, expiresAt: key.expiresAt } : { denied: 'expired' };
}
