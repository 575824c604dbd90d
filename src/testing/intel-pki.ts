/** An Intel-shaped PKI: the PCK chain, both CRLs, and signed TCB info and QE identity. */

import { type KeyObject, sign } from 'node:crypto';
import { type FieldValue, fieldBytes } from '../attest/formats/layout.ts';
import { toHex, utf8 } from '../util/bytes.ts';
import * as der from '../util/der.ts';
import { type OptionTable, tableOf } from '../util/options.ts';
import { toPem } from '../util/pem.ts';
import type { IntelCollateral } from '../verify/types.ts';
import {
  CERTIFICATE_OVERRIDES,
  type CertificateOverrides,
  CRL_OVERRIDES,
  type CrlOverrides,
  constantDigest,
  ecKey,
  type Issued,
  issue,
  issueCrl,
  type KeyPair,
  merge,
  PKI_OPTIONS,
  type PkiOptions,
  validity,
} from './authority.ts';
import type { ExtensionFields } from './x509.ts';

type IntelRole = 'root' | 'pckCa' | 'pck' | 'tcbSigner';
type JsonMembers = Record<string, unknown>;

export interface IntelPkiOptions extends PkiOptions {
  /** What the PCK certificate says. The collateral's FMSPC and PCE id follow it, but its levels do not. */
  pck?: { ca?: 'platform' | 'processor'; fmspc?: string; pceId?: string; cpuSvn?: FieldValue; pceSvn?: number };
  /** `qeSigner` is `tcbSigner` again, as the QE identity's chain carries it. */
  certificates?: { [Name in IntelRole | 'qeSigner']?: CertificateOverrides };
  crls?: { root?: CrlOverrides; pck?: CrlOverrides };
  /** The status of the newest level of each list, which the usual quote matches. The level below is `OutOfDate`. */
  status?: { platform?: string; qe?: string; module?: string };
  advisories?: { platform?: string[]; qe?: string[]; module?: string[] };
  /** Members laid over the usual ones, or a function that edits them, before signing. */
  tcbInfo?: JsonMembers | ((usual: JsonMembers) => void);
  qeIdentity?: JsonMembers | ((usual: JsonMembers) => void);
  /** Keys that sign in place of the right ones. */
  signedBy?: { [Part in 'quote' | 'qeReport' | 'tcbInfo' | 'qeIdentity']?: KeyObject };
}

export const INTEL_PKI_OPTIONS: OptionTable<IntelPkiOptions> = {
  ...PKI_OPTIONS,
  pck: tableOf(['ca', 'fmspc', 'pceId', 'cpuSvn', 'pceSvn']),
  certificates: tableOf(['root', 'pckCa', 'pck', 'tcbSigner', 'qeSigner'], CERTIFICATE_OVERRIDES),
  crls: tableOf(['root', 'pck'], CRL_OVERRIDES),
  ...tableOf(['status', 'advisories'], tableOf(['platform', 'qe', 'module'])),
  ...tableOf(['tcbInfo', 'qeIdentity']),
  signedBy: tableOf(['quote', 'qeReport', 'tcbInfo', 'qeIdentity']),
};

export type IntelKeys = Record<IntelRole | 'attestation', KeyPair>;

export interface IntelPki {
  root: Uint8Array;
  /** Leaf first. */
  pckChain: Uint8Array[];
  fmspc: string;
  collateral: IntelCollateral;
}

export const CPU_SVN = '05050303040100050000000000000000';
const PCE_SVN = 13;
/** The module's SVN, its major version, then the microcode's SVN. */
export const TEE_TCB_SVN = '06010300000000000000000000000000';
export const QE = { mr_signer: constantDigest('QE signer').subarray(0, 32), isv_svn: 8 };
export const QE_PRODUCT = { sgx: 1, tdx: 2 };
const SGX_OID = '1.2.840.113741.1.13.1';

export function intelKeys(): IntelKeys {
  const key = (): KeyPair => ecKey('P-256');
  return { root: key(), pckCa: key(), pck: key(), tcbSigner: key(), attestation: key() };
}

export function signP256(data: Uint8Array, key: KeyObject): Buffer {
  return sign('sha256', data, { key, dsaEncoding: 'ieee-p1363' });
}

export function intelPki(tee: 'sgx' | 'tdx', keys: IntelKeys, options: IntelPkiOptions): IntelPki {
  const { certificates = {}, crls = {}, signedBy = {} } = options;
  const usual = { ca: 'platform', fmspc: '7EE6A7E00000', pceId: '0000', cpuSvn: CPU_SVN, pceSvn: PCE_SVN } as const;
  const facts = { ...usual, ...options.pck };
  const rootTemplate = { commonName: 'SGX Root CA', key: keys.root, ca: true, pathLength: 1 };
  const root = issue(options, rootTemplate, certificates.root);
  const commonName = `Intel SGX PCK ${facts.ca === 'platform' ? 'Platform' : 'Processor'} CA`;
  const ca = issue(options, { commonName, key: keys.pckCa, issuer: root, ca: true, pathLength: 0 }, certificates.pckCa);
  const leaf = { commonName: 'Intel SGX PCK Certificate', key: keys.pck, extensions: [pckExtension(facts)] };
  const pck = issue(options, { ...leaf, issuer: ca }, certificates.pck);
  const signer = { commonName: 'Intel SGX TCB Signing', key: keys.tcbSigner, issuer: root };
  const tcbSigner = issue(options, signer, certificates.tcbSigner);
  const qeSigner = certificates.qeSigner ? issue(options, signer, certificates.qeSigner) : tcbSigner;

  const chain = (first: Issued): string => toPem(first.der) + toPem(root.der);
  const signature = (text: string, key = keys.tcbSigner.privateKey): string => toHex(signP256(utf8(text), key));
  const tcbInfo = edited(usualTcbInfo(tee, facts, options), options.tcbInfo);
  const qeIdentity = edited(usualQeIdentity(tee, options), options.qeIdentity);
  return {
    root: root.der,
    pckChain: [pck.der, ca.der, root.der],
    fmspc: facts.fmspc,
    collateral: {
      pck_crl_issuer_chain: chain(ca),
      root_ca_crl: toHex(issueCrl(options, root, [root, ca, tcbSigner, qeSigner], crls.root)),
      pck_crl: toHex(issueCrl(options, ca, [pck], crls.pck)),
      tcb_info_issuer_chain: chain(tcbSigner),
      tcb_info: tcbInfo,
      tcb_info_signature: signature(tcbInfo, signedBy.tcbInfo),
      qe_identity_issuer_chain: chain(qeSigner),
      qe_identity: qeIdentity,
      qe_identity_signature: signature(qeIdentity, signedBy.qeIdentity),
    },
  };
}

