/** Evidence in attestation-rs's self-describing form. */
import { toBase64 } from '../util/bytes.ts';
import type { EvidenceEntry, PlatformLabel, StapledCollateral } from '../verify/types.ts';
import { REPORT_SIZE, readCertificateTable } from './snp-abi.ts';

export interface Envelope {
  platform: PlatformLabel;
  /** attestation-rs has no form for Nitro, which comes as a document's entries. */
  evidence: Record<string, unknown> | EvidenceEntry[];
  collateral?: StapledCollateral;
}

function members({ kind, blob, cc_eventlog, event_log, vm_config, manifest }: EvidenceEntry): Record<string, unknown> {
  if (kind === 'tdx') return { quote: blob, cc_eventlog, event_log, vm_config };
  const bytes = Buffer.from(blob, 'base64');
  if (kind !== 'sevsnp') return JSON.parse(bytes.toString());
  const { vlek, vcek = vlek, ask, ark } = readCertificateTable(bytes.subarray(REPORT_SIZE));
  return {
    attestation_report: bytes.toString('base64', 0, REPORT_SIZE),
    // attestation-rs has one member for either kind of signing key.
    cert_chain: vcek ? { vcek: toBase64(vcek), ask: ask && toBase64(ask), ark: ark && toBase64(ark) } : null,
    manifest,
  };
}

/**
 * @example
 * writeFileSync('evidence.json', JSON.stringify(toEnvelope('snp', snp.evidence(nonce), snp.collateral)));
 */
export function toEnvelope(
  platform: PlatformLabel,
  entries: EvidenceEntry[],
  collateral?: StapledCollateral,
): Envelope {
  const [first] = entries;
  const evidence = !first || first.kind.startsWith('nitro') ? entries : members(first);
  return { platform, evidence, ...(collateral && Object.keys(collateral).length > 0 && { collateral }) };
}
