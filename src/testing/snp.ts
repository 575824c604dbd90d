/** A simulated SEV-SNP chip under an AMD-shaped chain. */

import { type KeyObject, randomBytes, sign } from 'node:crypto';
import { hash } from '../attest/formats/hash.ts';
import { type FieldValue, fieldBytes, pack, type StructLayout, type StructValues } from '../attest/formats/layout.ts';
import { PRODUCTS, REPORT, writeCertificateTable } from '../attest/formats/snp.ts';
import { toBase64, utf8 } from '../util/bytes.ts';
import * as der from '../util/der.ts';
import { checkOptions, type OptionTable, tableOf } from '../util/options.ts';
import { REPORT_SIZE, SIGNED_SIZE } from '../verify/snp/report.ts';
import type { EvidenceEntry, StapledCollateral } from '../verify/types.ts';
import {
  CERTIFICATE_OVERRIDES,
  type CertificateOverrides,
  CRL_OVERRIDES,
  type CrlOverrides,
  constantDigest,
  ecKey,
  issue,
  issueCrl,
  type KeyPair,
  MARK,
  merge,
  PKI_OPTIONS,
  type PkiOptions,
  rsaKey,
} from './authority.ts';
import type { ExtensionFields } from './x509.ts';

type TcbParts = { [Part in keyof typeof TCB_ARCS]?: number };
type TcbField = 'current_tcb' | 'reported_tcb' | 'committed_tcb' | 'launch_tcb';
type ReportFields = Omit<StructValues<typeof REPORT>, TcbField> & { [Name in TcbField]?: TcbParts };

/** How a simulated SEV-SNP chip differs from a sound one. */
export interface SnpOptions extends PkiOptions {
  /** Defaults to Genoa. */
  product?: keyof typeof PRODUCTS;
  /** Defaults to `vcek`. */
  signer?: 'vcek' | 'vlek';
  /** For both the certificate and the report. `report` changes the report alone. */
  chipId?: FieldValue;
  tcb?: TcbParts;
  report?: ReportFields;
  /** Signs reports in place of the chip's key. */
  signedBy?: KeyObject;
  /** `ask` stands for the ASVK too, and `leaf` is the VCEK or VLEK. */
  certificates?: { ark?: CertificateOverrides; ask?: CertificateOverrides; leaf?: CertificateOverrides };
  crl?: CrlOverrides;
  /** What the host's certificate table holds. Defaults to `leaf`, `ask` and `ark`. */
  table?: ('leaf' | 'ask' | 'ark' | 'crl')[];
  /** Makes `evidence` an SVSM service report that covers this manifest. */
  manifest?: Uint8Array;
}

/** A simulated SEV-SNP chip, from `simulateSnp`. */
export interface SnpSimulator {
  product: keyof typeof PRODUCTS;
  signer: 'vcek' | 'vlek';
  chipId: Uint8Array;
  tcb: TcbParts;
  /** The launch measurement, in hex. */
  measurement: string;
  /** The ARK. Certificates and the CRL are DER. */
  root: Uint8Array;
  ask: Uint8Array;
  leaf: Uint8Array;
  crl: Uint8Array;
  table: Uint8Array;
  collateral: StapledCollateral;
  /** A bare report. */
  report(reportData?: FieldValue, fields?: ReportFields): Uint8Array;
  /** A report followed by the certificate table. */
  evidence(reportData?: FieldValue): EvidenceEntry[];
  /** The same keys with other options, which is much quicker than a new simulator. */
  with(changes: SnpOptions): SnpSimulator;
}

const AMD_OID = '1.3.6.1.4.1.3704.1';
const TCB_ARCS = { bootloader: 1, tee: 2, snp: 3, microcode: 8, fmc: 9 };
const TCB = tableOf(Object.keys(TCB_ARCS));

const SNP_OPTIONS: OptionTable<SnpOptions> = {
  ...PKI_OPTIONS,
  ...tableOf(['product', 'signer', 'chipId', 'signedBy', 'table', 'manifest']),
  tcb: TCB,
  report: {
    ...tableOf(Object.keys(REPORT)),
    ...tableOf(['current_tcb', 'reported_tcb', 'committed_tcb', 'launch_tcb'], TCB),
  },
  certificates: tableOf(['ark', 'ask', 'leaf'], CERTIFICATE_OVERRIDES),
  crl: CRL_OVERRIDES,
};

/** SMT allowed, and the bit that must be set. */
const POLICY = 0x30000;
/** Enough for each of AMD's bulletins that the verifier knows. */
const MICROCODE = { Milan: 222, Genoa: 88, Turin: 81 };
const MITIGATIONS = { launch_mit_vector: 0x0b, current_mit_vector: 0x0b };
const FIRMWARE = { current_major: 1, current_minor: 58, committed_major: 1, committed_minor: 58 };

/**
 * Simulates an SEV-SNP chip under an AMD-shaped chain of certificates. `with` makes a variant that has the same keys.
 *
 * @example
 * ```js
 * const snp = await simulateSnp();
 * const debuggable = snp.with({ report: { policy: 0xb0000 } }).report(nonce);
 * ```
 *
 * @param options What to change in the report, the certificates and the CRL.
 * @throws {UsageError} If an option is unknown or has a bad value.
 */
