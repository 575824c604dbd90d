/** Intel's signed TCB info and QE identity (Provisioning Certification Service, API version 4). */

import { toHex, utf8 } from '../../util/bytes.ts';
import type { JsonObject } from '../../util/object.ts';
import { quoted } from '../../util/text.ts';
import { attempt, fail } from '../core/fail.ts';
import {
  asArray,
  asByteList,
  asCount,
  asHex,
  asObject,
  asString,
  asTime,
  optional,
  parseJson,
  parseObject,
} from '../core/json.ts';
import { memoize } from '../core/memo.ts';
import { isCurrent, type Validity } from '../core/time.ts';
import type { IntelCollateral } from '../types.ts';
import { commonName } from '../x509/certificate.ts';
import { type Crl, parseCrl } from '../x509/crl.ts';
import type { Evaluations } from './floors.ts';
import type { PckExtension } from './pck.ts';

const MEMBERS = [
  'pck_crl_issuer_chain',
  'root_ca_crl',
  'pck_crl',
  'tcb_info_issuer_chain',
  'tcb_info',
  'tcb_info_signature',
  'qe_identity_issuer_chain',
  'qe_identity',
  'qe_identity_signature',
] as const;

const MAX_LEVELS = 1024;
const MAX_PLATFORMS = 64;

export interface TcbStanding {
  status: string;
  advisories: string[];
}

export interface SvnLevel extends TcbStanding {
  svn: number;
}

export interface PlatformLevel extends TcbStanding {
  sgx: number[];
  pceSvn: number;
  tdx?: number[];
}

export interface ModuleIdentity {
  signer: string;
  attributes: Uint8Array;
  mask: Uint8Array;
}

export interface Statement extends Validity {
  /** The signed text. */
  bytes: Uint8Array;
  id: string;
  version: number;
  evaluation: number;
}

export interface TcbInfo extends Statement {
  fmspc: string;
  pceId: string;
  levels: PlatformLevel[];
  module?: ModuleIdentity;
  modules: (ModuleIdentity & { id: string; levels: SvnLevel[] })[];
}

export interface QeIdentity extends Statement, ModuleIdentity {
  miscSelect: Uint8Array;
  miscMask: Uint8Array;
  productId: number;
  levels: SvnLevel[];
}

/** Checks the shape of dcap-qvl's JSON. Its older releases wrote bytes as lists of numbers, and some people write `0x`. */
export function readIntelCollateral(value: unknown, what = 'the Intel collateral'): IntelCollateral {
  const object = asObject(value, what);
  const member = (name: string): [string, string] => {
    const found = object[name];
    const label = `${name} in ${what}`;
    return [name, Array.isArray(found) ? toHex(asByteList(found, label)) : asString(found, label).replace(/^0x/i, '')];
  };
  const names = object.pck_certificate_chain ? [...MEMBERS, 'pck_certificate_chain'] : MEMBERS;
  return Object.fromEntries(names.map(member)) as unknown as IntelCollateral;
}

/** A file with the collateral of one platform, or with a list for several. */
export function parseCollateralFile(text: string): IntelCollateral[] {
  const { value } = parseJson(text.trim(), 'the file');
  const all = Array.isArray(value) && value.length > 0 ? asArray(value, 'the file', MAX_PLATFORMS) : [value];
  return all.map((one) => readIntelCollateral(one));
}

function readLevels<T>(value: unknown, read: (tcb: JsonObject) => T): (TcbStanding & T)[] {
  return asArray(value, 'tcbLevels', MAX_LEVELS).map((entry) => {
    const level = asObject(entry, 'a TCB level');
    const ids = asArray(level.advisoryIDs ?? [], 'advisoryIDs', MAX_LEVELS);
    return {
      status: asString(level.tcbStatus, 'tcbStatus'),
      advisories: ids.map((id) => asString(id, 'an advisory')),
      ...read(asObject(level.tcb, 'tcb')),
    };
  });
}

function readSvnLevels(value: unknown): SvnLevel[] {
  return readLevels(value, (tcb) => ({ svn: asCount(tcb.isvsvn, 'isvsvn') })).sort((a, b) => b.svn - a.svn);
}

function readComponents(value: unknown, what: string): number[] {
  const list = asArray(value, what, 16);
  return Array.from({ length: 16 }, (_, index) => asCount(asObject(list[index], `each of ${what}`).svn, 'svn'));
}

function readIdentity(value: unknown, what: string, size = 8): ModuleIdentity {
  const { mrsigner, attributes, attributesMask } = asObject(value, what);
  return {
    signer: toHex(asHex(mrsigner, 'mrsigner')),
    attributes: asHex(attributes, 'attributes', size),
    mask: asHex(attributesMask, 'attributesMask', size),
  };
}

