/** The attestation report of AMD's SEV-SNP firmware ABI (publication 56860), versions 2 to 5. */
import { isZero, littleEndian } from '../core/cursor.ts';
import { fail, malformed } from '../core/fail.ts';
import { type Decoded, type DecodedBits, decode, decodeFlags, fieldOf } from '../core/layout.ts';

export type Product = 'Milan' | 'Genoa' | 'Turin';

export const PRODUCTS: Product[] = ['Milan', 'Genoa', 'Turin'];
export const REPORT_SIZE = 1184;
export const SIGNED_SIZE = 0x2a0;
export const LAST_VERSION = 5;

export const REPORT = {
  version: [0x00, 4, 'number'],
  guest_svn: [0x04, 4, 'number'],
  family_id: [0x10, 16, 'hex'],
  image_id: [0x20, 16, 'hex'],
  vmpl: [0x30, 4, 'number'],
  signature_algo: [0x34, 4, 'number'],
  report_data: [0x50, 64, 'hex'],
  measurement: [0x90, 48, 'hex'],
  host_data: [0xc0, 32, 'hex'],
  id_key_digest: [0xe0, 48, 'hex'],
  author_key_digest: [0x110, 48, 'hex'],
  report_id: [0x140, 32, 'hex'],
  report_id_ma: [0x160, 32, 'hex'],
  chip_id: [0x1a0, 64, 'hex'],
} as const;

/** The fields that have parts of their own. */
export const STRUCTURES = {
  policy: [0x08, 8],
  current_tcb: [0x38, 8],
  platform_info: [0x40, 8],
  key_info: [0x48, 4],
  reported_tcb: [0x180, 8],
  cpuid: [0x188, 3],
  committed_tcb: [0x1e0, 8],
  current_version: [0x1e8, 3],
  committed_version: [0x1ec, 3],
  launch_tcb: [0x1f0, 8],
} as const;

export const MITIGATIONS = { launch_mit_vector: [0x1f8, 8, 'hex'], current_mit_vector: [0x200, 8, 'hex'] } as const;
export const CPUID = { family_id: [0, 1, 'number'], model_id: [1, 1, 'number'], stepping: [2, 1, 'number'] } as const;
export const FIRMWARE = { major: [2, 1, 'number'], minor: [1, 1, 'number'], build: [0, 1, 'number'] } as const;
export const POLICY_ABI = { abi_minor: [0, 1, 'number'], abi_major: [1, 1, 'number'] } as const;

export const POLICY_BITS = {
  smt_allowed: 16,
  migrate_ma_allowed: 18,
  debug_allowed: 19,
  single_socket_required: 20,
  cxl_allowed: 21,
  mem_aes_256_xts: 22,
  rapl_dis: 23,
  ciphertext_hiding: 24,
  page_swap_disable: 25,
} as const;

export const PLATFORM_BITS = {
  smt_enabled: 0,
  tsme_enabled: 1,
  ecc_enabled: 2,
  rapl_disabled: 3,
  ciphertext_hiding_enabled: 4,
  alias_check_complete: 5,
  iommu_write_safe: 6,
  tio_enabled: 7,
} as const;

export const KEY_BITS = { author_key_en: 0, mask_chip_key: 1 } as const;

export const MILAN_TCB = {
  bootloader: [0, 1, 'number'],
  tee: [1, 1, 'number'],
  snp: [6, 1, 'number'],
  microcode: [7, 1, 'number'],
} as const;

export const TURIN_TCB = {
  fmc: [0, 1, 'number'],
  bootloader: [1, 1, 'number'],
  tee: [2, 1, 'number'],
  snp: [3, 1, 'number'],
  microcode: [7, 1, 'number'],
} as const;

/** Family, first model, last model. Bergamo and Siena share Genoa's keys. */
const MODELS: [number, number, number, Product][] = [
  [0x19, 0x00, 0x0f, 'Milan'],
  [0x19, 0x10, 0x1f, 'Genoa'],
  [0x19, 0xa0, 0xaf, 'Genoa'],
  [0x1a, 0x00, 0x11, 'Turin'],
];

export type Tcb = Decoded<typeof MILAN_TCB> & { fmc?: number };

