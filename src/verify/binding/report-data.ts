import { equalPadded } from '../core/cursor.ts';
import type { Proven } from '../evidence.ts';

/** Whether the guest chose `expected`, padded with zeros. */
export async function binds(proven: Proven, expected: Uint8Array): Promise<boolean> {
  return proven.bindsReportData ? proven.bindsReportData(expected) : equalPadded(expected, proven.reportData);
}

/** The same for a document's 64-byte digest, of which a TPM quote has room for half. */
export async function bindsDigest(proven: Proven, digest: Uint8Array): Promise<boolean> {
  if (await binds(proven, digest)) return true;
  return (
    digest.length === 64 && proven.digestBytes !== undefined && binds(proven, digest.subarray(0, proven.digestBytes))
  );
}
