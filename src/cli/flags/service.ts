/** The flags that say where collateral comes from. */

import { homedir } from 'node:os';
import { join } from 'node:path';
import { type Command, Option } from 'commander';
import { readAuthorities } from '../../certs/files.ts';
import { type CollateralOptions, type CollateralSource, createCollateralSource } from '../../collateral/index.ts';
import { TCB_UPDATES, type TcbUpdate } from '../../collateral/pcs.ts';
import { noteLog } from '../output/print.ts';

export interface ServiceFlags {
  kdsUrl?: string;
  pcsUrl?: string;
  rimUrl?: string;
  ocspUrl?: string;
  nvidiaKey?: string;
  collateralCa?: string;
  tcbUpdate?: TcbUpdate;
  cacheDir?: string;
  allowProxy?: boolean;
}

/** The file is needed only for a fetch, but a mistake in it should be heard of at once. */
async function checkCaFile(command: Command): Promise<void> {
  const { collateralCa } = command.opts<ServiceFlags>();
  if (collateralCa !== undefined) await readAuthorities(collateralCa);
}

export function addServiceFlags(command: Command): Command {
  const update = new Option(
    '--tcb-update <set>',
    "Intel's TCB evaluation; early is the coming one (default: standard)",
  );
  return command
    .option('--kds-url <url>', "a mirror of AMD's key distribution service")
    .option('--pcs-url <url>', "a PCCS, in place of Intel's provisioning certification service")
    .option('--rim-url <url>', "a mirror of NVIDIA's RIM service")
    .option('--ocsp-url <url>', "a mirror of NVIDIA's OCSP service")
    .addOption(new Option('--nvidia-key <key>', 'the service key for those two').env('NVIDIA_SERVICE_KEY'))
    .option('--collateral-ca <file>', 'CAs in PEM for a mirror or PCCS, in place of the built-in ones')
    .addOption(update.choices(TCB_UPDATES))
    .option('--cache-dir <dir>', 'where fetched collateral is kept (default: ~/.cache/teegate/collateral)')
    .option('--allow-proxy', 'connect through HTTPS_PROXY, except to the hosts in NO_PROXY')
    .hook('preAction', checkCaFile);
}

export function userCacheDir(kind: 'collateral' | 'sigstore'): string {
  return join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'teegate', kind);
}

export function collateralOptions(flags: ServiceFlags): CollateralOptions {
  const { kdsUrl, pcsUrl, collateralCa: caFile, tcbUpdate, cacheDir = userCacheDir('collateral'), allowProxy } = flags;
  const { rimUrl, ocspUrl } = flags;
  // An exported variable is often empty.
  const nvidiaKey = flags.nvidiaKey || undefined;
  return { kdsUrl, pcsUrl, rimUrl, ocspUrl, nvidiaKey, caFile, tcbUpdate, cacheDir, allowProxy };
}

export function readServiceFlags(flags: ServiceFlags): CollateralSource {
  return createCollateralSource({ ...collateralOptions(flags), log: noteLog });
}
