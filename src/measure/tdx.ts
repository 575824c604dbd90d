/** A TD's MRTD, RTMR1 and RTMR2. RTMR0 depends on the host, and cannot be computed from an image. */
import { UsageError } from '../util/errors.ts';
import { checkOptions, type OptionTable, tableOf } from '../util/options.ts';
import { describeValue, refuse } from '../util/typed.ts';
import { patchHeader, requireBzImage } from './bzimage.ts';
import { composeHash } from './compose.ts';
import { action, bootAttempt, event, extend, type MeasuredEvent } from './events.ts';
import { partitionTable } from './gpt.ts';
import { type DirectBoot, type Kernel, openKernel } from './kernel.ts';
import { mrtd } from './mrtd.ts';
import { parseFirmware } from './ovmf.ts';
import { parsePe } from './pe.ts';
import { type ImageFile, reject, type Source } from './source.ts';
import { commandLineOf, initrdOf } from './stub.ts';
import { parseUki, programEvents, sectionEvents, type UkiBoot } from './uki.ts';

/** How a TDX guest is launched, as far as that changes its registers. */
export interface TdxGuest extends DirectBoot, UkiBoot {
  /** The whole `OVMF.fd`. */
  ovmf: ImageFile;
  /** The host adds all of a section's pages before it extends any, as QEMU 8.2 does. */
  twoPass?: boolean;
  /** With `kernel`: QEMU leaves the kernel's boot header alone, as it does from 10.2. */
  unpatchedKernel?: boolean;
  /** With `kernel`: the guest's memory in bytes, which matters below 2816 MiB. */
  memory?: number;
  /** With `kernel`: the firmware puts `initrd=initrd` before the command line, as edk2 does from 202508. */
  initrdPrefix?: boolean;
  /** A unified kernel image, in place of `kernel`, `initrd` and `append`. */
  uki?: ImageFile;
  /** With `uki`: the disk that it boots from, whose partition table is measured. Without it, it is QEMU's `-kernel`. */
  gpt?: ImageFile;
  /** A dstack app's `app-compose.json`, byte for byte as it is deployed. */
  compose?: ImageFile;
}

/** It has the RTMRs and their events if a kernel or a UKI was given. */
export interface TdxMeasurement {
  launch_digest: string;
  rt_mr1?: string;
  rt_mr2?: string;
  events?: Events;
  /** With `compose`: the value for a rule on `events.compose-hash`. */
  compose_hash?: string;
}

type Events = Record<'rt_mr1' | 'rt_mr2', MeasuredEvent[]>;

const TDX_OPTIONS: OptionTable<TdxGuest> = {
  ...tableOf(['ovmf', 'kernel', 'initrd', 'append', 'memory', 'uki', 'gpt', 'loaders', 'compose']),
  ...tableOf(['twoPass', 'unpatchedKernel', 'initrdPrefix', 'secureBoot'], 'switch'),
};

/** Each of these means nothing without another, and would be left out of the digest. */
const NEEDS: [option: keyof TdxGuest, needed: keyof TdxGuest, problem: string][] = [
  ['unpatchedKernel', 'kernel', 'an unpatched header applies only to a kernel that is booted directly'],
  ['memory', 'kernel', "the guest's memory counts only for a kernel that is booted directly"],
  ['initrdPrefix', 'kernel', 'the place of initrd=initrd counts only for a kernel that is booted directly'],
  ['secureBoot', 'uki', 'Secure Boot counts only for a UKI'],
  ['gpt', 'uki', 'a partition table is measured only with the UKI on that disk'],
  ['loaders', 'gpt', 'a boot loader is measured only with the partition table of its disk'],
];

const BANK = 'sha384';
const MIN_MEMORY = 2 ** 26;

function exitBootServices(): MeasuredEvent[] {
  return ['Invocation', 'Returned with Success'].map((step) => action(BANK, `Exit Boot Services ${step}`));
}

