import { type Command, InvalidArgumentError, Option } from 'commander';
import { requireFixedApp } from '../../measure/compose.ts';
import type { SnpGuest, TdxGuest, UkiOptions } from '../../measure/index.ts';
import { measureEif, measureSnp, measureTdx, measureUki } from '../../measure/index.ts';
import { startsOnlyKernel } from '../../measure/ovmf.ts';
import { UsageError } from '../../util/errors.ts';
import { readHex } from '../../util/typed.ts';
import { parseSize } from '../../util/units.ts';
import { PLATFORMS } from '../../verify/platforms.ts';
import type { Platform } from '../../verify/types.ts';
import { repeatable } from '../flags/parsers.ts';
import { type Computed, deliver, type OutputFlags, registersIn, writes } from '../output/measure.ts';

interface UkiFlags extends OutputFlags, Pick<UkiOptions, 'bank' | 'secureBoot'> {
  platform?: Platform;
  measurement?: string;
  loader?: string[];
  phase?: string[];
}

type FirmwareFlags = OutputFlags & { trustFirmware?: boolean };

/** How a host can run its own code on other firmware, and still show the expected values. */
const WAYS_AROUND = {
  snp: "edk2's AmdSevX64 also starts a shim or an option ROM from the host, which the launch digest leaves out",
  tdx: "edk2 can start the host's code without measuring it, and a vTPM keeps the command line out of RTMR2",
};

const TPM_PLATFORMS = Object.entries(PLATFORMS).flatMap(([platform, { bank }]) => (bank ? [platform] : []));

function count(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError('Expected a whole number.');
  return Number(text);
}

function bits(text: string): bigint {
  if (!/^(0x)?[\da-f]{1,16}$/i.test(text)) throw new InvalidArgumentError('Expected hex such as 0x21.');
  return BigInt(`0x${text.replace(/^0x/i, '')}`);
}

/** QEMU's `-m 2G` means GiB, and its bare number MiB, so a unit that could be read two ways is refused. */
function memorySize(text: string): number {
  const size = /[mg](ib)?$/i.test(text) ? parseSize(text.replace(/[mg]$/i, '$&iB')) : undefined;
  if (size === undefined) throw new InvalidArgumentError('Expected a size such as 2G or 1536MiB.');
  return size;
}

/** The flags that are the library's options. */
function optionsIn<Flags extends OutputFlags>(flags: Flags): Omit<Flags, keyof OutputFlags> {
  const { json, writePolicy, writeEndorsement, pinsCover, ...options } = flags;
  return options;
}

/** Pins reach the kernel only if the firmware starts nothing else. */
function requireSafeFirmware(
  platform: 'snp' | 'tdx',
  guest: Pick<SnpGuest & TdxGuest, 'ovmf' | 'ovmfHash' | 'gpt'>,
): void {
  const refuse = (cause: string, remedy: string): never => {
    throw new UsageError(
      `no pins are written, because they may not cover the kernel: ${cause}. ${remedy}, or vouch for yours with --trust-firmware`,
    );
  };
  const build = `firmware from \`node image/firmware/build.js ${platform} OVMF.fd\``;
  if (guest.gpt !== undefined) {
    refuse(`from a disk, as on GCP, ${WAYS_AROUND.tdx}`, `Boot the UKI as QEMU's -kernel on ${build}`);
  }
  if (!startsOnlyKernel(guest.ovmf)) refuse(WAYS_AROUND[platform], `Use ${build}`);
  if (guest.ovmfHash !== undefined) refuse('--ovmf-hash could stand for any firmware', 'Leave it out');
}

async function snp({ trustFirmware, ...flags }: SnpGuest & FirmwareFlags): Promise<void> {
  const values = measureSnp(optionsIn(flags));
  if (flags.kernel !== undefined && writes(flags) && !trustFirmware) requireSafeFirmware('snp', flags);
  const reach = flags.kernel === undefined ? 'firmware' : 'kernel';
  await deliver(values, { platform: 'snp', registers: { measurement: values.launch_digest }, reach }, flags);
}

async function tdx({
  loader,
  trustFirmware,
  ...flags
}: TdxGuest & FirmwareFlags & { loader?: string[] }): Promise<void> {
  if (flags.compose !== undefined && flags.writeEndorsement !== undefined) {
    throw new UsageError('an endorsement cannot hold the pin of --compose; use --write-policy');
  }
  if (flags.compose !== undefined && flags.pinsCover === 'workload') requireFixedApp(flags.compose);
  const values = measureTdx({ ...optionsIn(flags), loaders: loader });
  const { launch_digest, events } = values;
  if (events && writes(flags) && !trustFirmware) requireSafeFirmware('tdx', flags);
  const registers = { mr_td: launch_digest, ...registersIn(values) };
  await deliver(values, { platform: 'tdx', registers, reach: events ? 'kernel' : 'firmware', events }, flags);
}

/** The pin on what runs before the UKI, which the UKI cannot supply. */
function launchPin({ platform, measurement, ...flags }: UkiFlags): Record<string, string> {
  if (!writes(flags)) {
    if (measurement === undefined) return {};
    throw new UsageError('--measurement goes only into a file; add --write-policy or --write-endorsement');
  }
  if (!platform) throw new UsageError(`a policy or an endorsement needs --platform: ${TPM_PLATFORMS.join(', ')}`);
  const { launch, firmware, kernel } = PLATFORMS[platform];
  if (measurement !== undefined) return { [launch]: readHex(measurement, '--measurement', [48]) };
  if (firmware.some((field) => kernel.includes(field))) return {};
  throw new UsageError(`on ${platform} the PCRs count only with the firmware's launch digest; add --measurement`);
}

