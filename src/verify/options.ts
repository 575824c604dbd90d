import { type OptionTable, tableOf } from '../util/options.ts';
import { oneOf, readCount, readList, refuse } from '../util/typed.ts';
import { GPU_VERDICTS } from './binding/gpus.ts';
import { VerificationError } from './errors.ts';
import type { GpuVerdicts, Kept, Supplies, VerifyContext } from './evidence.ts';
import { mergeSupplies, readSupply } from './input/supplies.ts';
import { MAX_BODY_BYTES, MAX_INPUT_BYTES } from './input/types.ts';
import { readIntelCollateral } from './intel/collateral.ts';
import { POLICY_KEYS, parsePolicy } from './policy/parse.ts';
import type { WithOnePolicy } from './policy/several.ts';
import type { Bodies, Channel, VerifyOptions } from './types.ts';

/** The caller's options, checked and parsed. */
export type ParsedOptions = Omit<VerifyContext, 'list' | 'ruled'> &
  Pick<VerifyOptions, 'reportData' | 'initData' | 'channel' | 'bodies'>;

/** The key of an internal option that holds `Kept`, which the verification fills in. */
export const KEPT: unique symbol = Symbol('kept');

const SKIPPABLE = ['revocation', 'tcb', 'rim'];

export const VERIFY_OPTIONS: OptionTable<VerifyOptions> = {
  ...tableOf(['at', 'certs', 'collateral', 'skip', 'eventLog', 'reportData', 'initData', 'maxVmpl']),
  ...tableOf(['allowDebug', 'allowSimulated'], 'switch'),
  trustRoots: 'demand',
  policy: [tableOf(POLICY_KEYS)],
  channel: tableOf(['certificate', 'nonce', 'exporter', 'clientCertificate']) satisfies OptionTable<Channel>,
  bodies: tableOf(['request', 'reply']) satisfies OptionTable<Bodies>,
};

function requireBytes(value: unknown, name: string, min: number, max: number): void {
  if (value === undefined || (value instanceof Uint8Array && value.length >= min && value.length <= max)) return;
  refuse(name, `expected ${min === max ? min : `${min} to ${max}`} bytes`);
}

function readFiles(files: unknown, name: string): Supplies {
  if (Array.isArray(files) && files.every((file) => ArrayBuffer.isView(file)))
    return mergeSupplies(...(files as Uint8Array[]).map(readSupply));
  return refuse(name, 'expected a list of byte arrays');
}

/** Checks the values of the verifier's own options. Whoever is given options by a program checks their names. */
export function readOptions(
  options: WithOnePolicy<VerifyOptions> & { [GPU_VERDICTS]?: GpuVerdicts; [KEPT]?: Kept },
): ParsedOptions {
  const { at = new Date(), channel, reportData, initData, eventLog, trustRoots, collateral } = options;
  const parts = channel === undefined ? [] : Object.values(channel || [undefined]);
  if (parts.length > 0 && parts.every((part) => part === undefined)) {
    refuse('channel', 'it names nothing to prove; give a certificate or a nonce, or leave it out');
  }
  if (!(at instanceof Date) || Number.isNaN(at.getTime())) refuse('at', 'expected a valid Date');
  for (const [name, body] of Object.entries(options.bodies || {}))
    requireBytes(body, `bodies.${name}`, 0, MAX_BODY_BYTES);
  requireBytes(reportData, 'reportData', 1, 64);
  requireBytes(eventLog, 'eventLog', 0, MAX_INPUT_BYTES);
  requireBytes(initData, 'initData', 1, 64);
  requireBytes(channel?.nonce, 'channel.nonce', 1, 64);
  requireBytes(channel?.exporter, 'channel.exporter', 32, 32);
  // A part that is present but null or empty must not pass for one that was not asked for.
  for (const name of ['certificate', 'clientCertificate'] as const) {
    const der = channel?.[name];
    if (der !== undefined && !der?.length) throw new VerificationError('binding-mismatch', `channel.${name} is empty`);
  }
  const maxVmpl = readCount(options.maxVmpl ?? 0, 'maxVmpl');
  if (maxVmpl > 3) refuse('maxVmpl', `expected 0 to 3, found ${maxVmpl}`);
  return {
    at: at.getTime(),
    ...readFiles(options.certs ?? [], 'certs'),
    intel: readList(collateral).map((one) => readIntelCollateral(one)),
    trust: {
      roots: trustRoots && readFiles(trustRoots, 'trustRoots').bundle.certificates,
      allowSimulated: options.allowSimulated === true,
    },
    skip: readList(options.skip).map((name) => oneOf(name, SKIPPABLE, 'skip', 'check')),
    policy: parsePolicy(options.policy),
    maxVmpl,
    allowDebug: options.allowDebug === true,
    eventLog,
    reportData,
    initData,
    channel,
    bodies: options.bodies,
    gpuVerdicts: options[GPU_VERDICTS],
    kept: options[KEPT],
  };
}
