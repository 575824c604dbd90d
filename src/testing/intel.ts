/** A simulated TDX or SGX platform with its quoting enclave. */

import { hash } from '../attest/formats/hash.ts';
import { HEADER_SIZE, TD_BODY, TD_REPORT, TD_REPORT_SIZE } from '../attest/formats/intel.ts';
import {
  type FieldValue,
  fieldBytes,
  littleEndian,
  pack,
  type StructLayout,
  type StructValues,
} from '../attest/formats/layout.ts';
import { toBase64, utf8 } from '../util/bytes.ts';
import { checkOptions, type OptionTable, tableOf } from '../util/options.ts';
import { toPem } from '../util/pem.ts';
import { BODY_SIZES, ENCLAVE, HEADER } from '../verify/intel/quote.ts';
import type { EvidenceEntry, IntelCollateral } from '../verify/types.ts';
import { constantDigest, merge } from './authority.ts';
import { type BootEvent, type RuntimeEvent, replay, writeCcel, writeDstackLog } from './event-log.ts';
import {
  CPU_SVN,
  INTEL_PKI_OPTIONS,
  type IntelKeys,
  type IntelPkiOptions,
  intelKeys,
  intelPki,
  QE,
  QE_PRODUCT,
  signP256,
  TEE_TCB_SVN,
} from './intel-pki.ts';

type BodyFields = StructValues<typeof TD_BODY & typeof ENCLAVE>;

/** How a simulated TDX or SGX platform differs from a sound, up-to-date one. */
export interface IntelOptions extends IntelPkiOptions {
  /** The quote's layout. Defaults to 4 for TDX and 3 for SGX. */
  version?: 3 | 4 | 5;
  /** In version 5. Defaults to 3 for TDX and 1 for SGX. */
  bodyType?: keyof typeof BODY_SIZES;
  header?: StructValues<typeof HEADER>;
  body?: BodyFields;
  qeReport?: StructValues<typeof ENCLAVE>;
  qeAuthData?: Uint8Array;
  /** In place of type 5 with the PCK chain. */
  certification?: { type?: number; data?: Uint8Array };
  /** The log that `evidence` carries. The RTMRs add up to it, unless `body` sets them. */
  eventLog?: 'ccel' | 'dstack';
  bootEvents?: BootEvent[];
  /** Measured only with dstack's log. */
  runtimeEvents?: RuntimeEvent[];
}

/** A simulated Intel platform, from `simulateTdx` or `simulateSgx`. */
export interface IntelSimulator {
  tee: 'sgx' | 'tdx';
  /** MRTD or MRENCLAVE, in hex. */
  measurement: string;
  fmspc: string;
  /** DER. */
  root: Uint8Array;
  /** DER, leaf first. */
  pckChain: Uint8Array[];
  collateral: { intel: IntelCollateral };
  ccel: Uint8Array;
  dstackLog: string;
  quote(reportData?: FieldValue, body?: BodyFields): Uint8Array;
  /** TDX only: the TDREPORT that a quote is made from, without its MAC. */
  tdReport(reportData?: FieldValue): Uint8Array;
  /** TDX only. */
  evidence(reportData?: FieldValue): EvidenceEntry[];
  /** The same keys with other options. */
  with(changes: IntelOptions): IntelSimulator;
}

const INTEL_OPTIONS: OptionTable<IntelOptions> = {
  ...INTEL_PKI_OPTIONS,
  ...tableOf(['version', 'bodyType', 'qeAuthData', 'eventLog', 'bootEvents', 'runtimeEvents']),
  header: tableOf(Object.keys(HEADER)),
  body: tableOf(Object.keys({ ...TD_BODY, ...ENCLAVE })),
  qeReport: tableOf(Object.keys(ENCLAVE)),
  certification: tableOf(['type', 'data']),
};

const INTEL_QE_VENDOR = '939a7233f79c4ca9940a0db3957f0607';
const SEPT_VE_DISABLE = 1 << 28;
const PCK_CHAIN = 5;
const QE_REPORT_DATA = 6;
const BOOT = ['firmware settings', 'kernel', 'command line'].map((data, rtmr) => ({ rtmr, data }));
const RUNTIME: RuntimeEvent[] = [
  { event: 'system-preparing', payload: '' },
  { event: 'compose-hash', payload: constantDigest('compose file').toString('hex', 0, 32) },
];

/**
 * Simulates a TDX guest, with its quoting enclave and Intel-shaped collateral. `with` makes a variant that has the same
 * keys.
 *
 * @example
 * ```js
 * const tdx = await simulateTdx();
 * const stale = tdx.with({ status: { platform: 'OutOfDate' } });
 * await verify(stale.quote(), { collateral: stale.collateral.intel, allowSimulated: true }); // tcb-rejected
 * ```
 *
 * @param options What to change in the quote, the certificates and the collateral.
 * @throws {UsageError} If an option is unknown or has a bad value.
 */
export async function simulateTdx(options: IntelOptions = {}): Promise<IntelSimulator> {
  return build('tdx', intelKeys(), { now: new Date(), ...options });
}

/**
 * Like `simulateTdx`, for an SGX enclave.
 *
 * @example
 * ```js
 * const sgx = await simulateSgx();
 * await verify(sgx.quote(), { collateral: sgx.collateral.intel, allowSimulated: true });
 * ```
 *
 * @param options What to change in the quote, the certificates and the collateral.
 * @throws {UsageError} If an option is unknown or has a bad value.
 */
