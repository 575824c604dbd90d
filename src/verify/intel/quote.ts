/** Intel's ECDSA quotes for SGX and TDX, versions 3 to 5 (DCAP Quoting Library API, appendix 3). */
import { Cursor } from '../core/cursor.ts';
import { fail, malformed } from '../core/fail.ts';
import { type Decoded, decode } from '../core/layout.ts';

export const HEADER = {
  version: [0, 2, 'number'],
  attestation_key_type: [2, 2, 'number'],
  tee_type: [4, 4, 'number'],
  qe_svn: [8, 2, 'number'],
  pce_svn: [10, 2, 'number'],
  qe_vendor_id: [12, 16, 'hex'],
  user_data: [28, 20, 'hex'],
} as const;

export const ENCLAVE = {
  cpu_svn: [0, 16, 'hex'],
  misc_select: [16, 4, 'number'],
  isv_ext_prod_id: [32, 16, 'hex'],
  attributes: [48, 16, 'hex'],
  mr_enclave: [64, 32, 'hex'],
  mr_signer: [128, 32, 'hex'],
  config_id: [192, 64, 'hex'],
  isv_prod_id: [256, 2, 'number'],
  isv_svn: [258, 2, 'number'],
  config_svn: [260, 2, 'number'],
  isv_family_id: [304, 16, 'hex'],
  report_data: [320, 64, 'hex'],
} as const;

export const TD_10 = {
  tee_tcb_svn: [0, 16, 'hex'],
  mr_seam: [16, 48, 'hex'],
  mr_signer_seam: [64, 48, 'hex'],
  seam_attributes: [112, 8, 'hex'],
  td_attributes: [120, 8, 'hex'],
  xfam: [128, 8, 'hex'],
  mr_td: [136, 48, 'hex'],
  mr_config_id: [184, 48, 'hex'],
  mr_owner: [232, 48, 'hex'],
  mr_owner_config: [280, 48, 'hex'],
  rt_mr0: [328, 48, 'hex'],
  rt_mr1: [376, 48, 'hex'],
  rt_mr2: [424, 48, 'hex'],
  rt_mr3: [472, 48, 'hex'],
  report_data: [520, 64, 'hex'],
} as const;

export const TD_15 = { tee_tcb_svn2: [584, 16, 'hex'], mr_service_td: [600, 48, 'hex'] } as const;

/** What type 4 adds to TDX 1.5. It is signed, and shown as one field. */
export const TD_EXTENDED = { td_extension: [648, 237, 'hex'] } as const;

const SGX_BODY = 1;
const TD_10_BODY = 2;
/** By a version 5 quote's body type: SGX, TDX 1.0, TDX 1.5, and TDX 1.5 extended. */
export const BODY_SIZES = { 1: 384, 2: 584, 3: 648, 4: 885 } as const;
const TEE_TYPES: Record<number, 'sgx' | 'tdx'> = { 0: 'sgx', 129: 'tdx' };
const ECDSA_P256 = 2;
const QE_REPORT_DATA = 6;

export type EnclaveReport = Decoded<typeof ENCLAVE>;
export type TdReport = Decoded<typeof TD_10> & Partial<Decoded<typeof TD_15> & Decoded<typeof TD_EXTENDED>>;

export type QuoteBody = { tee: 'sgx'; report: EnclaveReport } | { tee: 'tdx'; report: TdReport };

/** An SGX or TDX quote, parsed and not verified. `tee` says which. */
export type Quote = QuoteBody & {
  header: Decoded<typeof HEADER>;
  /** The header and body, which the attestation key signs. */
  signed: Uint8Array;
  /** How many bytes it takes, by its own account. */
  size: number;
  signature: Uint8Array;
  attestationKey: Uint8Array;
  qe: { bytes: Uint8Array; report: EnclaveReport; signature: Uint8Array; authData: Uint8Array };
  /** Type 5 is the PCK chain in PEM; types 2 and 3 only identify the platform. */
  certification: { type: number; data: Uint8Array };
};

function readBody(cursor: Cursor, { version, tee_type: teeType }: Quote['header']): QuoteBody {
  const tee = TEE_TYPES[teeType] ?? fail('unsupported', `the TEE type 0x${teeType.toString(16)} is not supported`);
  if (tee === 'tdx' && version === 3) malformed('a version 3 quote cannot be from TDX');
  const usual = tee === 'sgx' ? SGX_BODY : TD_10_BODY;
  const type = version === 5 ? cursor.le(2) : usual;
  if (!(type in BODY_SIZES)) fail('unsupported', `the quote body type ${type} is not supported`);
  const size = BODY_SIZES[type as keyof typeof BODY_SIZES];
  if (version === 5 && cursor.le(4) !== size) malformed(`a quote body of type ${type} must have ${size} bytes`);
  if ((type === SGX_BODY) !== (tee === 'sgx')) malformed(`a quote body of type ${type} cannot be from ${tee}`);
  const body = cursor.take(size);
  if (tee === 'sgx') return { tee, report: decode(body, ENCLAVE) };
  const later = { ...(type >= 3 && decode(body, TD_15)), ...(type === 4 && decode(body, TD_EXTENDED)) };
  return { tee, report: { ...decode(body, TD_10), ...later } };
}

/** A length-prefixed part, which has to fill the rest of its container. */
function lastPart(cursor: Cursor): Uint8Array {
  const part = cursor.take(cursor.le(4));
  cursor.end();
  return part;
}

/**
 * Reads an SGX or TDX quote without verifying it.
 *
 * @example
 * ```js
 * const quote = parseQuote(bytes);
 * if (quote.tee === 'tdx') console.log(quote.report.mr_td);
 * ```
 *
 * @param bytes The raw quote. Bytes after its declared end are ignored, since devices pad it.
 * @throws {VerificationError} `malformed` if the bytes are not a quote, or `unsupported` for a version or algorithm
 *   that teegate does not know.
 */
export function parseQuote(bytes: Uint8Array): Quote {
  const outer = new Cursor(bytes, 'the quote');
  const header = decode(outer.take(48), HEADER);
  if (header.version < 3 || header.version > 5) {
    fail('unsupported', `quote version ${header.version} is not supported; versions 3 to 5 are`);
  }
  if (header.attestation_key_type !== ECDSA_P256) {
    fail('unsupported', `the attestation key type ${header.attestation_key_type} is not supported; ECDSA P-256 is`);
  }
  const body = readBody(outer, header);
  const signed = bytes.subarray(0, outer.offset);
  let cursor = new Cursor(outer.take(outer.le(4)), "the quote's signature data");
  const [signature, attestationKey] = [cursor.take(64), cursor.take(64)];
  if (header.version > 3) {
    if (cursor.le(2) !== QE_REPORT_DATA) malformed('the quote has no QE report');
    cursor = new Cursor(lastPart(cursor), "the quote's certification data");
  }
  const report = cursor.take(384);
  const qe = {
    bytes: report,
    report: decode(report, ENCLAVE),
    signature: cursor.take(64),
    authData: cursor.take(cursor.le(2)),
  };
  const certification = { type: cursor.le(2), data: lastPart(cursor) };
  return { ...body, header, signed, size: outer.offset, signature, attestationKey, qe, certification };
}
