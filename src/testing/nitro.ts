/** A simulated Nitro Security Module, for an enclave or behind a NitroTPM. */

import { type KeyObject, sign } from 'node:crypto';
import { encode } from 'cborg';
import { hash } from '../attest/formats/hash.ts';
import { type FieldValue, fieldBytes } from '../attest/formats/layout.ts';
import { toBase64 } from '../util/bytes.ts';
import { checkOptions, type OptionTable, tableOf } from '../util/options.ts';
import type { EvidenceEntry } from '../verify/types.ts';
import {
  CERTIFICATE_OVERRIDES,
  type CertificateOverrides,
  constantDigest,
  ecKey,
  issue,
  type KeyPair,
  merge,
  PKI_OPTIONS,
  type PkiOptions,
} from './authority.ts';
import type { SnpSimulator } from './snp.ts';

type NitroRole = 'root' | 'intermediate' | 'leaf';

/** How a simulated Nitro module differs from a sound enclave's. */
export interface NitroOptions extends PkiOptions {
  /** A NitroTPM's document instead of an enclave's. */
  tpm?: boolean;
  /** By index, laid over the usual values. */
  pcrs?: Record<number, FieldValue>;
  /** Members laid over the payload's. `undefined` leaves one out. */
  payload?: Record<string, unknown>;
  /** The COSE algorithm in the protected header. Defaults to -35, ES384. */
  algorithm?: number;
  /** Adds COSE_Sign1's optional tag. */
  tagged?: boolean;
  certificates?: { [Name in NitroRole]?: CertificateOverrides };
  /** Signs documents in place of the leaf's key. */
  signedBy?: KeyObject;
}

/** A simulated Nitro Security Module, from `simulateNitro`. */
export interface NitroSimulator {
  /** PCR0, in hex. */
  measurement: string;
  /** DER. */
  root: Uint8Array;
  /** A COSE_Sign1 document. */
  document(nonce?: Uint8Array): Uint8Array;
  /** With `snp`, chains a report to the document as attestation-server does. */
  evidence(reportData?: FieldValue, snp?: SnpSimulator): EvidenceEntry[];
  /** The same keys with other options. */
  with(changes: NitroOptions): NitroSimulator;
}

const NITRO_OPTIONS: OptionTable<NitroOptions> = {
  ...PKI_OPTIONS,
  ...tableOf(['tpm', 'tagged'], 'switch'),
  ...tableOf(['pcrs', 'payload', 'algorithm', 'signedBy']),
  certificates: tableOf(['root', 'intermediate', 'leaf'], CERTIFICATE_OVERRIDES),
};

const COSE_SIGN1_TAG = 0xd2;
const OPEN_MAP = 0xbf;
const BREAK = 0xff;

/**
 * Simulates AWS's Nitro Security Module, for an enclave or, with `tpm`, behind a NitroTPM.
 *
 * @example
 * ```js
 * const nitro = await simulateNitro();
 * await verify(nitro.document(nonce), { reportData: nonce, allowSimulated: true });
 * ```
 *
 * @param options What to change in the document and its certificates.
 * @throws {UsageError} If an option is unknown or has a bad value.
 */
export async function simulateNitro(options: NitroOptions = {}): Promise<NitroSimulator> {
  return build({ root: ecKey('P-384'), intermediate: ecKey('P-384'), leaf: ecKey('P-384') }, options);
}

function build(keys: Record<NitroRole, KeyPair>, options: NitroOptions): NitroSimulator {
  const { tpm = false, certificates = {}, algorithm = -35 } = checkOptions(options, NITRO_OPTIONS);
  const moduleId = `i-00000000000000000-${tpm ? 'tpm' : 'enc'}0000000000000000`;
  const root = issue(options, { commonName: 'nitro-enclaves', key: keys.root, ca: true }, certificates.root);
  const zone = { commonName: 'zonal.nitro-enclaves', key: keys.intermediate, issuer: root, ca: true, pathLength: 0 };
  const intermediate = issue(options, zone, certificates.intermediate);
  const leaf = issue(options, { commonName: moduleId, key: keys.leaf, issuer: intermediate }, certificates.leaf);
  const pcr = (index: number): Buffer =>
    fieldBytes(options.pcrs?.[index] ?? (index < (tpm ? 8 : 5) ? constantDigest(`Nitro PCR${index}`) : ''), 48);

  function document(nonce?: Uint8Array): Uint8Array {
    const members = {
      ...{ module_id: moduleId, digest: 'SHA384', timestamp: options.now?.getTime() ?? Date.now() },
      [tpm ? 'nitrotpm_pcrs' : 'pcrs']: new Map(Array.from({ length: tpm ? 24 : 16 }, (_, at) => [at, pcr(at)])),
      ...{ certificate: leaf.der, cabundle: [root.der, intermediate.der] },
      ...{ public_key: null, user_data: null, nonce: nonce ?? null },
      ...options.payload,
    };
    const pairs = Object.entries(members).filter(([, value]) => value !== undefined);
    // The real module writes a map of indefinite length, which cborg cannot.
    const payload = Buffer.concat([Buffer.of(OPEN_MAP), ...pairs.flat().map((item) => encode(item)), Buffer.of(BREAK)]);
    const header = encode(new Map([[1, algorithm]]));
    const signer = { key: options.signedBy ?? leaf.privateKey, dsaEncoding: 'ieee-p1363' } as const;
    const signature = sign('sha384', encode(['Signature1', header, new Uint8Array(), payload]), signer);
    return Buffer.concat([
      Buffer.from(options.tagged ? [COSE_SIGN1_TAG] : []),
      encode([header, {}, payload, signature]),
    ]);
  }

  return {
    measurement: pcr(0).toString('hex'),
    root: root.der,
    document,
    evidence(reportData = '', snp = undefined) {
      const blob = document(fieldBytes(reportData, 64));
      return [
        { kind: tpm ? 'nitrotpm' : 'nitronsm', blob: toBase64(blob) },
        ...(snp?.evidence(hash('sha512', blob)) ?? []),
      ];
    },
    with: (changes) => build(keys, merge(options, changes)),
  };
}
