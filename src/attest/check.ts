import { verify, X509Certificate } from 'node:crypto';
import type { EvidenceEntry } from '../verify/types.ts';
import { field } from './layout.ts';
import { REPORT, REPORT_SIZE, readCertificateTable, SIGNED_SIZE } from './snp-abi.ts';
import type { Attested } from './types.ts';

/** Throws unless the evidence is a signed SNP report over `reportData`. */
export async function checkEvidence(evidence: EvidenceEntry[], reportData: Uint8Array): Promise<Attested> {
  const blob = Buffer.from(evidence[0]?.blob ?? '', 'base64');
  if (!field(blob, REPORT.report_data).equals(reportData)) throw new Error('the report is for other data');
  const key = new X509Certificate(readCertificateTable(blob.subarray(REPORT_SIZE)).vcek ?? '').publicKey;
  const signature = Buffer.concat([0, 72].map((at) => Buffer.from(field(blob, [SIGNED_SIZE + at, 48])).reverse()));
  if (!verify('sha384', blob.subarray(0, SIGNED_SIZE), { key, dsaEncoding: 'ieee-p1363' }, signature)) {
    throw new Error('the report has a bad signature');
  }
  return { evidence, measured: [{ kind: 'sevsnp', launch_digest: field(blob, REPORT.measurement).toString('hex') }] };
}