export type SnpFields = Decoded<typeof REPORT> &
  Partial<Decoded<typeof MITIGATIONS>> & {
    /** Unknown for a version 2 report from Milan or Genoa, until a certificate tells. */
    product?: Product;
    policy: Decoded<typeof POLICY_ABI> & DecodedBits<typeof POLICY_BITS>;
    platform_info: DecodedBits<typeof PLATFORM_BITS>;
    key_info: DecodedBits<typeof KEY_BITS> & { signing_key: number };
    cpuid?: Decoded<typeof CPUID>;
  } & Record<'current_tcb' | 'reported_tcb' | 'committed_tcb' | 'launch_tcb', Tcb> &
  Record<'current_version' | 'committed_version', Decoded<typeof FIRMWARE>>;

/** An SEV-SNP report, parsed and not verified. */
export interface SnpReport {
  bytes: Uint8Array;
  fields: SnpFields;
}

export function findProduct(family: number, model: number): Product | undefined {
  return MODELS.find(([known, first, last]) => known === family && first <= model && model <= last)?.[3];
}

function productOf({ family_id: family, model_id: model }: Decoded<typeof CPUID>): Product {
  const name = `family 0x${family.toString(16)} model 0x${model.toString(16)}`;
  return (
    findProduct(family, model) ??
    fail('unsupported', `the AMD CPU ${name} is not supported; known are ${PRODUCTS.join(', ')}`)
  );
}

/** Version 2 names no CPU, but only Turin has an 8-byte chip id. */
export function guessProduct(chipId: Uint8Array): Product | undefined {
  return !isZero(chipId) && isZero(chipId.subarray(8)) ? 'Turin' : undefined;
}

/**
 * Reads an SEV-SNP report without verifying it.
 *
 * @example
 * ```js
 * const { measurement, policy } = parseSnpReport(bytes).fields;
 * ```
 *
 * @param bytes The raw report.
 * @param product Picks the TCB layout of a version 2 report, which does not name its CPU.
 * @throws {VerificationError} `malformed` if the bytes are not a report, or `unsupported` for a version or algorithm
 *   that teegate does not know.
 */
export function parseSnpReport(bytes: Uint8Array, product?: Product): SnpReport {
  if (bytes.length !== REPORT_SIZE) malformed(`an SEV-SNP report has ${REPORT_SIZE} bytes, found ${bytes.length}`);
  const at = (name: keyof typeof STRUCTURES): Uint8Array => fieldOf(bytes, STRUCTURES[name]);
  const plain = decode(bytes, REPORT);
  if (plain.version < 2 || plain.version > LAST_VERSION) {
    fail('unsupported', `SEV-SNP report version ${plain.version} is not supported; versions 2 to ${LAST_VERSION} are`);
  }
  const cpuid = plain.version >= 3 ? decode(at('cpuid'), CPUID) : undefined;
  const known = cpuid ? productOf(cpuid) : (product ?? guessProduct(fieldOf(bytes, REPORT.chip_id)));
  const tcb = (name: keyof typeof STRUCTURES): Tcb => decode(at(name), known === 'Turin' ? TURIN_TCB : MILAN_TCB);
  const structures = {
    policy: { ...decode(at('policy'), POLICY_ABI), ...decodeFlags(at('policy'), POLICY_BITS) },
    platform_info: decodeFlags(at('platform_info'), PLATFORM_BITS),
    key_info: { ...decodeFlags(at('key_info'), KEY_BITS), signing_key: (littleEndian(at('key_info')) >> 2) & 7 },
    current_tcb: tcb('current_tcb'),
    reported_tcb: tcb('reported_tcb'),
    committed_tcb: tcb('committed_tcb'),
    launch_tcb: tcb('launch_tcb'),
    current_version: decode(at('current_version'), FIRMWARE),
    committed_version: decode(at('committed_version'), FIRMWARE),
  };
  const later = [cpuid && { cpuid }, plain.version >= 5 ? decode(bytes, MITIGATIONS) : undefined] as const;
  const fields: SnpFields = Object.assign(known ? { product: known } : {}, plain, structures, ...later);
  return { bytes, fields };
}