function readStatement(text: string, what: string, versions: number[]): [Statement, JsonObject] {
  const json = parseObject(text, what);
  const version = asCount(json.version, `the version of ${what}`);
  if (!versions.includes(version)) fail('unsupported', `version ${version} of ${what} is not supported`);
  const statement = {
    bytes: utf8(text),
    id: asString(json.id, `the id of ${what}`),
    version,
    notBefore: asTime(json.issueDate, 'issueDate'),
    notAfter: asTime(json.nextUpdate, 'nextUpdate'),
    evaluation: asCount(json.tcbEvaluationDataNumber, 'tcbEvaluationDataNumber'),
  };
  return [statement, json];
}

/** Intel's procedure takes the first match among the levels in descending order. */
function descending(a: PlatformLevel, b: PlatformLevel): number {
  const [left, right] = [a, b].map(({ sgx, pceSvn, tdx = [] }) => [...sgx, pceSvn, ...tdx]);
  return left?.map((svn, index) => (right?.[index] ?? 0) - svn).find((difference) => difference !== 0) ?? 0;
}

export const parseTcbInfo: (text: string) => TcbInfo = memoize((text) => {
  const [statement, json] = readStatement(text, 'the TCB info', [3]);
  if (json.tcbType !== 0) fail('unsupported', `the TCB type ${quoted(json.tcbType)} is not supported`);
  const levels = readLevels(json.tcbLevels, (tcb) => ({
    sgx: readComponents(tcb.sgxtcbcomponents, 'sgxtcbcomponents'),
    pceSvn: asCount(tcb.pcesvn, 'pcesvn'),
    tdx: optional(tcb.tdxtcbcomponents, 'tdxtcbcomponents', readComponents),
  }));
  const modules = asArray(json.tdxModuleIdentities ?? [], 'tdxModuleIdentities', 256).map((entry) => {
    const { id, tcbLevels } = asObject(entry, 'a module identity');
    return { ...readIdentity(entry, 'a module identity'), id: asString(id, 'id'), levels: readSvnLevels(tcbLevels) };
  });
  return {
    ...statement,
    fmspc: toHex(asHex(json.fmspc, 'fmspc', 6)),
    pceId: toHex(asHex(json.pceId, 'pceId', 2)),
    levels: levels.sort(descending),
    module: optional(json.tdxModule, 'tdxModule', readIdentity),
    modules,
  };
});

export const parseQeIdentity: (text: string) => QeIdentity = memoize((text) => {
  const [statement, json] = readStatement(text, 'the QE identity', [2]);
  return {
    ...statement,
    ...readIdentity(json, 'the QE identity', 16),
    miscSelect: asHex(json.miscselect, 'miscselect', 4),
    miscMask: asHex(json.miscselectMask, 'miscselectMask', 4),
    productId: asCount(json.isvprodid, 'isvprodid'),
    levels: readSvnLevels(json.tcbLevels),
  };
});

export const parseHexCrl: (hex: string) => Crl = memoize((hex) => parseCrl(asHex(hex, 'a CRL in the collateral')));

/** The evaluations that collateral claims. Nothing is verified here. */
export function evaluationsOf(collateral: IntelCollateral): Evaluations {
  return {
    info: attempt(() => parseTcbInfo(collateral.tcb_info).evaluation) ?? 0,
    identity: attempt(() => parseQeIdentity(collateral.qe_identity).evaluation) ?? 0,
  };
}

/** Whether collateral says that it is for this kind of platform. Nothing is verified here. */
export function isFor(
  collateral: IntelCollateral,
  tee: string,
  { fmspc, ca }: Pick<PckExtension, 'fmspc' | 'ca'>,
): boolean {
  const fits = (): boolean => {
    const info = parseTcbInfo(collateral.tcb_info);
    const issuer = commonName(parseHexCrl(collateral.pck_crl).issuer).toLowerCase();
    return info.fmspc === fmspc && info.id.toLowerCase() === tee && issuer.includes(ca);
  };
  return attempt(fits) ?? false;
}

/** The span in which all four dated parts say that they are valid. */
export function validityOf(collateral: IntelCollateral): Validity {
  const crls = [collateral.root_ca_crl, collateral.pck_crl].map((hex) => parseHexCrl(hex));
  const parts = [parseTcbInfo(collateral.tcb_info), parseQeIdentity(collateral.qe_identity), ...crls];
  return {
    notBefore: Math.max(...parts.map(({ notBefore }) => notBefore)),
    notAfter: Math.min(...parts.map(({ notAfter }) => notAfter)),
  };
}

export function isFresh(collateral: IntelCollateral, at: number): boolean {
  return attempt(() => isCurrent(validityOf(collateral), at)) ?? false;
}
