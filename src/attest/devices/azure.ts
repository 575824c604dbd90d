/** Azure's confidential VMs: the CPU vouches for a vTPM's key, and that key signs each nonce. */

import { fromBase64, toBase64Url } from '../../util/bytes.ts';
import { fieldOf } from '../../verify/core/layout.ts';
import { azureEntry, HCL, HCL_TYPES, NONCE_SIZE } from '../formats/azure.ts';
import { TD_REPORT_SIZE } from '../formats/intel.ts';
import { REPORT } from '../formats/snp.ts';
import { hostService } from '../host/files.ts';
import type { Attester, MachineOptions } from '../types.ts';
import { askService } from './json-service.ts';
import { withTpm } from './tpm/command.ts';
import { readIndex } from './tpm/nv.ts';
import { quotePcrs } from './tpm/quote.ts';

type AzurePlatform = keyof typeof HCL_TYPES;

/** An HCL report, with the VCEK or quote that fits it. */
interface ProvenHcl {
  hcl: Buffer;
  proof: Uint8Array;
}

const HCL_INDEX = 0x01400001;
const ATTESTATION_KEY = 0x81000003;
/** While there is an earlier proof to serve, a request waits little for a new one, and a failure earns a pause. */
const RENEWAL = { timeoutMs: 2000, retries: 0 };
const RENEWAL_PAUSE_MS = 15_000;

function platformOf(hcl: Buffer): AzurePlatform | undefined {
  if (hcl.length < HCL.claims_size[0] || fieldOf(hcl, HCL.magic).toString() !== 'HCLA') return undefined;
  const type = fieldOf(hcl, HCL.report_type).readUInt32LE();
  return (['az-snp', 'az-tdx'] as const).find((platform) => HCL_TYPES[platform] === type);
}

/** The CPU that the vTPM's HCL report names. */
export async function azurePlatform(options: MachineOptions): Promise<AzurePlatform | undefined> {
  return platformOf(await withTpm(options, (tpm) => readIndex(tpm, HCL_INDEX)));
}

/** What a proof is good for. A VCEK fits every report of one chip and TCB, but a quote only its own TDREPORT. */
function subjectOf(platform: AzurePlatform, hcl: Buffer): Buffer {
  const report = fieldOf(hcl, HCL.hardware_report);
  if (platform === 'az-tdx') return report.subarray(0, TD_REPORT_SIZE);
  return Buffer.concat([fieldOf(report, REPORT.chip_id), fieldOf(report, REPORT.reported_tcb)]);
}

/** The VCEK, or the TDREPORT's quote. */
async function fetchProof(
  platform: AzurePlatform,
  hcl: Buffer,
  options: MachineOptions,
  patience?: typeof RENEWAL,
): Promise<Uint8Array> {
  const base = hostService(options, 'metadataUrl').replace(/\/$/, '');
  const request = { headers: { metadata: 'true' }, retries: 2, ...patience };
  let text: string | undefined;
  if (platform === 'az-snp') {
    const { vcekCert } = await askService(`${base}/metadata/THIM/amd/certification`, request);
    text = /-----BEGIN CERTIFICATE-----([^-]+)/.exec(vcekCert ?? '')?.[1];
  } else {
    const body = { report: toBase64Url(subjectOf(platform, hcl)) };
    text = (await askService(`${base}/acc/tdquote`, request, body)).quote;
  }
  const proof = fromBase64(text ?? '');
  if (!proof?.length) throw new Error(`Azure's metadata service gave no ${platform === 'az-snp' ? 'VCEK' : 'quote'}`);
  return proof;
}

export async function openAzure(platform: AzurePlatform, options: MachineOptions): Promise<Attester> {
  let kept: ProvenHcl | undefined;
  let doubted = false;
  let pausedUntil = 0;

  /** OpenHCL makes a new report on any read 2 s after the last. An earlier one vouches for the same key just as well. */
  async function endorse(hcl: Buffer): Promise<ProvenHcl> {
    if (!kept) return { hcl, proof: await fetchProof(platform, hcl, options) };
    const fits = subjectOf(platform, hcl).equals(subjectOf(platform, kept.hcl));
    const known = fits ? { hcl, proof: kept.proof } : kept;
    if ((fits && !doubted) || performance.now() < pausedUntil) return known;
    try {
      const proof = await fetchProof(platform, hcl, options, RENEWAL);
      doubted = false;
      return { hcl, proof };
    } catch {
      pausedUntil = performance.now() + RENEWAL_PAUSE_MS;
      return known;
    }
  }

  return {
    async collect(reportData) {
      const { hcl, quote } = await withTpm(options, async (tpm) => {
        const hcl = await readIndex(tpm, HCL_INDEX);
        const found = platformOf(hcl);
        if (found !== platform) throw new Error(`expected an HCL report for ${platform}, found ${found ?? 'none'}`);
        return { hcl, quote: await quotePcrs(tpm, ATTESTATION_KEY, reportData.subarray(0, NONCE_SIZE)) };
      });
      kept = await endorse(hcl);
      return [azureEntry(platform, quote, kept.hcl, kept.proof)];
    },
    doubt() {
      doubted = true;
    },
  };
}
