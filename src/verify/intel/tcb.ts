/** Places a platform, its TDX module and its quoting enclave among Intel's TCB levels. */

import { toHex } from '../../util/bytes.ts';
import { quoted } from '../../util/text.ts';
import { isZero } from '../core/cursor.ts';
import { fail } from '../core/fail.ts';
import { asHex } from '../core/json.ts';
import type { ModuleIdentity, QeIdentity, TcbInfo, TcbStanding } from './collateral.ts';
import type { PckExtension } from './pck.ts';
import type { EnclaveReport, TdReport } from './quote.ts';
import { MODULE_STATUSES, PLATFORM_STATUSES, QE_STATUSES } from './statuses.ts';

function matchesMasked(actual: Uint8Array, expected: Uint8Array, mask: Uint8Array): boolean {
  return mask.every((bits, index) => ((actual[index] ?? 0) & bits) === ((expected[index] ?? 0) & bits));
}

function requireIdentity(signer: string, attributes: string, identity: ModuleIdentity, what: string): void {
  if (signer !== identity.signer) fail('tcb-rejected', `${what} is signed by ${signer}, not by Intel's signer`);
  if (!matchesMasked(asHex(attributes, 'attributes'), identity.attributes, identity.mask)) {
    fail('tcb-rejected', `${what} has the attributes ${attributes}, which Intel does not allow`);
  }
}

function standing(level: TcbStanding | undefined, what: string, statuses: string[]): TcbStanding {
  if (!level) fail('tcb-rejected', `${what} is below every TCB level that Intel lists`);
  const { status } = level;
  if (!PLATFORM_STATUSES.includes(status)) fail('unsupported', `the TCB status ${quoted(status)} is unknown`);
  if (!statuses.includes(status)) fail('tcb-rejected', `${what} has the status ${status}, which Intel refuses for it`);
  return level;
}

export function qeStanding(report: EnclaveReport, identity: QeIdentity): TcbStanding {
  const what = 'the quoting enclave';
  requireIdentity(report.mr_signer, report.attributes, identity, what);
  if (report.isv_prod_id !== identity.productId) {
    fail('tcb-rejected', `${what} has the product id ${report.isv_prod_id}, not ${identity.productId}`);
  }
  const miscSelect = Uint8Array.from([0, 8, 16, 24], (shift) => report.misc_select >>> shift);
  if (!matchesMasked(miscSelect, identity.miscSelect, identity.miscMask)) {
    fail('tcb-rejected', `${what} has the MISCSELECT ${report.misc_select}, which Intel does not allow`);
  }
  const level = identity.levels.find(({ svn }) => report.isv_svn >= svn);
  return standing(level, `${what} (SVN ${report.isv_svn})`, QE_STATUSES);
}

/** `teeTcbSvn` is given for TDX. */
export function platformStanding(pck: PckExtension, info: TcbInfo, teeTcbSvn?: string): TcbStanding {
  const teeSvn = teeTcbSvn === undefined ? undefined : asHex(teeTcbSvn, 'tee_tcb_svn');
  // From major version 1, the first two bytes describe the module and are judged by its identity instead.
  const first = teeSvn?.[1] ? 2 : 0;
  const level = info.levels.find(
    ({ sgx, pceSvn, tdx }) =>
      pck.pce_svn >= pceSvn &&
      sgx.every((svn, index) => (pck.components[index] ?? 0) >= svn) &&
      (!teeSvn || tdx?.every((svn, index) => index < first || (teeSvn[index] ?? 0) >= svn)),
  );
  return standing(level, 'the platform', PLATFORM_STATUSES);
}

/** A module of major version 0 has an identity but no levels of its own. */
export function moduleStanding(report: TdReport, info: TcbInfo, teeTcbSvn: string): TcbStanding | undefined {
  const [svn = 0, major = 0] = asHex(teeTcbSvn, 'tee_tcb_svn');
  const id = `TDX_${teeTcbSvn.slice(2, 4).toUpperCase()}`;
  const versioned = major > 0 ? info.modules.find((module) => module.id.toUpperCase() === id) : undefined;
  const identity = (major > 0 ? versioned : info.module) ?? fail('tcb-rejected', `Intel lists no TDX module ${id}`);
  requireIdentity(report.mr_signer_seam, report.seam_attributes, identity, 'the TDX module');
  // Intel applies no mask here: the module's attributes and those listed for it must both be zero.
  if (/[^0]/.test(report.seam_attributes) || !isZero(identity.attributes)) {
    const listed = toHex(identity.attributes);
    fail(
      'tcb-rejected',
      `the TDX module has the attributes ${report.seam_attributes} and Intel lists ${listed}; both must be zero`,
    );
  }
  if (!versioned) return undefined;
  const level = versioned.levels.find((candidate) => svn >= candidate.svn);
  return standing(level, `the TDX module (SVN ${svn})`, MODULE_STATUSES);
}

/** The worst status wins, but being out of date does not hide a need for configuration. */
export function combine(parts: TcbStanding[]): TcbStanding {
  const any = (word: string): boolean => parts.some(({ status }) => status.includes(word));
  let status = 'UpToDate';
  if (any('Revoked')) status = 'Revoked';
  else if (any('OutOfDate')) status = any('Configuration') ? 'OutOfDateConfigurationNeeded' : 'OutOfDate';
  else if (any('Configuration'))
    status = any('SWHardening') ? 'ConfigurationAndSWHardeningNeeded' : 'ConfigurationNeeded';
  else if (any('SWHardening')) status = 'SWHardeningNeeded';
  return { status, advisories: [...new Set(parts.flatMap(({ advisories }) => advisories))] };
}

/** A TD that was launched out of date, on a machine that has since been updated, needs only to be launched again. */
export function sinceLaunch(launch: TcbStanding, current: TcbStanding): TcbStanding {
  const worst = combine([launch, current]);
  if (!launch.status.startsWith('OutOfDate') || /^(OutOfDate|Revoked)/.test(current.status)) return worst;
  return { ...worst, status: worst.status.replace('OutOfDate', 'TDRelaunchAdvised') };
}