export async function simulateSgx(options: IntelOptions = {}): Promise<IntelSimulator> {
  return build('sgx', intelKeys(), { now: new Date(), ...options });
}

function usualBody(tee: 'sgx' | 'tdx', [rt_mr0, rt_mr1, rt_mr2, rt_mr3]: Buffer[]): BodyFields {
  if (tee === 'sgx') {
    const [mr_enclave, mr_signer] = ['enclave', 'enclave signer'].map((label) => constantDigest(label).subarray(0, 32));
    return { cpu_svn: CPU_SVN, attributes: '0500000000000000e7', mr_enclave, mr_signer };
  }
  return {
    ...{ tee_tcb_svn: TEE_TCB_SVN, tee_tcb_svn2: TEE_TCB_SVN, mr_seam: constantDigest('TDX module') },
    ...{ td_attributes: SEPT_VE_DISABLE, xfam: 0x602e7, mr_td: constantDigest('TDX guest') },
    ...{ rt_mr0, rt_mr1, rt_mr2, rt_mr3 },
  };
}

function build(tee: 'sgx' | 'tdx', keys: IntelKeys, options: IntelOptions): IntelSimulator {
  checkOptions(options, INTEL_OPTIONS);
  const tdx = tee === 'tdx';
  const { version = tdx ? 4 : 3, bootEvents = BOOT, runtimeEvents = RUNTIME, eventLog, signedBy = {} } = options;
  const { bodyType = tdx ? (version === 5 ? 3 : 2) : 1 } = options;
  const { collateral, ...pki } = intelPki(tee, keys, options);
  const fields = { ...usualBody(tee, replay(bootEvents, eventLog === 'dstack' ? runtimeEvents : [])), ...options.body };
  const header = pack(HEADER, HEADER_SIZE, {
    ...{ version, attestation_key_type: 2, tee_type: tdx ? 0x81 : 0, qe_vendor_id: INTEL_QE_VENDOR },
    ...options.header,
  });
  const size = BODY_SIZES[bodyType];
  const descriptor = version === 5 ? [littleEndian(bodyType, 2), littleEndian(size, 4)] : [];
  const attestationKey = keys.attestation.publicKey.export({ type: 'spki', format: 'der' }).subarray(-64);
  const certified = certify(tee, keys, attestationKey, pki.pckChain, options);
  const tail = version === 3 ? certified : Buffer.concat([littleEndian(QE_REPORT_DATA, 2), sized(certified, 4)]);
  const ccel = writeCcel(bootEvents);
  const dstackLog = writeDstackLog(bootEvents, runtimeEvents);

  function quote(report_data: FieldValue = '', overrides: BodyFields = {}): Uint8Array {
    const body = pack<StructLayout>(tdx ? TD_BODY : ENCLAVE, BODY_SIZES[4], {
      report_data,
      ...fields,
      ...overrides,
    });
    const signed = Buffer.concat([header, ...descriptor, body.subarray(0, size)]);
    const signature = signP256(signed, signedBy.quote ?? keys.attestation.privateKey);
    return Buffer.concat([signed, sized(Buffer.concat([signature, attestationKey, tail]), 4)]);
  }

  function tdReport(report_data: FieldValue = ''): Uint8Array {
    const known = Object.fromEntries(Object.entries(fields).filter(([name]) => name in TD_REPORT));
    return pack(TD_REPORT, TD_REPORT_SIZE, { type: 0x81, report_data, ...known });
  }

  const logs = { ccel: { cc_eventlog: toBase64(ccel) }, dstack: { event_log: dstackLog, vm_config: '{}' } };
  return {
    ...{ tee, ...pki, ccel, dstackLog, quote, tdReport },
    measurement: fieldBytes(fields.mr_td ?? fields.mr_enclave ?? '', tdx ? 48 : 32).toString('hex'),
    collateral: { intel: collateral },
    evidence: (data) => [{ kind: 'tdx', blob: toBase64(quote(data)), ...(eventLog && logs[eventLog]) }],
    with: (changes) => build(tee, keys, merge(options, changes)),
  };
}

function sized(bytes: Uint8Array, width: number): Buffer {
  return Buffer.concat([littleEndian(bytes.length, width), bytes]);
}

/** The quoting enclave's report on the attestation key, signed by the PCK, and the PCK's chain. */
function certify(tee: 'sgx' | 'tdx', keys: IntelKeys, key: Buffer, chain: Uint8Array[], options: IntelOptions): Buffer {
  const { qeAuthData = Uint8Array.from({ length: 32 }, (_, at) => at) } = options;
  const pem = `${chain.map((certificate) => toPem(certificate)).join('')}\0`;
  const { type = PCK_CHAIN, data = utf8(pem) } = options.certification ?? {};
  const report = pack(ENCLAVE, BODY_SIZES[1], {
    ...{ cpu_svn: CPU_SVN, attributes: '1500000000000000e7', ...QE, isv_prod_id: QE_PRODUCT[tee] },
    mr_enclave: constantDigest('QE').subarray(0, 32),
    report_data: hash('sha256', key, qeAuthData),
    ...options.qeReport,
  });
  const signature = signP256(report, options.signedBy?.qeReport ?? keys.pck.privateKey);
  return Buffer.concat([report, signature, sized(qeAuthData, 2), littleEndian(type, 2), sized(data, 4)]);
}
