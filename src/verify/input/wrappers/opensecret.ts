/** OpenSecret's reply. The caller's nonce and the enclave's key are fields of the Nitro document itself. */
import { asBlob } from '../../core/json.ts';
import { nitroEvidence } from '../../nitro/verify.ts';
import type { Members } from '../members.ts';
import type { Wrapped } from '../types.ts';

export async function readOpensecret(top: Members): Promise<Wrapped[]> {
  return [{ format: 'opensecret', evidence: nitroEvidence(top.read('attestation_document', asBlob)) }];
}
