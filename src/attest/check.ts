/** The check on every report before it is used. It asks only that the report is genuine and ours. */
import { equalBytes, fromHex, utf8 } from '../util/bytes.ts';
import { VerificationError } from '../verify/errors.ts';
import type { Check, EvidenceEntry, Measured, StapledCollateral, VerifyResult } from '../verify/types.ts';
import { verify } from '../verify/verify.ts';
import { described } from './describe.ts';
import { hash } from './hash.ts';
import type { Attested, AttesterOptions } from './types.ts';

export interface CheckOptions {
  collateral?: StapledCollateral;
  allowSimulated: boolean;
  skip?: string[];
}

export interface Checked extends Attested {
  /** What clients will object to, such as a debug guest or an old TCB, and what could not be checked. Theirs to judge. */
  concerns: Check[];
}

/** Only the simulator and stand-in devices may give simulated evidence: a host could forge it for any other. */
export function isSimulated({ simulate, root }: AttesterOptions): boolean {
  return simulate !== undefined || root !== undefined;
}

function run(
  evidence: EvidenceEntry[],
  reportData: Uint8Array,
  options: CheckOptions,
): Promise<VerifyResult | VerificationError> {
  const { collateral, allowSimulated, skip } = options;
  return verify(utf8(JSON.stringify({ evidence, collateral })), { reportData, allowSimulated, skip }).catch(
    (error: unknown) => {
      if (error instanceof VerificationError) return error;
      throw error;
    },
  );
}

/** Throws unless the evidence is well formed, signed under a trusted root and made for these 64 bytes. */
export async function checkEvidence(
  evidence: EvidenceEntry[],
  reportData: Uint8Array,
  options: CheckOptions,
): Promise<Checked> {
  const outcome = await run(evidence, reportData, options);
  if (!(outcome instanceof VerificationError)) {
    return { evidence: await Promise.all(evidence.map(described)), measured: outcome.measured, concerns: [] };
  }
  const concerns = outcome.checks.filter(({ status }) => status === 'failed');
  const badLog = concerns.some(({ name }) => name === 'event-log');
  if ((badLog || outcome.code === 'malformed') && evidence.some(({ cc_eventlog }) => cc_eventlog)) {
    // Measurements made after boot are not in the firmware's log, and every client would refuse the pair.
    const checked = await checkEvidence(
      evidence.map(({ cc_eventlog, ...rest }) => rest),
      reportData,
      options,
    );
    const detail = 'the boot event log does not add up to the RTMRs, so it is left out';
    return { ...checked, concerns: [...checked.concerns, { name: 'event-log', status: 'failed', detail }] };
  }
  // The verifier gets as far as the report data only when every signature has held.
  const proven = outcome.partial?.report_data_match && !badLog ? outcome.partial.measured : undefined;
  const undecided = outcome.code === 'collateral-unavailable' && !outcome.partial?.signature_valid;
  const measured = proven ?? (undecided ? await readUnsigned(evidence, reportData) : undefined);
  if (measured) return { evidence: await Promise.all(evidence.map(described)), measured, concerns };
  const reasons = concerns.filter(({ name }) => name === 'report-data').map(({ detail }) => detail);
  throw new Error(`the device's evidence failed its check: ${reasons[0] ?? outcome.message}`, { cause: outcome });
}

type CpuData = { report_data: string; measurement?: string; mr_td: string; rtmrs?: string[] };

/** While the chip's certificate cannot be had, the report data is all that can be checked. Clients may have it. */
async function readUnsigned(
  [entry, chained]: EvidenceEntry[],
  reportData: Uint8Array,
): Promise<Measured[] | undefined> {
  if (!entry || chained) return undefined;
  const { kind, manifest } = entry;
  const data = (await described(entry)).data as CpuData;
  const expected = manifest ? hash('sha512', reportData, Buffer.from(manifest, 'base64')) : reportData;
  if (!equalBytes(fromHex(data.report_data) ?? new Uint8Array(), expected)) return undefined;
  return [{ kind, launch_digest: data.measurement ?? data.mr_td, ...(data.rtmrs && { rtmrs: data.rtmrs }) }];
}
