/** Finds out what this machine can attest with. Firmware strings only choose the path: they prove nothing. */

import { join } from 'node:path';
import { checkOptions } from '../../util/options.ts';
import type { PlatformLabel } from '../../verify/types.ts';
import { exists, findDstackSocket, pathOf, readLine } from '../host/files.ts';
import { MACHINE_OPTIONS, type MachineOptions } from '../types.ts';
import { azurePlatform } from './azure.ts';
import { hasTsmProvider } from './tsm.ts';

export type Attestable = Exclude<PlatformLabel, 'sgx'>;

const CLOUDS = {
  azure: ['chassis_asset_tag', '7783-7084-3265-9085-8269-3286-77'],
  gcp: ['board_vendor', 'Google'],
  aws: ['board_vendor', 'Amazon EC2'],
} as const;

export async function runsOn(cloud: keyof typeof CLOUDS, options: MachineOptions): Promise<boolean> {
  const [file, value] = CLOUDS[cloud];
  return (await readLine(join(pathOf(options, 'dmi'), file))) === value;
}

/** Every platform that the machine offers, the preferred one first. */
export async function detectAll(options: MachineOptions = {}): Promise<Attestable[]> {
  const snp = (await exists(pathOf(options, 'sevGuest'))) || (await hasTsmProvider(options, 'sev_guest'));
  const tdx = (await exists(pathOf(options, 'tdxGuest'))) || (await hasTsmProvider(options, 'tdx_guest'));
  const gcp = await runsOn('gcp', options);
  const azure = (await runsOn('azure', options)) && (await azurePlatform(options).catch(() => undefined));
  const nitroTpm = (await runsOn('aws', options)) && (await exists(pathOf(options, 'tpm')));
  const offered: Record<Attestable, boolean> = {
    nitro: await exists(pathOf(options, 'nsm')),
    'az-snp': azure === 'az-snp',
    'az-tdx': azure === 'az-tdx',
    // On SEV-SNP, dstack's agent has no quote to give.
    dstack: !snp && (await findDstackSocket(options)) !== undefined,
    'gcp-snp': gcp && snp,
    'gcp-tdx': gcp && tdx,
    snp,
    tdx,
    'nitro-tpm-snp': nitroTpm && snp,
    'nitro-tpm': nitroTpm,
  };
  return (Object.keys(offered) as Attestable[]).filter((platform) => offered[platform]);
}

/**
 * Names this machine's TEE, or resolves to `undefined` if it has none. The answer proves nothing; evidence does.
 *
 * @example
 * ```js
 * if ((await detect()) === undefined) console.log('not a confidential VM');
 * ```
 *
 * @param options Where to look for the devices.
 * @throws {UsageError} If an option is unknown or has a bad value.
 */
export async function detect(options: MachineOptions = {}): Promise<Attestable | undefined> {
  return (await detectAll(checkOptions(options, MACHINE_OPTIONS)))[0];
}
