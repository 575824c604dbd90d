/** Evidence in attestation-rs's self-describing form. */

import { toBase64 } from '../../util/bytes.ts';
import { REPORT_SIZE } from '../../verify/snp/report.ts';
import type { EvidenceEntry, PlatformLabel, StapledCollateral } from '../../verify/types.ts';
import { isSignedByVlek, readCertificateTable, type TableEntries } from './snp.ts';

export interface Envelope {
  platform: PlatformLabel;
  /** attestation-rs has no form for Nitro, which comes as a document's entries. */
  evidence: Record<string, unknown> | EvidenceEntry[];
  collateral?: StapledCollateral;
}

const hostTable = (blob: Buffer): TableEntries => readCertificateTable(blob.subarray(REPORT_SIZE));

function snpMembers(blob: Buffer): Record<string, unknown> {
  const { vcek, vlek, ask, ark } = hostTable(blob);
  const leaf = isSignedByVlek(blob) ? vlek : vcek;
  return {
    attestation_report: blob.toString('base64', 0, REPORT_SIZE),
    // attestation-rs has one member for either kind of signing key.
    cert_chain: leaf ? { vcek: toBase64(leaf), ask: ask && toBase64(ask), ark: ark && toBase64(ark) } : null,
  };
}

function members({ kind, blob, cc_eventlog, event_log, vm_config, manifest }: EvidenceEntry): Record<string, unknown> {
  if (kind === 'tdx') return { quote: blob, cc_eventlog, event_log, vm_config };
  const bytes = Buffer.from(blob, 'base64');
  return kind === 'sevsnp' ? { ...snpMembers(bytes), manifest } : JSON.parse(bytes.toString());
}

/** No CRL is fetched when the host gives one, and `cert_chain` has no member for it. */
function withHostCrl(collateral: StapledCollateral, { kind, blob }: EvidenceEntry): StapledCollateral {
  const crl = kind === 'sevsnp' && hostTable(Buffer.from(blob, 'base64')).crl;
  return crl ? { ...collateral, certs: [...new Set([...(collateral.certs ?? []), toBase64(crl)])] } : collateral;
}

/**
 * Puts a simulator's evidence in attestation-rs's envelope, the form that `attest` returns.
 *
 * @example
 * ```js
 * const snp = await simulateSnp();
 * await writeFile('evidence.json', JSON.stringify(toEnvelope('snp', snp.evidence(nonce), snp.collateral)));
 * ```
 *
 * @param platform The platform that the envelope claims.
 * @param entries What a simulator's `evidence` returned.
 * @param collateral Collateral to staple to it.
 * @throws Nothing for entries that a simulator made. It does not check others.
 */
export function toEnvelope(
  platform: PlatformLabel,
  entries: EvidenceEntry[],
  collateral?: StapledCollateral,
): Envelope {
  const [first] = entries;
  const evidence = !first || first.kind.startsWith('nitro') ? entries : members(first);
  const stapled = collateral && first ? withHostCrl(collateral, first) : collateral;
  return { platform, evidence, ...(stapled && Object.keys(stapled).length > 0 && { collateral: stapled }) };
}
