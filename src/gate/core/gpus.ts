/** Which GPUs a gate must attest: all that are present, and no fewer than `attestation.gpus`. */

import type { Gpus } from '../../attest/gpu/gpus.ts';
import { openGpus } from '../../attest/gpu/gpus.ts';
import { countPresentGpus } from '../../attest/gpu/present.ts';
import type { DeviceOptions } from '../../attest/types.ts';
import type { Config } from '../../config/schema.ts';
import { codeOf, messageOf, UsageError } from '../../util/errors.ts';
import type { Log } from '../../util/log.ts';
import { collateralOptions } from './attestation/trust.ts';

const WAY_OUT = 'To serve without attesting GPUs, set attestation.gpus to 0';

export type GpuCounter = () => Promise<number>;

/** `undefined` if the machine's GPUs are no concern of this gate. */
export function gpuCounter(config: Config, simulate: DeviceOptions['simulate']): GpuCounter | undefined {
  const { gpus, 'device-root': root } = config.attestation;
  if (gpus === 0 || config['behind-envoy'] || (simulate && root === undefined)) return undefined;
  return () =>
    countPresentGpus(root).catch((cause: unknown) => {
      if (gpus) return gpus;
      const advice = 'Set attestation.gpus to their number, or to 0 to serve without attesting any';
      throw new Error(`cannot tell whether this machine has GPUs: ${messageOf(cause)}. ${advice}`, { cause });
    });
}

/** Resolves once they are verified and ready, or to `undefined` if there are none to attest. */
export async function gpusOf(
  config: Config,
  simulate: DeviceOptions['simulate'],
  countGpus: GpuCounter | undefined,
  log: Log,
): Promise<Gpus | undefined> {
  const { attestation } = config;
  const count = Math.max(attestation.gpus ?? 0, (await countGpus?.()) ?? 0);
  if (count === 0) return undefined;
  if (!config.collateral.enabled)
    throw new UsageError(`this machine's GPUs cannot be verified while collateral.enabled is false. ${WAY_OUT}`);
  return openGpus({
    count,
    simulate,
    root: attestation['device-root'],
    timeoutMs: attestation.timeout,
    refreshMs: attestation['gpu-refresh-interval'],
    collateral: collateralOptions(config),
    log,
  }).catch((cause: unknown) => {
    const error = new Error(`cannot attest the GPUs: ${messageOf(cause)}. ${WAY_OUT}`, { cause });
    throw Object.assign(error, { code: codeOf(cause) });
  });
}

/** Rejects if more GPUs are present than have been attested. */
export async function checkGpuCount(countGpus: GpuCounter, gpus: Gpus | undefined): Promise<void> {
  const [present, attested] = [await countGpus(), gpus?.current().statement.count ?? 0];
  if (present > attested)
    throw new Error(`the gate has attested ${attested} of ${present} GPUs; start it again to attest all. ${WAY_OUT}`);
}
