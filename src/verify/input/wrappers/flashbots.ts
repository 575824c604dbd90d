/** Azure TDX evidence from Flashbots' attested-tls. The claims name the vTPM's key, so its certificate is not needed. */
import { azureEvidence } from '../../azure/verify.ts';
import { asBlob } from '../../core/json.ts';
import type { Members } from '../members.ts';
import type { Wrapped } from '../types.ts';

export async function readFlashbots(top: Members): Promise<Wrapped[]> {
  const evidence = azureEvidence({
    hclReport: top.read('hcl_report_base64', asBlob),
    tdQuote: top.read('tdx_quote_base64', asBlob),
    tpmQuote: top.enter('tpm_attestation').enter('quote'),
    userData: 'longer',
  });
  return [{ format: 'flashbots', evidence }];
}
