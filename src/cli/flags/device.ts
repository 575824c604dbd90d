import { type Command, InvalidArgumentError, Option } from 'commander';
import type { AttesterOptions } from '../../attest/types.ts';
import { ATTESTABLE } from '../../verify/platforms.ts';

export interface DeviceFlags
  extends Pick<AttesterOptions, 'platform' | 'simulate' | 'vmpl' | 'root' | 'metadataUrl' | 'quoteService'> {
  svsm?: boolean;
  serviceGuid?: string;
  manifestVersion?: number;
}

function wholeNumber(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError('Expected a whole number.');
  return Number(text);
}

export function addRootFlag(command: Command): Command {
  return command.option('--root <dir>', 'for tests: look for /sys, /dev and /run under this folder');
}

export function addDeviceFlags(command: Command): Command {
  const simulate = new Option('--simulate [platform]', 'use a simulated TEE, whose evidence proves nothing');
  return addRootFlag(
    command
      .option('-p, --platform <name>', `${ATTESTABLE.join(', ')} (default: detect it)`)
      .addOption(simulate.choices(['snp', 'tdx']).preset('snp').conflicts(['platform', 'vmpl', 'svsm', 'serviceGuid']))
      .option('--vmpl <level>', "SNP: the privilege level of the report (default: the guest's own)", wholeNumber)
      .option('--svsm', 'SNP: ask the SVSM for a service report with its manifest')
      .option('--service-guid <guid>', 'the one SVSM service to report on (default: all)')
      .option('--manifest-version <n>', "the version of that service's manifest", wholeNumber)
      .option('--quote-service <address>', 'TDX: vsock:CID:PORT or a socket path, in place of configfs-tsm')
      .option('--metadata-url <url>', "Azure's instance metadata service"),
  );
}

export function readDeviceFlags(flags: DeviceFlags): AttesterOptions {
  const { platform, simulate, vmpl, root, metadataUrl, quoteService, serviceGuid, manifestVersion } = flags;
  const svsm = flags.svsm || serviceGuid !== undefined || manifestVersion !== undefined;
  return {
    platform,
    simulate,
    vmpl,
    root,
    metadataUrl,
    quoteService,
    ...(svsm && { svsm: { serviceGuid, manifestVersion } }),
  };
}
