/** Unified kernel images, and what the firmware and systemd's stub measure of one (systemd's src/boot/stub.c). */
import { checkOptions, type OptionTable } from '../util/options.ts';
import { oneOf, readText, refuse } from '../util/typed.ts';
import { action, type Bank, bootAttempt, event, extend, type MeasuredEvent, separator } from './events.ts';
import { contentOf, type Pe, parsePe } from './pe.ts';
import { type ImageFile, open, read, reject, type Source } from './source.ts';

/** How the firmware comes to start a unified kernel image. */
export interface UkiBoot {
  /** Whether Secure Boot is on. */
  secureBoot?: boolean;
  /** The boot loaders that run before the image, in order. */
  loaders?: ImageFile[];
}

/** The options of `measureUki`. */
export interface UkiOptions extends UkiBoot {
  /** Azure quotes `sha256`, which is the default, and NitroTPM `sha384`. */
  bank?: Bank;
  /** The boot phases that systemd has measured by the time of the quote, such as `enter-initrd`. */
  phases?: string[];
}

/** What `measureUki` computes: the PCRs in hex, and the events that add up to them. */
export interface UkiMeasurement {
  pcrs: Record<2 | 4 | 11 | 12, string>;
  events: Record<'pcrs.4' | 'pcrs.11', MeasuredEvent[]>;
}

export interface Uki extends Pe {
  /** The major version of systemd's stub. */
  stub: number;
  linux: Source;
}

const UKI_OPTIONS: OptionTable<UkiOptions> = { bank: 'value', phases: 'value', loaders: 'value', secureBoot: 'switch' };

const OLDEST_STUB = 252;
/** The last whose source was read. Releases 254, 256, 257, 258 and 261 each changed what is measured. */
const NEWEST_STUB = 261;

/** The sections in the order of their measurement, each with the first stub that measures it. */
const MEASURED_SINCE = {
  '.linux': 252,
  '.osrel': 252,
  '.cmdline': 252,
  '.initrd': 252,
  '.ucode': 256,
  '.splash': 252,
  '.dtb': 252,
  '.uname': 254,
  '.sbat': 254,
  '.pcrpkey': 252,
};
const CHOSEN_AT_BOOT = ['.profile', '.dtbauto', '.hwids', '.efifw'];

export function parseUki(image: ImageFile): Uki {
  const file = open(image, 'the UKI');
  const pe = parsePe(file, 'a unified kernel image');
  const linux = contentOf(pe, '.linux') ?? reject(file, 'expected a unified kernel image, found no .linux section');
  const magic = contentOf(pe, '.sdmagic');
  const info = magic ? read(magic, 0, Math.min(magic.size, 256), '.sdmagic').toString('latin1') : '';
  const stub = Number(/LoaderInfo: systemd-stub v?(\d+)/.exec(info)?.[1]);
  if (!(stub >= OLDEST_STUB)) {
    reject(file, `expected systemd-stub ${OLDEST_STUB} or later, found ${stub || 'no version in a .sdmagic section'}`);
  }
  if (stub > NEWEST_STUB) {
    reject(file, `expected systemd-stub ${NEWEST_STUB} or earlier, found ${stub}, whose measurements are not known`);
  }
  const chosen = pe.sections.find(({ name }) => CHOSEN_AT_BOOT.includes(name));
  if (chosen) reject(file, `its ${chosen.name} section makes the measurement depend on a choice at boot; leave it out`);
  return { ...pe, stub, linux };
}

function listOf<T>(value: T[] | undefined, option: string): T[] {
  return value === undefined || Array.isArray(value) ? (value ?? []) : refuse(option, 'expected a list');
}

/** The programs that the firmware is asked to load. */
export function programEvents(bank: Bank, uki: Uki, { loaders, secureBoot }: UkiBoot): MeasuredEvent[] {
  const before = listOf(loaders, 'loaders').map((file) => parsePe(open(file, 'a boot loader'), 'an EFI program'));
  // From 258 the stub loads the kernel itself, and under Secure Boot it gets round the firmware's check.
  const kernel = uki.stub < 258 && !secureBoot ? [parsePe(uki.linux, 'a kernel with an EFI stub')] : [];
  return [
    ...before.map(({ authenticode }, index) => event(bank, `boot loader ${index + 1}`, authenticode)),
    event(bank, 'the UKI', uki.authenticode),
    ...kernel.map(({ authenticode }) => event(bank, "the UKI's kernel", authenticode)),
  ];
}

export function sectionEvents(bank: Bank, uki: Uki): MeasuredEvent[] {
  return Object.entries(MEASURED_SINCE).flatMap(([name, since]) => {
    const content = uki.stub >= since && contentOf(uki, name);
    return content ? [event(bank, `the name ${name}`, `${name}\0`), event(bank, `the ${name} section`, content)] : [];
  });
}

/**
 * Computes the PCRs of a machine that has booted a unified kernel image.
 *
 * @example
 * ```js
 * const { pcrs } = measureUki('gate.efi', { bank: 'sha384' });
 * ```
 *
 * @param image The image: its path or its bytes.
 * @param options The TPM's bank, and how the image is booted.
 * @throws {UsageError} If a file cannot be read or is not in the expected format, or an option is bad.
 */
export function measureUki(image: ImageFile, options: UkiOptions = {}): UkiMeasurement {
  checkOptions(options, UKI_OPTIONS);
  const bank = oneOf(options.bank ?? 'sha256', ['sha256', 'sha384'], 'bank', 'bank');
  const phases = listOf(options.phases, 'phases').map((phase) => action(bank, readText(phase, 'phases')));
  const uki = parseUki(image);
  const programs = [...bootAttempt(bank), ...programEvents(bank, uki, options)];
  const sections = [...sectionEvents(bank, uki), ...phases];
  return {
    // PCR 2 shows that no driver ran before the image, and PCR 12 that nothing was passed to it from outside.
    pcrs: {
      2: extend(bank, [separator(bank)]),
      4: extend(bank, programs),
      11: extend(bank, sections),
      12: extend(bank, []),
    },
    events: { 'pcrs.4': programs, 'pcrs.11': sections },
  };
}
