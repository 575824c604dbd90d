/** A request to Intel Trust Authority. The nonce's `signature` is the service's, and nothing binds it. */
import { concat } from '../../../util/bytes.ts';
import { requireReportData } from '../../binding/stated.ts';
import { digest } from '../../core/crypto.ts';
import { asBase64, asBlob } from '../../core/json.ts';
import type { Proven } from '../../evidence.ts';
import { tdxEvidence } from '../../intel/verify.ts';
import type { BoundValues } from '../../types.ts';
import { readCarried } from '../carried.ts';
import type { Members } from '../members.ts';
import type { Wrapped } from '../types.ts';

export async function readTrustAuthority(top: Members): Promise<Wrapped[]> {
  const tdx = top.enter('tdx');
  const nonce = tdx.has('verifier_nonce') ? tdx.enter('verifier_nonce') : undefined;
  const parts = [
    nonce?.optional('val', asBase64),
    nonce?.optional('iat', asBase64),
    tdx.optional('runtime_data', asBase64),
  ];

  /** The parts have no fixed lengths, so the hash proves them joined and none on its own. */
  async function bind(proven: Proven): Promise<BoundValues> {
    const expected = await digest('SHA-512', concat(...parts.flatMap((part) => part ?? [])));
    requireReportData(proven, expected, 'verifier_nonce and runtime_data');
    return {};
  }

  const evidence = tdxEvidence(tdx.read('quote', asBlob));
  return [{ format: 'trust-authority', evidence, bind, carried: readCarried(top) }];
}
