import { UsageError } from '../util/errors.ts';
import { VerificationError } from './errors.ts';
import type { Context } from './evidence.ts';
import { MAX_INPUT_BYTES } from './input/types.ts';
import { readIntelCollateral } from './intel/collateral.ts';
import { parsePolicy } from './policy/parse.ts';
import { oneOf, readCount, readList, refuse } from './policy/values.ts';
import type { VerifyOptions } from './types.ts';
import { type Bundle, readBundles } from './x509/bundle.ts';

/** The caller's options, checked and parsed. */
export type Settings = Omit<Context, 'list' | 'ruled'> & Pick<VerifyOptions, 'reportData' | 'initData' | 'channel'>;

const SKIPPABLE = ['revocation', 'tcb'];

export const OPTION_NAMES: (keyof VerifyOptions)[] = [
  'at',
  'certs',
  'collateral',
  'policy',
  'skip',
  'trustRoots',
  'eventLog',
  'reportData',
  'initData',
  'maxVmpl',
  'allowDebug',
  'allowSimulated',
  'channel',
];

/** Names that callers reach for, and whose being ignored would leave something unchecked. */
const MISPLACED: Record<string, string> = {
  measurement: 'policy.measurements',
  measurements: 'policy.measurements',
  nonce: 'channel.nonce or reportData',
};

function requireBytes(value: unknown, name: string, min: number, max: number): void {
  if (value === undefined || (value instanceof Uint8Array && value.length >= min && value.length <= max)) return;
  refuse(name, `expected ${min === max ? min : `${min} to ${max}`} bytes`);
}

function readFiles(files: unknown, name: string): Bundle {
  if (Array.isArray(files) && files.every((file) => ArrayBuffer.isView(file)))
    return readBundles(files as Uint8Array[]);
  return refuse(name, 'expected a list of byte arrays');
}

function requireKnownNames(options: VerifyOptions): void {
  const plain = (name: string): string => name.replace(/[-_]|s$/g, '').toLowerCase();
  for (const [name, value] of Object.entries(options)) {
    const meant = OPTION_NAMES.find((known) => plain(known) === plain(name)) ?? MISPLACED[name] ?? name;
    if (value !== undefined && meant !== name) throw new UsageError(`unknown option "${name}"; use ${meant}`);
  }
}

export function readOptions(options: VerifyOptions): Settings {
  const { at = new Date(), channel, reportData, initData, eventLog, trustRoots, collateral } = options;
  requireKnownNames(options);
  if (!(at instanceof Date) || Number.isNaN(at.getTime())) refuse('at', 'expected a valid Date');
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
    bundle: readFiles(options.certs ?? [], 'certs'),
    intel: readList(collateral).map((one) => readIntelCollateral(one)),
    trust: {
      roots: trustRoots && readFiles(trustRoots, 'trustRoots').certificates,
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
  };
}
