/** Azure's paravisor and vTPM on top of a simulated CPU. */

import { type KeyObject, sign } from 'node:crypto';
import { azureEntry, HCL, HCL_CLAIMS_AT, HCL_TYPES, NONCE_SIZE, type SignedTpmQuote } from '../attest/formats/azure.ts';
import { hash } from '../attest/formats/hash.ts';
import { type FieldValue, fieldBytes, pack, type StructValues } from '../attest/formats/layout.ts';
import { sized, u16, u32 } from '../attest/formats/tpm.ts';
import { utf8 } from '../util/bytes.ts';
import { checkOptions, type OptionTable, tableOf } from '../util/options.ts';
import type { EvidenceEntry, StapledCollateral } from '../verify/types.ts';
import { constantDigest, type KeyPair, merge, rsaKey } from './authority.ts';
import type { IntelSimulator } from './intel.ts';
import type { SnpSimulator } from './snp.ts';

/** How a simulated Azure VM differs from a sound one. */
export interface AzureOptions {
  /** Another CPU, such as `cpu.with(…)`. */
  cpu?: SnpSimulator | IntelSimulator;
  hcl?: StructValues<typeof HCL>;
  /** Members laid over the runtime claims before they are hashed. */
  claims?: Record<string, unknown>;
  /** Defaults to `sha256`. */
  claimsHash?: 'sha256' | 'sha384' | 'sha512';
  /** What the CPU signs in place of the claims' hash. */
  reportData?: FieldValue;
  /** The public key that the claims name, for a TPM that is not this simulator's. */
  attestationKey?: KeyObject;
  /** By index, laid over the usual values. */
  pcrs?: Record<number, FieldValue>;
  /** Parts of TPMS_ATTEST. The digest follows the selection unless it is given. */
  tpm?: { magic?: number; type?: number; bank?: number; selection?: number[]; pcrDigest?: Uint8Array };
  /** Signs TPM quotes in place of the attestation key. */
  signedBy?: KeyObject;
}

/** A simulated Azure VM, from `simulateAzure`. */
export interface AzureSimulator {
  platform: 'az-snp' | 'az-tdx';
  cpu: SnpSimulator | IntelSimulator;
  measurement: string;
  root: Uint8Array;
  collateral: StapledCollateral;
  hclReport: Uint8Array;
  /** The TPM quote carries the first 32 bytes. */
  evidence(reportData?: Uint8Array): EvidenceEntry[];
  /** The same keys with other options. */
  with(changes: AzureOptions): AzureSimulator;
}

const AZURE_OPTIONS: OptionTable<AzureOptions> = {
  ...tableOf(['cpu', 'claims', 'claimsHash', 'reportData', 'attestationKey', 'pcrs', 'signedBy']),
  hcl: tableOf(Object.keys(HCL)),
  tpm: tableOf(['magic', 'type', 'bank', 'selection', 'pcrDigest']),
};

const HCL_INDEX_SIZE = 2600;
const HASH_TYPES = { sha256: 1, sha384: 2, sha512: 3 };
const ALL_PCRS = Array.from({ length: 24 }, (_, index) => index);

/**
 * Simulates an Azure confidential VM: a paravisor and a vTPM on top of a simulated CPU.
 *
 * @example
 * ```js
 * const azure = await simulateAzure(await simulateSnp({ product: 'Milan' }));
 * const envelope = toEnvelope(azure.platform, azure.evidence(nonce));
 * ```
 *
 * @param cpu From `simulateSnp` or `simulateTdx`.
 * @param options What to change in the HCL report and the TPM's quote.
 * @throws {UsageError} If an option is unknown or has a bad value.
 */
export async function simulateAzure(cpu: AzureSimulator['cpu'], options: AzureOptions = {}): Promise<AzureSimulator> {
  return build(await rsaKey(), { cpu, ...options });
}

function build(key: KeyPair, options: AzureOptions & Pick<AzureSimulator, 'cpu'>): AzureSimulator {
  checkOptions(options, AZURE_OPTIONS);
  const { cpu, claimsHash = 'sha256', attestationKey = key.publicKey } = options;
  const platform = 'quote' in cpu ? 'az-tdx' : 'az-snp';
  const claims = utf8(
    JSON.stringify({
      keys: [{ kid: 'HCLAkPub', key_ops: ['sign'], ...attestationKey.export({ format: 'jwk' }) }],
      'vm-configuration': { 'console-enabled': false, 'secure-boot': true, 'tpm-enabled': true },
      'user-data': '00'.repeat(64),
      ...options.claims,
    }),
  );
  const bound = options.reportData ?? hash(claimsHash, claims);
  const size = HCL_CLAIMS_AT + claims.length;
  const hclReport = pack(HCL, Math.max(HCL_INDEX_SIZE, size), {
    ...{ magic: utf8('HCLA'), version: 2, size, request_type: 2 },
    hardware_report: 'quote' in cpu ? cpu.tdReport(bound) : cpu.report(bound),
    ...{ data_size: size - HCL.data_size[0], data_version: 1, report_type: HCL_TYPES[platform] },
    ...{ hash_type: HASH_TYPES[claimsHash], claims_size: claims.length },
    ...options.hcl,
  });
  hclReport.set(claims, HCL_CLAIMS_AT);
  const proof = 'quote' in cpu ? cpu.quote(bound) : cpu.leaf;
  return {
    ...{ platform, cpu, hclReport, measurement: cpu.measurement, root: cpu.root, collateral: cpu.collateral },
    evidence(reportData = new Uint8Array()) {
      const quote = tpmQuote(reportData.subarray(0, NONCE_SIZE), options.signedBy ?? key.privateKey, options);
      return [azureEntry(platform, quote, hclReport, proof)];
    },
    with: (changes) => build(key, { ...merge<AzureOptions>(options, changes), cpu: changes.cpu ?? cpu }),
  };
}

/** TPM 2.0 part 2, TPMS_ATTEST holding a TPMS_QUOTE_INFO. */
function tpmQuote(nonce: Uint8Array, key: KeyObject, options: AzureOptions): SignedTpmQuote {
  const { magic = 0xff544347, type = 0x8018, bank = 0x0b, selection = ALL_PCRS, pcrDigest } = options.tpm ?? {};
  const pcr = (at: number): Buffer => fieldBytes(options.pcrs?.[at] ?? constantDigest(`PCR${at}`).subarray(0, 32), 32);
  const signerName = Buffer.concat([u16(0x0b), constantDigest('AK').subarray(0, 32)]);
  const clockAndFirmware = Buffer.alloc(25).fill(1, 16, 17);
  const mask = selection.reduce((all, index) => all | (1 << index), 0);
  const message = Buffer.concat([
    ...[u32(magic), u16(type), sized(signerName), sized(nonce), clockAndFirmware],
    ...[u32(1), u16(bank), Buffer.of(3), fieldBytes(mask, 3)],
    sized(pcrDigest ?? hash('sha256', ...selection.map(pcr))),
  ]);
  return { message, signature: sign('sha256', message, key), pcrs: ALL_PCRS.map(pcr) };
}
