/** Azure's confidential VMs: the CPU vouches at boot for a vTPM's key, and that key signs each nonce. */
import { fromBase64, toBase64Url } from '../../util/bytes.ts';
import { azureEntry, HCL, HCL_TYPES, NONCE_SIZE } from '../azure-abi.ts';
import { TD_REPORT_SIZE } from '../intel-abi.ts';
import { field } from '../layout.ts';
import { hostService } from '../machine.ts';
import { withTpm } from '../tpm/command.ts';
import { readIndex } from '../tpm/nv.ts';
import { quotePcrs } from '../tpm/quote.ts';
import type { Attester, MachineOptions } from '../types.ts';
import { askService } from './json-service.ts';

type AzurePlatform = keyof typeof HCL_TYPES;

const HCL_INDEX = 0x01400001;
const ATTESTATION_KEY = 0x81000003;

function platformOf(hcl: Buffer): AzurePlatform | undefined {
  if (hcl.length < HCL.claims_size[0] || field(hcl, HCL.magic).toString() !== 'HCLA') return undefined;
  const type = field(hcl, HCL.report_type).readUInt32LE();
  return (['az-snp', 'az-tdx'] as const).find((platform) => HCL_TYPES[platform] === type);
}

/** The CPU that the vTPM's HCL report names. */
export async function azurePlatform(options: MachineOptions): Promise<AzurePlatform | undefined> {
  return platformOf(await withTpm(options, (tpm) => readIndex(tpm, HCL_INDEX)));
}

/** The VCEK, or the TDREPORT's quote. */
async function fetchProof(platform: AzurePlatform, report: Buffer, options: MachineOptions): Promise<Uint8Array> {
  const base = hostService(options, 'metadataUrl').replace(/\/$/, '');
  const request = { headers: { metadata: 'true' }, retries: 2 };
  let text: string | undefined;
  if (platform === 'az-snp') {
    const { vcekCert } = await askService(`${base}/metadata/THIM/amd/certification`, request);
    text = /-----BEGIN CERTIFICATE-----([^-]+)/.exec(vcekCert ?? '')?.[1];
  } else {
    const body = { report: toBase64Url(report.subarray(0, TD_REPORT_SIZE)) };
    text = (await askService(`${base}/acc/tdquote`, request, body)).quote;
  }
  const proof = fromBase64(text ?? '');
  if (!proof?.length) throw new Error(`Azure's metadata service gave no ${platform === 'az-snp' ? 'VCEK' : 'quote'}`);
  return proof;
}

export async function openAzure(platform: AzurePlatform, options: MachineOptions): Promise<Attester> {
  // The HCL report seldom changes, so the metadata service is off the path of all but the first request.
  let kept: { report: Buffer; proof: Uint8Array } | undefined;
  return {
    async collect(reportData) {
      const { hcl, quote } = await withTpm(options, async (tpm) => {
        const hcl = await readIndex(tpm, HCL_INDEX);
        const found = platformOf(hcl);
        if (found !== platform) throw new Error(`expected an HCL report for ${platform}, found ${found ?? 'none'}`);
        return { hcl, quote: await quotePcrs(tpm, ATTESTATION_KEY, reportData.subarray(0, NONCE_SIZE)) };
      });
      const report = field(hcl, HCL.hardware_report);
      const proof = kept?.report.equals(report) ? kept.proof : await fetchProof(platform, report, options);
      kept = { report, proof };
      return [azureEntry(platform, quote, hcl, proof)];
    },
    forget() {
      kept = undefined;
    },
  };
}
