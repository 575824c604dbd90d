/** An SEV-SNP report as CCF and Azure Container Instances give it. Microsoft's `uvm_endorsements` stay unverified. */
import { asBase64, asBlob } from '../../core/json.ts';
import { snpEvidence } from '../../snp/verify.ts';
import { readBundles } from '../../x509/bundle.ts';
import type { Members } from '../members.ts';
import type { Wrapped } from '../types.ts';

export async function readCcf(top: Members): Promise<Wrapped[]> {
  const pem = top.optional('endorsements', asBase64);
  const bundle = readBundles(pem?.length ? [pem] : []);
  return [{ format: 'ccf', evidence: snpEvidence(top.read('evidence', asBlob), { bundle }) }];
}
