/** Evidence in attestation-rs's self-describing form. */
import { toBase64 } from '../util/bytes.ts';
import type { EvidenceEntry, PlatformLabel } from '../verify/types.ts';
import { REPORT_SIZE, readCertificateTable } from './snp-abi.ts';

export interface Envelope {
  platform: PlatformLabel;
  evidence: Record<string, unknown>;
}

function members({ kind, blob, cc_eventlog, event_log, vm_config, manifest }: EvidenceEntry): Record<string, unknown> {
  if (kind === 'tdx') return { quote: blob, cc_eventlog, event_log, vm_config };
  if (kind === 'nitronsm' || kind === 'nitrotpm') return { document: blob };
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
 * writeFileSync('evidence.json', JSON.stringify(toEnvelope('snp', snp.evidence(nonce))));
 */
export function toEnvelope(platform: PlatformLabel, evidence: EvidenceEntry[]): Envelope {
  return { platform, evidence: Object.assign({}, ...evidence.map(members)) };
}
