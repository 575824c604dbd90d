/** Prints the outcome of a verification, for people or as JSON. */

import { printable } from '../../util/text.ts';
import { VerificationError } from '../../verify/errors.ts';
import { isDevice, PLATFORMS, platformOfKind, registersOf } from '../../verify/platforms.ts';
import { describeCoverage } from '../../verify/policy/coverage.ts';
import { describeReceipt, summariseReceipt } from '../../verify/receipts/words.ts';
import type { CertificateSummary, Check, Measured, VerifyResult } from '../../verify/types.ts';
import { describeUnverified } from '../../verify/unverified.ts';
import { commonName } from '../../verify/x509/certificate.ts';
import { print, printJson, table } from './print.ts';

const MARKS: Record<Check['status'], string> = { passed: 'ok', failed: 'FAILED', skipped: 'skipped' };

function section(title: string, lines: string[]): string[] {
  return lines.length > 0 ? [title, ...lines, ''] : [];
}

export function formatChecks(checks: Check[]): string[] {
  return table(checks.map(({ name, status, detail }) => [MARKS[status], name, detail.replaceAll('\n', '; ')]));
}

function formatChain(chain: CertificateSummary[]): string[] {
  return table(chain.map(({ subject, not_after, sha256 }) => [commonName(subject), `until ${not_after}`, sha256]));
}

function listSkipped(checks: Check[]): string {
  const skipped = checks.filter(({ status }) => status === 'skipped');
  return skipped.length > 0 ? `Skipped: ${skipped.map(({ name }) => name).join(', ')}.` : '';
}

function boundRows({ bound = {} }: Partial<VerifyResult>): string[][] {
  return Object.entries(bound).map(([name, value]) => [name.replaceAll('_', ' '), value]);
}

/** One line for each dependency or further quote, drawn as a tree. */
function formatDependencies(dependencies: VerifyResult[], indent = '  '): string[] {
  return dependencies.flatMap((dependency, index) => {
    const last = index === dependencies.length - 1;
    const { platform, claims, tcb_status: status, simulated } = dependency;
    const gpus = dependency.gpus && `GPUs: ${dependency.gpus.length}`;
    const notes = [
      dependency.member,
      platform,
      claims.launch_digest,
      status,
      gpus,
      simulated && 'SIMULATED',
      listSkipped(dependency.checks),
      dependency.bound &&
        boundRows(dependency)
          .map((row) => row.join(' '))
          .join(', '),
      !dependency.member && describeUnverified(dependency),
    ]
      .filter(Boolean)
      .join('  ');
    const below = formatDependencies(dependency.dependencies, `${indent}${last ? '   ' : '│  '}`);
    return [`${indent}${last ? '└─' : '├─'} ${printable(notes)}`, ...below];
  });
}

/** The PCRs that pin a kernel. `inspect` prints them all. */
function bootPcrs(piece: Measured): string[][] {
  const { kernel } = PLATFORMS[platformOfKind(piece.kind)];
  return Object.entries(registersOf(piece)).filter(([field]) => field.startsWith('pcrs.') && kernel.includes(field));
}

function formatClaims(result: Partial<VerifyResult>): string[] {
  const { claims, platform, claimed_platform: label, measured = [], data } = result;
  if (!claims) return [];
  const { type, ...tcb } = claims.tcb;
  const rows = [
    ['platform', label ? `${platform} (the envelope says ${label}, which no signature proves)` : platform],
    ['quote', result.member],
    ['launch digest', claims.launch_digest],
    ...measured.flatMap(({ rtmrs = [] }) => rtmrs.map((rtmr, index) => [`rtmr${index}`, rtmr])),
    ...measured.flatMap(bootPcrs),
    ['report data', claims.report_data],
    ['signed data', claims.report_data.startsWith(claims.signed_data) ? '' : claims.signed_data],
    ['init data', /[^0]/.test(claims.init_data) ? claims.init_data : ''],
    [
      'tcb',
      Object.entries(tcb)
        .map(([name, level]) => `${name} ${level}`)
        .join(', '),
    ],
    ['tcb status', result.tcb_status],
    ['advisories', result.advisory_ids?.join(', ')],
    ['made at', data?.timestamp],
    ['config digest', data?.config_digest],
    ...boundRows({ bound: { ...result.bound, hpke_key: result.hpke_key } }),
  ];
  return table(rows.filter((row): row is string[] => typeof row[1] === 'string' && row[1] !== ''));
}

