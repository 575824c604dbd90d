/** The flags that say where collateral comes from. */
import { homedir } from 'node:os';
import { join } from 'node:path';
import type { Command } from 'commander';
import { type CollateralOptions, type CollateralSource, createCollateralSource } from '../collateral/index.ts';
import { noteLog } from './output.ts';

export interface ServiceFlags {
  kdsUrl?: string;
  pcsUrl?: string;
  cacheDir?: string;
  allowProxy?: boolean;
}

export function addServiceFlags(command: Command): Command {
  return command
    .option('--kds-url <url>', "a mirror of AMD's key distribution service")
    .option('--pcs-url <url>', "a PCCS, in place of Intel's provisioning certification service")
    .option('--cache-dir <dir>', 'where fetched collateral is kept (default: ~/.cache/teegate/collateral)')
    .option('--allow-proxy', 'fetch through HTTPS_PROXY');
}

export function userCacheDir(kind: 'collateral' | 'sigstore'): string {
  return join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'teegate', kind);
}

export function collateralOptions({ kdsUrl, pcsUrl, cacheDir, allowProxy }: ServiceFlags): CollateralOptions {
  return { kdsUrl, pcsUrl, cacheDir: cacheDir ?? userCacheDir('collateral'), allowProxy };
}

export function readServiceFlags(flags: ServiceFlags): CollateralSource {
  return createCollateralSource({ ...collateralOptions(flags), log: noteLog });
}