export async function simulateSnp(options: SnpOptions = {}): Promise<SnpSimulator> {
  const [ark, ask] = await Promise.all([rsaKey(), rsaKey()]);
  return build({ ark, ask, leaf: ecKey('P-384'), unique: randomBytes(64) }, { now: new Date(), ...options });
}

function build(chip: { ark: KeyPair; ask: KeyPair; leaf: KeyPair; unique: Buffer }, options: SnpOptions): SnpSimulator {
  const { product = 'Genoa', signer = 'vcek', certificates = {}, manifest } = checkOptions(options, SNP_OPTIONS);
  const { family, model, idSize } = PRODUCTS[product];
  const vlek = signer === 'vlek';
  const mark = options.marked === false ? '' : product === 'Turin' ? 'teegateS' : MARK;
  const chipId = fieldBytes(options.chipId ?? Buffer.concat([utf8(mark), chip.unique], idSize), idSize, 'chipId');
  const tcb = {
    bootloader: 10,
    tee: 1,
    snp: 27,
    microcode: MICROCODE[product],
    ...(product === 'Turin' && { fmc: 2 }),
    ...options.tcb,
  };

  const ark = issue(options, { commonName: `ARK-${product}`, key: chip.ark, ca: true }, certificates.ark);
  const commonName = `SEV-${vlek ? 'VLEK-' : ''}${product}`;
  const ask = issue(options, { commonName, key: chip.ask, issuer: ark, ca: true, pathLength: 0 }, certificates.ask);
  const extensions = amdExtensions(product, tcb, vlek ? undefined : chipId);
  const template = { commonName: `SEV-${signer.toUpperCase()}`, key: chip.leaf, issuer: ask, extensions };
  const leaf = issue(options, { ...template, ...(!vlek && { serial: 0n }) }, certificates.leaf);
  const crl = issueCrl(options, ark, [ask, leaf], options.crl);

  const bodies = { leaf: leaf.der, ask: ask.der, ark: ark.der, crl };
  const { table: listed = ['leaf', 'ask', 'ark'] } = options;
  const entries = Object.fromEntries(listed.map((name) => [name === 'leaf' ? signer : name, bodies[name]]));
  const table = listed.length > 0 ? writeCertificateTable(entries) : new Uint8Array();
  const measurement = fieldBytes(options.report?.measurement ?? constantDigest('SEV-SNP guest'), 48).toString('hex');

  function report(reportData: FieldValue = '', overrides: ReportFields = {}): Uint8Array {
    const fields = merge(options.report ?? {}, overrides);
    const level = (name: TcbField): Buffer => pack<StructLayout>(PRODUCTS[product].tcb, 8, { ...tcb, ...fields[name] });
    const bytes = pack(REPORT, REPORT_SIZE, {
      ...{ version: 5, policy: POLICY, signature_algo: 1, platform_info: 0x25, ...FIRMWARE },
      ...(fields.version !== 2 && { cpuid_fam_id: family, cpuid_mod_id: model, cpuid_step: 1 }),
      ...((fields.version === undefined || fields.version === 5) && MITIGATIONS),
      ...(vlek ? { key_info: 1 << 2 } : { chip_id: chipId }),
      report_data: reportData,
      measurement,
      report_id: chip.unique.subarray(32),
      report_id_ma: 'ff'.repeat(32),
      ...fields,
      current_tcb: level('current_tcb'),
      reported_tcb: level('reported_tcb'),
      committed_tcb: level('committed_tcb'),
      launch_tcb: level('launch_tcb'),
    });
    const key = options.signedBy ?? chip.leaf.privateKey;
    const signature = sign('sha384', bytes.subarray(0, SIGNED_SIZE), { key, dsaEncoding: 'ieee-p1363' });
    // r and s are little-endian, in 72 bytes each.
    bytes.set(signature.subarray(0, 48).reverse(), SIGNED_SIZE);
    bytes.set(signature.subarray(48).reverse(), SIGNED_SIZE + 72);
    return bytes;
  }

  function evidence(reportData: FieldValue = ''): EvidenceEntry[] {
    const bound = manifest ? hash('sha512', fieldBytes(reportData, 64), manifest) : reportData;
    const blob = Buffer.concat([report(bound), table]).toString('base64');
    return [{ kind: 'sevsnp', blob, ...(manifest && { manifest: toBase64(manifest) }) }];
  }

  return {
    ...{ product, signer, chipId, tcb, measurement, table, report, evidence },
    ...{ root: ark.der, ask: ask.der, leaf: leaf.der, crl },
    collateral: { certs: Object.values(bodies).map(toBase64) },
    with: (changes) => build(chip, merge(options, changes)),
  };
}

/** AMD publication 57230. A VLEK has no chip id, and names a cloud provider instead. */
function amdExtensions(
  product: keyof typeof PRODUCTS,
  tcb: TcbParts,
  chipId: Uint8Array | undefined,
): ExtensionFields[] {
  const levels = Object.entries(tcb).map(([part, level]) => ({
    oid: `${AMD_OID}.3.${TCB_ARCS[part as keyof TcbParts]}`,
    value: der.integer(level),
  }));
  return [
    { oid: `${AMD_OID}.1`, value: der.integer(product === 'Turin' ? 1 : 0) },
    { oid: `${AMD_OID}.2`, value: der.ia5String(PRODUCTS[product].name) },
    ...levels,
    chipId ? { oid: `${AMD_OID}.4`, value: chipId } : { oid: `${AMD_OID}.5`, value: der.ia5String('CN=cloud.invalid') },
  ];
}
