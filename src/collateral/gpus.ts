/** The collateral that a gate staples to its own GPUs' evidence. */

import { utf8 } from '../util/bytes.ts';
import { mergeSupplies } from '../verify/input/supplies.ts';
import type { DeviceBytes } from '../verify/input/types.ts';
import { boundEvidence } from '../verify/nvidia/verify.ts';
import { readOptions } from '../verify/options.ts';
import type { VerifyOptions } from '../verify/types.ts';
import { type CollateralSource, servicesOf, unavailable } from './source.ts';

/**
 * Every RIM and OCSP answer that these devices need, as files for `certs`. It proves nothing: verify the devices
 * with it. The host can bend the gate's clock, so each answer must echo a nonce.
 */
export async function fetchGpuCollateral(
  source: CollateralSource,
  devices: DeviceBytes[],
  options: Pick<VerifyOptions, 'allowSimulated' | 'trustRoots' | 'skip'> = {},
): Promise<Uint8Array[]> {
  const { at, skip, trust } = readOptions(options);
  const items = boundEvidence(devices).devices ?? [];
  const found = mergeSupplies();
  const request = { have: mergeSupplies(), found, at, skip, trust, refresh: true, live: true };
  await servicesOf(source).supplyDevices(items, request).catch(unavailable);
  return [...found.rims.map(utf8), ...found.ocsp];
}