async function uki(file: string, flags: UkiFlags): Promise<void> {
  const { platform, secureBoot } = flags;
  const quoted = platform && PLATFORMS[platform].bank;
  const { bank = quoted } = flags;
  if (quoted && bank !== quoted) throw new UsageError(`--bank: ${platform} quotes ${quoted}, not ${bank}`);
  const launch = launchPin(flags);
  const values = measureUki(file, { bank, secureBoot, loaders: flags.loader, phases: flags.phase });
  const pins: Computed | undefined = platform && {
    platform,
    registers: { ...launch, ...registersIn(values) },
    reach: 'kernel',
  };
  await deliver(values, pins, flags);
}

async function eif(file: string, flags: OutputFlags): Promise<void> {
  const values = measureEif(file);
  await deliver(values, { platform: 'nitro', registers: registersIn(values), reach: 'workload' }, flags);
}

function addKernelFlags(command: Command): Command {
  return command
    .option('--kernel <file>', "QEMU's -kernel")
    .option('--initrd <file>', "QEMU's -initrd")
    .option('--append <text>', "QEMU's -append: the kernel's command line")
    .option('--trust-firmware', "write the kernel's pins although image/firmware/build.js did not build the firmware");
}

function addUkiFlags(command: Command): Command {
  return command
    .option('--secure-boot', 'the UKI boots with Secure Boot on')
    .option('--loader <file>', 'a boot loader that runs before the UKI (repeatable, in order)', repeatable);
}

/** Adds what the commands share. A flag that is given twice would lose its first value, so that is refused. */
function finish(command: Command, example: string): Command {
  const cover = new Option('--pins-cover <layer>', 'how far you know the pins reach (default: what was measured)');
  command
    .option('--write-policy <file>', 'write a policy for --policy: YAML, or JSON if the name ends in .json')
    .option('--write-endorsement <file>', 'write an endorsement to sign and publish')
    .addOption(cover.choices(['kernel', 'workload']))
    .option('--json', 'print the result as JSON')
    .addHelpText('after', `\nExample:\n  teegate measure ${command.name()} ${example}`);
  for (const option of command.options.filter(({ parseArg }) => parseArg !== repeatable)) {
    let times = 0;
    command.on(`option:${option.name()}`, () => {
      if (++times > 1) throw new UsageError(`${option.long} is given twice, and takes only one value`);
    });
  }
  return command;
}

function defineSnp(command: Command): void {
  command
    .description("Compute an SEV-SNP guest's launch digest")
    .requiredOption('--ovmf <file>', 'the firmware')
    .option('--ovmf-hash <hex>', "the digest after the firmware's pages, in place of hashing them")
    .requiredOption('--vcpus <n>', 'the number of vCPUs', count)
    .option('--vcpu-type <name>', "QEMU's -cpu, such as EPYC-v4, EPYC-Milan or EPYC-Genoa")
    .option('--vcpu-sig <hex>', "in place of --vcpu-type: EAX of the guest's CPUID leaf 1, such as 0xa10f11", bits)
    .option('--vmm-type <name>', 'qemu, ec2 or gce (default: qemu)')
    .option('--guest-features <hex>', "the VMSA's SEV features (default: 0x1)", bits);
  finish(addKernelFlags(command), '--ovmf OVMF.fd --vcpus 4 --vcpu-type EPYC-v4 --kernel gate.efi').action(snp);
}

function defineTdx(command: Command): void {
  command
    .description("Compute a TDX guest's MRTD, RTMR1 and RTMR2")
    .requiredOption('--ovmf <file>', 'the whole firmware')
    .option('--two-pass', "the host adds all of a section's pages before it extends any (QEMU 8.2)");
  addKernelFlags(command)
    .option('--unpatched-kernel', "QEMU leaves the kernel's boot header alone (10.2 and later)")
    .option('--memory <size>', "the guest's memory, such as 2G (default: 2816M or more)", memorySize)
    .option('--initrd-prefix', 'the firmware puts initrd=initrd before the command line (edk2 202508 and later)')
    .option('--uki <file>', 'a unified kernel image, in place of --kernel, --initrd and --append')
    .option('--gpt <disk>', "the raw disk that the UKI boots from (default: the UKI is QEMU's -kernel)")
    .option('--compose <file>', "a dstack app's app-compose.json, to pin the app too");
  finish(addUkiFlags(command), '--ovmf OVMF.fd --uki gate.efi --write-policy policy.yaml').action(tdx);
}

function defineUki(command: Command): void {
  command
    .description('Compute PCR 2, 4, 11 and 12 for a unified kernel image')
    .argument('<file>', 'the image, after any signing')
    .addOption(new Option('--platform <name>', 'where it will run').choices(TPM_PLATFORMS))
    .option('--bank <hash>', "sha256 or sha384 (default: the platform's, or else sha256)")
    .option('--measurement <hex>', "the launch digest of the platform's firmware, to pin beside the PCRs")
    .option('--phase <name>', 'a boot phase that systemd has measured (repeatable, in order)', repeatable);
  finish(addUkiFlags(command), 'gate.efi --platform nitro-tpm --write-policy policy.yaml').action(uki);
}

function defineEif(command: Command): void {
  command.description('Compute PCR 0, 1 and 2 for a Nitro enclave').argument('<file>', 'the enclave image');
  finish(command, 'gate.eif --write-policy policy.yaml').action(eif);
}

export function define(command: Command): void {
  command.addHelpText(
    'after',
    '\nExample:\n  teegate measure uki gate.efi --platform nitro-tpm --write-policy policy.yaml',
  );
  defineSnp(command.command('snp'));
  defineTdx(command.command('tdx'));
  defineUki(command.command('uki'));
  defineEif(command.command('eif'));
}