/** What Linux's own EFI stub measures. */
function linuxEvents(commandLine: string, initrd: Source | undefined): MeasuredEvent[] {
  return [
    event(BANK, 'the command line', Buffer.from(`${commandLine}\0`, 'utf16le')),
    ...(initrd ? [event(BANK, 'the initrd', initrd)] : []),
  ];
}

function directEvents(kernel: Kernel, { unpatchedKernel, memory, initrdPrefix }: TdxGuest): Events {
  const { image, initrd, append } = kernel;
  requireBzImage(image);
  if (initrd?.size === 0) reject(initrd, 'expected an initrd, found an empty file');
  if (!initrd && append === '') refuse('append', 'expected a command line or an initrd, or RTMR2 would be empty');
  if (/[^\p{ASCII}]/u.test(append)) refuse('append', 'expected ASCII, which is all that the firmware converts');
  if (memory !== undefined && !(Number.isSafeInteger(memory) && memory >= MIN_MEMORY)) {
    refuse('memory', `expected at least ${MIN_MEMORY} bytes, found ${describeValue(memory)}`);
  }
  const { authenticode } = parsePe(unpatchedKernel ? image : patchHeader(kernel, memory), 'a kernel with an EFI stub');
  const withInitrd = initrdPrefix ? `initrd=initrd ${append}` : `${append} initrd=initrd`;
  return {
    rt_mr1: [event(BANK, 'the kernel', authenticode), ...bootAttempt(BANK), ...exitBootServices()],
    rt_mr2: linuxEvents(initrd ? withInitrd : append, initrd),
  };
}

function ukiEvents(image: ImageFile, options: TdxGuest): Events {
  const uki = parseUki(image);
  const [commandLine, initrd] = [commandLineOf(uki), initrdOf(uki, options.gpt !== undefined)];
  const table = options.gpt === undefined ? undefined : event(BANK, 'the partition table', partitionTable(options.gpt));
  const programs = programEvents(BANK, uki, options);
  // The firmware loads QEMU's -kernel before it turns to its boot options.
  const before = table ? [] : programs.splice(0, 1);
  return {
    rt_mr1: [...before, ...bootAttempt(BANK), ...(table ? [table] : []), ...programs, ...exitBootServices()],
    rt_mr2: [...(uki.stub >= 256 ? sectionEvents(BANK, uki) : []), ...linuxEvents(commandLine, initrd)],
  };
}

function bootEvents(options: TdxGuest): Events | undefined {
  const given = (name: keyof TdxGuest): boolean => options[name] !== undefined && options[name] !== false;
  if (given('uki') && (given('kernel') || given('initrd') || given('append'))) {
    throw new UsageError('a UKI holds its own kernel, initrd and command line; give either the UKI or those');
  }
  for (const [option, needed, problem] of NEEDS) if (given(option) && !given(needed)) throw new UsageError(problem);
  if (options.uki !== undefined) return ukiEvents(options.uki, options);
  const kernel = openKernel(options);
  return kernel && directEvents(kernel, options);
}

/**
 * Computes the `mr_td`, `rt_mr1` and `rt_mr2` in a TDX guest's quotes. Without a kernel there is only the first.
 *
 * @example
 * ```js
 * const { launch_digest, rt_mr1, rt_mr2 } = measureTdx({ ovmf: 'OVMF.fd', uki: 'gate.efi' });
 * ```
 *
 * @param options The guest's firmware, and what it boots.
 * @throws {UsageError} If a file cannot be read or is not in the expected format, or an option is bad.
 */
export function measureTdx(options: TdxGuest): TdxMeasurement {
  const { ovmf, twoPass, compose } = checkOptions(options, TDX_OPTIONS);
  const launch_digest = mrtd(parseFirmware(ovmf), twoPass);
  const events = bootEvents(options);
  return {
    launch_digest,
    ...(events && { rt_mr1: extend(BANK, events.rt_mr1), rt_mr2: extend(BANK, events.rt_mr2), events }),
    ...(compose !== undefined && { compose_hash: composeHash(compose) }),
  };
}