function formatDevices({ gpus = [], switches = [] }: Partial<VerifyResult>): string[] {
  return table(
    [...gpus, ...switches].map(({ model, serial, vbios_version: vbios, driver_version: driver, mode = '' }) => [
      ...[model, serial, `VBIOS ${vbios}`],
      ...(driver ? [`driver ${driver}`, mode] : []),
    ]),
  );
}

function formatReceipt({ receipt }: Partial<VerifyResult>): string[] {
  return receipt ? table(describeReceipt(receipt).map(([name, text]) => [name.toLowerCase(), text])) : [];
}

/** The checks, the claims, the certificate chain and the dependency tree. */
export function formatDetails(result: Partial<VerifyResult>): string[] {
  return [
    ...section('Checks', formatChecks(result.checks ?? [])),
    ...section(result.verified ? 'Claims' : 'Claims (not to be trusted)', formatClaims(result)),
    ...section(result.verified ? 'Devices' : 'Devices (not to be trusted)', formatDevices(result)),
    ...section(result.verified ? 'Receipt' : 'Receipt (not to be trusted)', formatReceipt(result)),
    ...section('Other quotes', formatDependencies(result.others ?? [])),
    ...section('Certificates', formatChain(result.chain ?? [])),
    ...section(
      isUnbound(result) ? 'Dependencies (unbound: a relay may have changed this list)' : 'Dependencies',
      formatDependencies(result.dependencies ?? []),
    ),
  ];
}

/** An older document does not sign its list of dependencies. */
function isUnbound({ checks = [] }: Partial<VerifyResult>): boolean {
  return checks.some(({ name, status }) => name === 'dependency-list' && status === 'skipped');
}

export function formatVerdict(result: VerifyResult): string[] {
  const { simulated, checks, platform, covers, others = [], receipt } = result;
  const digests = new Set([result, ...others].map(({ claims }) => `--measurement ${claims.launch_digest}`));
  const hardware = simulated ? 'The evidence is SIMULATED and proves nothing' : `The ${platform} hardware is genuine`;
  if (isDevice(platform))
    return [
      `VERIFIED. ${hardware}.`,
      listSkipped(checks),
      printable(describeUnverified(result)),
      describeCoverage(result),
    ].filter(Boolean);
  const pinned = covers.length > 0;
  const what = covers.includes('workload') ? 'software' : covers.at(-1);
  const unchecked = `${simulated ? ';' : ', but'} the software is unchecked`;
  return [
    `VERIFIED. ${hardware}${pinned ? `; the ${what} is the one expected` : unchecked}.`,
    receipt ? printable(summariseReceipt(receipt)) : '',
    listSkipped(checks),
    printable(describeUnverified(result)),
    describeCoverage(result),
    ...(pinned
      ? []
      : [
          `If you trust ${digests.size > 1 ? 'these launch digests, pin them' : 'this launch digest, pin it'} with:`,
          `  ${[...digests].join(' ')}`,
        ]),
  ].filter(Boolean);
}

function printResult(result: VerifyResult, json = false): void {
  if (json) printJson(result);
  else print([...formatDetails(result), ...formatVerdict(result)].join('\n'));
}

/** Prints a refusal and sets the exit status: 3 when undecided, 1 when rejected. */
function printFailure(error: VerificationError, json = false): void {
  const { code, message, checks } = error;
  const undecided = code === 'collateral-unavailable';
  const known = { signature_valid: false, covers: [], tcb_status: null, advisory_ids: [], ...error.partial };
  const result = { ...known, verified: false, simulated: code === 'simulated' || known.simulated === true, checks };
  process.exitCode = undecided ? 3 : 1;
  if (json) printJson({ ...result, error: { code, message } });
  else {
    const reasons = message.split('\n').map((line) => `  ${printable(line)}`);
    print([...formatDetails(result), `${undecided ? 'UNDECIDED' : 'REJECTED'} (${code})`, ...reasons].join('\n'));
  }
}

/** Runs a verification and prints how it ended. Errors other than a `VerificationError` are thrown on. */
export async function report(verification: () => Promise<VerifyResult>, json = false): Promise<void> {
  try {
    printResult(await verification(), json);
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    printFailure(error, json);
  }
}