function edited(usual: JsonMembers, change: IntelPkiOptions['tcbInfo'] = {}): string {
  if (typeof change !== 'function') return JSON.stringify(merge(usual, change));
  change(usual);
  return JSON.stringify(usual);
}

/** Intel SGX PCK Certificate and CRL Profile, 1.3.5. */
function pckExtension({
  ca,
  fmspc,
  pceId,
  cpuSvn,
  pceSvn,
}: Required<NonNullable<IntelPkiOptions['pck']>>): ExtensionFields {
  const item = (arc: string, value: Uint8Array): Uint8Array => der.sequence(der.oid(`${SGX_OID}.${arc}`), value);
  const id = (label: string): Uint8Array => der.octets(constantDigest(label).subarray(0, 16));
  const svn = fieldBytes(cpuSvn, 16, 'cpuSvn');
  const tcb = [...[...svn, pceSvn].map(der.integer), der.octets(svn)].map((value, at) => item(`2.${at + 1}`, value));
  const configuration = der.sequence(...['7.1', '7.2', '7.3'].map((arc) => item(arc, der.boolean(true))));
  const value = der.sequence(
    item('1', id('PPID')),
    item('2', der.sequence(...tcb)),
    item('3', der.octets(Buffer.from(pceId, 'hex'))),
    item('4', der.octets(Buffer.from(fmspc, 'hex'))),
    item('5', der.element(0x0a, Uint8Array.of(ca === 'platform' ? 1 : 0))),
    ...(ca === 'platform' ? [item('6', id('platform instance')), item('7', configuration)] : []),
  );
  return { oid: SGX_OID, value };
}

const seconds = (date: Date): string => date.toISOString().replace(/\.\d+/, '');

function dates(options: PkiOptions): JsonMembers {
  const { from, until } = validity(options);
  return { issueDate: seconds(from), nextUpdate: seconds(until) };
}

/** `tcb(0)` describes the newest level, and `tcb(1)` the one whose SVNs are one lower. */
function levels(
  part: 'platform' | 'qe' | 'module',
  options: IntelPkiOptions,
  tcb: (age: number) => JsonMembers,
): JsonMembers[] {
  const [tcbStatus = 'UpToDate', advisoryIDs] = [options.status?.[part], options.advisories?.[part]];
  return [
    { tcb: tcb(0), tcbDate: '2025-05-14T00:00:00Z', tcbStatus, advisoryIDs },
    { tcb: tcb(1), tcbDate: '2024-03-13T00:00:00Z', tcbStatus: 'OutOfDate', advisoryIDs: ['INTEL-SA-00000'] },
  ];
}

function usualTcbInfo(
  tee: 'sgx' | 'tdx',
  pck: { fmspc: string; pceId: string },
  options: IntelPkiOptions,
): JsonMembers {
  const components = (svns: string, age: number): JsonMembers[] =>
    [...Buffer.from(svns, 'hex')].map((svn) => ({ svn: Math.max(0, svn - age) }));
  const tdxModule = { mrsigner: '00'.repeat(48), attributes: '00'.repeat(8), attributesMask: 'FF'.repeat(8) };
  const tcbLevels = levels('module', options, (age) => ({ isvsvn: 6 - age }));
  return {
    ...{ id: tee.toUpperCase(), version: 3, ...dates(options), fmspc: pck.fmspc, pceId: pck.pceId },
    ...{ tcbType: 0, tcbEvaluationDataNumber: 20 },
    ...(tee === 'tdx' && { tdxModule, tdxModuleIdentities: [{ id: 'TDX_01', ...tdxModule, tcbLevels }] }),
    tcbLevels: levels('platform', options, (age) => ({
      sgxtcbcomponents: components(CPU_SVN, age),
      pcesvn: PCE_SVN - age,
      // As in Intel's lists, the module's major version is left to its identity.
      ...(tee === 'tdx' && { tdxtcbcomponents: components(TEE_TCB_SVN, age).with(1, { svn: 0 }) }),
    })),
  };
}

function usualQeIdentity(tee: 'sgx' | 'tdx', options: IntelPkiOptions): JsonMembers {
  return {
    ...{ id: tee === 'tdx' ? 'TD_QE' : 'QE', version: 2, ...dates(options), tcbEvaluationDataNumber: 20 },
    ...{ miscselect: '00000000', miscselectMask: 'FFFFFFFF' },
    ...{ attributes: '11'.padEnd(32, '0'), attributesMask: 'FBFFFFFFFFFFFFFF'.padEnd(32, '0') },
    ...{ mrsigner: toHex(QE.mr_signer).toUpperCase(), isvprodid: QE_PRODUCT[tee] },
    tcbLevels: levels('qe', options, (age) => ({ isvsvn: QE.isv_svn - age })),
  };
}
