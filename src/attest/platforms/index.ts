/** The table of attesters. */
import { UsageError } from '../../util/errors.ts';
import { nearest } from '../../util/text.ts';
import { type Attestable, detect } from '../detect.ts';
import { diagnose } from '../diagnose.ts';
import type { Attester, AttesterOptions, MachineOptions } from '../types.ts';
import { openAzure } from './azure.ts';
import { openDstack } from './dstack.ts';
import { openNitroEnclave, openNitroTpm, openNitroTpmWithSnp } from './nitro.ts';
import { socketAddress } from './quote-service.ts';
import { openSnp } from './snp.ts';
import { openTdx } from './tdx.ts';

const ATTESTERS: Record<Attestable, (options: MachineOptions) => Promise<Attester>> = {
  snp: openSnp,
  tdx: openTdx,
  'gcp-snp': openSnp,
  'gcp-tdx': openTdx,
  'az-snp': (options) => openAzure('az-snp', options),
  'az-tdx': (options) => openAzure('az-tdx', options),
  dstack: openDstack,
  nitro: openNitroEnclave,
  'nitro-tpm': openNitroTpm,
  'nitro-tpm-snp': openNitroTpmWithSnp,
};

export const PLATFORMS: string[] = Object.keys(ATTESTERS);

function checkOptions({ platform = 'auto', simulate, vmpl, svsm, metadataUrl, quoteService }: AttesterOptions): void {
  const names = ['auto', ...PLATFORMS];
  if (!names.includes(platform)) {
    throw new UsageError(
      `cannot attest on "${platform}"; did you mean ${nearest(platform, names)}? (${names.join(', ')})`,
    );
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

/** Opens the platform that was named, simulated or detected. */
export async function openAttester(options: AttesterOptions): Promise<Attester & { platform: Attestable }> {
  checkOptions(options);
  const { simulate, platform: named = 'auto' } = options;
  if (simulate) {
    const { openSimulator } = await import('../simulator/attester.ts');
    return { platform: simulate, ...(await openSimulator(simulate, options.simulatedDelayMs)) };
  }
  const platform = named === 'auto' ? await detect(options) : (named as Attestable);
  if (!platform) {
    throw new Error(`no TEE found: ${await diagnose(options)}. To try teegate without a TEE, pass --simulate`);
  }
  if (options.svsm && !['snp', 'gcp-snp', 'nitro-tpm-snp'].includes(platform)) {
    throw new UsageError(`SVSM reports exist only on SEV-SNP, not on ${platform}`);
  }
  return { platform, ...(await ATTESTERS[platform](options)) };
}
