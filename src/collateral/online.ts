import { messageOf } from '../util/errors.ts';
import { isObject } from '../util/object.ts';
import { checkOptions, type OptionTable } from '../util/options.ts';
import { gpuDigest } from '../verify/binding/gpus.ts';
import { addEndorsement, type Endorse } from '../verify/endorsed.ts';
import { VerificationError } from '../verify/errors.ts';
import type { Supplies } from '../verify/evidence.ts';
import { parseInput } from '../verify/input/recognise.ts';
import { mergeSupplies } from '../verify/input/supplies.ts';
import type { Input } from '../verify/input/types.ts';
import { type ParsedOptions, readOptions, VERIFY_OPTIONS } from '../verify/options.ts';
import { meetOne, parsePolicies, type WithOnePolicy } from '../verify/policy/several.ts';
import type { VerifyOptions, VerifyResult } from '../verify/types.ts';
import { verifyInput } from '../verify/verify.ts';
import type { DeviceRequest } from './nvidia.ts';
import { type CollateralSource, createCollateralSource, type Services, servicesOf } from './source.ts';

/** The options of `verifyOnline`: those of `verify`, and where to fetch collateral. */
export interface OnlineOptions extends VerifyOptions {
  /** Defaults to one shared source for the vendors' own services. */
  source?: CollateralSource;
  /** Fetch nothing. */
  offline?: boolean;
  /** Honour `HTTPS_PROXY` and `NO_PROXY`. A `source` has this option of its own. */
  allowProxy?: boolean;
}

export const ONLINE_OPTIONS: OptionTable<OnlineOptions> = {
  ...VERIFY_OPTIONS,
  source: 'value',
  offline: 'switch',
  allowProxy: 'switch',
};

const DAY_MS = 24 * 3600_000;

/** By whether they may use a proxy. */
const defaultSources = new Map<boolean, CollateralSource>();

function defaultSource(allowProxy: boolean): CollateralSource {
  const source = defaultSources.get(allowProxy) ?? createCollateralSource({ allowProxy });
  defaultSources.set(allowProxy, source);
  return source;
}

export function documentsOf(input: Input): Input[] {
  return [input, ...[...(input.others ?? []), ...input.dependencies].flatMap(documentsOf)];
}

/**
 * A server chooses what it staples, and an evaluation stays valid for weeks after a stricter one replaces it. So Intel's
 * own copy is fetched too, and the verifier takes the higher. Today's copy says nothing of an earlier day.
 */
async function askIntelToo(input: Input, services: Services, settings: ParsedOptions, found: Supplies): Promise<void> {
  const { at, skip } = settings;
  if (skip.includes('tcb') || at < Date.now() - DAY_MS) return;
  for (const { evidence, stapled } of documentsOf(input)) {
    if (evidence.cpu?.vendor !== 'intel' || !stapled) continue;
    const have = mergeSupplies(settings, found, stapled);
    await services.supply(evidence.cpu, { have, found, at, skip, doubted: stapled.intel });
  }
}

/**
 * Like `verify`, but first fetches from AMD, Intel or NVIDIA the certificates and other collateral that the evidence
 * and the options lack. Intel's stapled collateral is compared with Intel's current one.
 *
 * @example
 * ```js
 * const result = await verifyOnline(await readFile('report.bin'), { policy: { measurements: [expected] } });
 * ```
 *
 * @param bytes Evidence in any supported form, such as a raw report, a quote or a gate's document.
 * @param options Those of `verify`, and the `source` to fetch from.
 * @throws {VerificationError} Unless every check passes. Its `code` says why, and `collateral-unavailable` means
 *   undecided.
 * @throws {UsageError} If an option or the policy is unknown or has a bad value.
 */
export async function verifyOnline(bytes: Uint8Array, options: OnlineOptions = {}): Promise<VerifyResult> {
  const checked = checkOptions(options, ONLINE_OPTIONS);
  return meetOne(parsePolicies(checked.policy), (policy) => verifyFetching(bytes, { ...checked, policy }));
}

/** What every verification that fetches does. `endorse` checks an endorsement, once all else has passed. */
export async function verifyFetching(
  bytes: Uint8Array,
  options: WithOnePolicy<OnlineOptions>,
  { endorse, keepsBulletins }: { endorse?: Endorse; keepsBulletins?: boolean } = {},
): Promise<VerifyResult> {
  const settings = { ...readOptions(options), endorsedLater: endorse !== undefined, keepsBulletins };
  const input = await parseInput(bytes);
  const result = await (options.offline
    ? verifyInput(input, settings)
    : fetchAndVerify(input, settings, options.source ?? defaultSource(options.allowProxy === true)));
  if (!endorse) return result;
  return addEndorsement(result, settings.policy, async (machine) => {
    const endorsed = await endorse(machine, input.saved?.endorsement);
    if (settings.kept) settings.kept.endorsement = endorsed.copy;
    return endorsed;
  });
}

async function fetchAndVerify(input: Input, settings: ParsedOptions, source: CollateralSource): Promise<VerifyResult> {
  const services = servicesOf(source);
  const found = mergeSupplies();
  let problem: string | undefined;
  const note = (error: unknown): void => {
    problem = messageOf(error);
  };
  // One at a time, and none after a failure: the input chooses what is asked, and the services throttle.
  for (const { evidence, stapled, gpus, data, carried } of documentsOf(input)) {
    // Collateral does not say which evaluation it is, so a server could answer `early` with the standard one.
    if (stapled && services.tcbUpdate === 'early' && !settings.skip.includes('tcb')) stapled.intel = [];
    const { at, skip, trust } = settings;
    const request = (): DeviceRequest => ({
      have: mergeSupplies(settings, found, stapled, gpus?.stapled),
      found,
      at,
      skip,
      trust,
    });
    const named = gpus && isObject(data?.value.gpus) && data.value.gpus.digest === (await gpuDigest(gpus.devices));
    // Carried evidence that cannot be parsed needs nothing, and verification will say why.
    const wanted = settings.policy.gpus && (await carried?.evidence().catch(() => undefined));
    const { devices } = named ? gpus.evidence : (wanted ?? evidence);
    if (evidence.cpu && !problem) await services.supply(evidence.cpu, request()).catch(note);
    if (devices && !problem) await services.supplyDevices(devices, request()).catch(note);
  }
  if (!problem) await askIntelToo(input, services, settings, found).catch(() => {});
  try {
    return await verifyInput(input, { ...settings, ...mergeSupplies(settings, found), outage: problem !== undefined });
  } catch (error) {
    if (problem && error instanceof VerificationError && ['collateral-unavailable', 'expired'].includes(error.code)) {
      error.message += `\ncannot fetch collateral: ${problem}`;
    }
    throw error;
  }
}
