/** Tells an operator that clients refuse this machine's firmware, or soon will. */
import { formatTime } from '../verify/core/time.ts';
import { VerificationError } from '../verify/errors.ts';
import { readEntries } from '../verify/input/document.ts';
import { Members } from '../verify/input/members.ts';
import { shortfallsOf } from '../verify/snp/floors.ts';
import type { EvidenceEntry } from '../verify/types.ts';
import type { Finding } from './diagnosis.ts';

const NOTICE_MS = 60 * 24 * 3600_000;

/** It needs no collateral, so it speaks even where the verifier stops early or skips the TCB. */
export async function floorFindings(evidence: EvidenceEntry[]): Promise<Finding[]> {
  const read = await readEntries(new Members({ evidence })).catch((error: unknown) => {
    // The check of the evidence itself reports a format that cannot be read.
    if (!(error instanceof VerificationError)) throw error;
  });
  if (read?.cpu?.vendor !== 'amd') return [];
  const now = Date.now();
  return shortfallsOf(read.cpu.report.fields, now + NOTICE_MS).map(({ from, detail }) => ({
    name: 'firmware',
    status: from <= now ? 'failed' : 'skipped',
    detail: `clients ${from <= now ? 'refuse this machine' : `will refuse this machine from ${formatTime(from)}`} under ${detail}`,
    fix: "ask the host's operator to update and commit its firmware and microcode, and then start the VM anew",
  }));
}
