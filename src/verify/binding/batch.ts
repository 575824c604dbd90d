import { concat, equalBytes } from '../../util/bytes.ts';
import { digest } from '../core/crypto.ts';

/** A caller's place among the requests that share one report. */
export interface BatchProof {
  index: number;
  size: number;
  path: Uint8Array[];
}

export function batchLeaf(nonce: Uint8Array, exporter: Uint8Array = new Uint8Array()): Uint8Array {
  return concat(Uint8Array.of(nonce.length), nonce, exporter);
}

/** Verifies an inclusion proof as RFC 9162 §2.1.3.2 does. */
export async function isIncluded(leaf: Uint8Array, proof: BatchProof, root: Uint8Array): Promise<boolean> {
  if (proof.index >= proof.size) return false;
  let [index, last] = [BigInt(proof.index), BigInt(proof.size - 1)];
  let hash = await digest('SHA-256', concat(Uint8Array.of(0), leaf));
  for (const sibling of proof.path) {
    if (last === 0n) return false;
    const onRight = index % 2n === 1n || index === last;
    hash = await digest('SHA-256', concat(Uint8Array.of(1), ...(onRight ? [sibling, hash] : [hash, sibling])));
    while (onRight && index % 2n === 0n && index > 0n) [index, last] = [index / 2n, last / 2n];
    [index, last] = [index / 2n, last / 2n];
  }
  return last === 0n && equalBytes(hash, root);
}
