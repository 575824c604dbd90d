/** The key that signs receipts. It is new at each start, and leaves the core only for the gate's own workers. */
import { newKeyPair } from '../../certs/key-pair.ts';

export interface ReceiptKey {
  /** The Ed25519 public key in hex, as the evidence states it. */
  id: string;
  /** The same object for as long as the gate runs, since `jose` remembers by it the key that it has imported. */
  jwk: JsonWebKey;
}

export function newReceiptKey(): ReceiptKey {
  const jwk = newKeyPair('ed25519').privateKey.export({ format: 'jwk' });
  return { id: Buffer.from(jwk.x ?? '', 'base64url').toString('hex'), jwk };
}
