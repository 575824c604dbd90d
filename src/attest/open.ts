/** The table of attesters. */

import { UsageError } from '../util/errors.ts';
import { didYouMean } from '../util/text.ts';
import { ATTESTABLE, descriptorOf } from '../verify/platforms.ts';
import { openAzure } from './devices/azure.ts';
import type { Attestable } from './devices/detect.ts';
import { detectAll } from './devices/detect.ts';
import { diagnose } from './devices/diagnose.ts';
import { openDstack } from './devices/dstack.ts';
import { openNitroEnclave, openNitroTpm } from './devices/nitro.ts';
import { socketAddress } from './devices/quote-service.ts';
import { openSnp } from './devices/snp.ts';
import { openTdx } from './devices/tdx.ts';
import type { Attester, AttesterOptions, MachineOptions } from './types.ts';

const ATTESTERS: Record<Attestable, (options: MachineOptions) => Promise<Attester>> = {
  snp: openSnp,
  tdx: openTdx,
  'gcp-snp': (options) => ATTESTERS.snp(options),
  'gcp-tdx': (options) => ATTESTERS.tdx(options),
  'az-snp': (options) => openAzure('az-snp', options),
  'az-tdx': (options) => openAzure('az-tdx', options),
  dstack: openDstack,
  nitro: openNitroEnclave,
  'nitro-tpm': openNitroTpm,
  'nitro-tpm-snp': async (options) => openNitroTpm(options, await ATTESTERS.snp(options)),
};

async function checkOptions(options: AttesterOptions): Promise<void> {
  const { platform = 'auto', simulate, vmpl, svsm, metadataUrl, quoteService } = options;
  const names = ['auto', ...ATTESTABLE];
  if (!names.includes(platform)) {
    throw new UsageError(`cannot attest on "${platform}"${didYouMean(platform, names, String)}`);
  }
  if (simulate !== undefined && simulate !== 'snp' && simulate !== 'tdx') {
    throw new UsageError(`only snp and tdx can be simulated, not "${simulate}"`);
  }
  if (metadataUrl !== undefined && !(/^https?:/.test(metadataUrl) && URL.canParse(metadataUrl))) {
    throw new UsageError(`the metadata service must be an HTTP URL, not "${metadataUrl}"`);
  }
  if (quoteService !== undefined) socketAddress(quoteService);
  if (vmpl !== undefined && ![0, 1, 2, 3].includes(vmpl)) throw new UsageError(`the VMPL must be 0 to 3, not ${vmpl}`);
  if (svsm?.serviceGuid !== undefined && !/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i.test(svsm.serviceGuid)) {
    throw new UsageError(`the SVSM service must be a GUID, not "${svsm.serviceGuid}"`);
  }
}

async function detectOrExplain(options: MachineOptions): Promise<Attestable> {
  const [platform] = await detectAll(options);
  if (platform) return platform;
  throw new Error(`no TEE found: ${await diagnose(options)}. To try teegate without a TEE, pass --simulate`);
}

/** Opens the platform that was named, simulated or detected. */
export async function openAttester(options: AttesterOptions): Promise<Attester & { platform: Attestable }> {
  await checkOptions(options);
  const { simulate, platform: named = 'auto' } = options;
  if (simulate) {
    const { openSimulator } = await import('./simulated.ts');
    return { platform: simulate, ...(await openSimulator(simulate, options.simulatedDelayMs)) };
  }
  const platform = named === 'auto' ? await detectOrExplain(options) : (named as Attestable);
  if (options.svsm && !descriptorOf(platform).pieces.some(({ kind }) => kind === 'sevsnp')) {
    throw new UsageError(`SVSM reports exist only on SEV-SNP, not on ${platform}`);
  }
  return { platform, ...(await ATTESTERS[platform](options)) };
}
