/** attestation-server's endorsement document: the golden values for each kind of evidence. */

import { isObject } from '../../util/object.ts';
import { isSlip, nearest, quoted } from '../../util/text.ts';
import { attempt, violation } from '../../verify/core/fail.ts';
import { VerificationError } from '../../verify/errors.ts';
import { type EndorsementSection, PLATFORMS, platformOfKind, registersOf } from '../../verify/platforms.ts';
import type { Pins } from '../../verify/policy/coverage.ts';
import type { Measured, Platform, Policy } from '../../verify/types.ts';
import { parseJsonFile } from './json.ts';

const SECTIONS: EndorsementSection[] = ['nitronsm', 'nitrotpm', 'sevsnp', 'tdx', 'tpm'];

/** Lower-case hex by register: `PCR4`, `MRTD`, `RTMR0`, or SEV-SNP's `measurement`. */
type Registers = Record<string, string>;
type EndorsementSections = Partial<Record<EndorsementSection, Registers>>;
export type Golden = EndorsementSections & Pick<Policy, 'pins-cover'>;

/** What a machine shows: its signed measurements, and the PCRs that its document states in `data.tpm`. */
export interface Shown {
  measured: Measured[];
  tpm?: unknown;
}

/** For a document, and for its bundle. */
export const MAX_ENDORSEMENT_BYTES = 2 ** 20;

const TDX_REGISTERS = ['MRTD', 'RTMR0', 'RTMR1', 'RTMR2', 'RTMR3'];
const PCR_DIGITS = [40, 64, 96, 128];
const MAX_PCR = 24;

/** The registers that follow from the image alone; the rest vary by instance or by workload. */
const STABLE: Record<EndorsementSection, string[]> = {
  nitronsm: ['PCR0', 'PCR1', 'PCR2', 'PCR8'],
  nitrotpm: ['PCR2', 'PCR4', 'PCR7', 'PCR8', 'PCR9', 'PCR11', 'PCR12'],
  sevsnp: ['measurement'],
  tdx: ['MRTD', 'RTMR0', 'RTMR1', 'RTMR2'],
  tpm: ['PCR2', 'PCR4', 'PCR7', 'PCR8', 'PCR9', 'PCR11', 'PCR12'],
};

function malformed(problem: string): VerificationError {
  return new VerificationError('malformed', `bad endorsement document: ${problem}`);
}

function hexValue(value: unknown, where: string, digits: number[]): string {
  if (typeof value === 'string' && digits.includes(value.length) && /^[0-9a-f]+$/i.test(value)) {
    return value.toLowerCase();
  }
  throw malformed(`${where} must be ${digits.join(' or ')} hex digits`);
}

function registerName(section: EndorsementSection, key: string): string {
  const index = Number(/^(?:PCR)?(\d{1,2})$/.exec(key)?.[1]);
  if (section === 'tdx' && TDX_REGISTERS.includes(key)) return key;
  if (section !== 'tdx' && index <= MAX_PCR) return `PCR${index}`;
  const known = section === 'tdx' ? TDX_REGISTERS.join(', ') : `PCR0 to PCR${MAX_PCR}`;
  throw malformed(`${section} has no register ${JSON.stringify(key.slice(0, 40))}; it has ${known}`);
}

function parseSection(section: EndorsementSection, value: unknown): Registers {
  if (section === 'sevsnp') return { measurement: hexValue(value, section, [96]) };
  // nitro-cli, and attestation-server's early releases, wrap the PCRs in `Measurements`.
  const listed = isObject(value) && Object.keys(value).join() === 'Measurements' ? value.Measurements : value;
  if (!isObject(listed)) throw malformed(`${section} must be an object of registers`);
  const registers: Registers = {};
  for (const [key, hex] of Object.entries(listed)) {
    if (key === 'HashAlgorithm') continue;
    const name = registerName(section, key);
    if (section === 'tdx' && hex === '') continue;
    if (name in registers) throw malformed(`${section} gives ${name} twice`);
    registers[name] = hexValue(hex, `${section}.${key}`, section === 'tdx' ? [96] : PCR_DIGITS);
  }
  if (Object.keys(registers).length === 0) throw malformed(`${section} pins nothing`);
  return registers;
}

/** Other members are ignored, unless one looks like a section that was misspelt and so would pin nothing. */
export function parseEndorsement(bytes: Uint8Array): Golden {
  const document = parseJsonFile(bytes, malformed);
  if (!isObject(document)) throw malformed('it is not a JSON object');
  const present = SECTIONS.filter((section) => document[section] !== undefined && document[section] !== null);
  if (present.length === 0) throw malformed(`it pins nothing; expected one of ${SECTIONS.join(', ')}`);
  for (const [name, value] of Object.entries(document).filter(
    ([name]) => !SECTIONS.includes(name as EndorsementSection),
  )) {
    const fitting = SECTIONS.filter((section) => isSlip(name, section) && attempt(() => parseSection(section, value)));
    if (fitting.length > 0)
      throw malformed(`it has the member ${quoted(name)}; did you mean "${nearest(name, fitting)}"?`);
  }
  const golden: Golden = Object.fromEntries(
    present.map((section) => [section, parseSection(section, document[section])]),
  );
  const cover = document['pins-cover'] ?? undefined;
  if (cover === 'kernel' || cover === 'workload') golden['pins-cover'] = cover;
  else if (cover !== undefined) throw malformed(`pins-cover must be "kernel" or "workload", found ${quoted(cover)}`);
  return golden;
}

/** The name that policy rules have for a register: `mr_td` for `MRTD`, or `pcrs.4` for `PCR4`. */
function fieldOf(register: string): string {
  return register.replace('MRTD', 'mr_td').replace('RTMR', 'rt_mr').replace('PCR', 'pcrs.');
}

function namesIn(section: EndorsementSection): string[] {
  if (section === 'sevsnp') return ['measurement'];
  return section === 'tdx' ? TDX_REGISTERS : Array.from({ length: MAX_PCR + 1 }, (_, index) => `PCR${index}`);
}

function sectionFrom(section: EndorsementSection, read: (register: string) => unknown): Registers {
  const entries = namesIn(section).map((register) => [register, read(register)] as const);
  return Object.fromEntries(
    entries.flatMap(([name, hex]) => (typeof hex === 'string' ? [[name, hex.toLowerCase()]] : [])),
  );
}

/** The registers that hardware has signed. */
function signedSections(measured: Measured[]): EndorsementSections {
  if (measured.length === 0) throw new VerificationError('malformed', 'there is no evidence to endorse');
  const signed: EndorsementSections = {};
  for (const piece of measured) {
    const { name, pieces } = PLATFORMS[platformOfKind(piece.kind)];
    const sections = pieces.flatMap((one) => one.sections);
    if (sections.length === 0) throw new VerificationError('unsupported', `endorsements do not cover ${name}`);
    const registers = registersOf(piece);
    for (const section of sections) {
      if (signed[section]) throw new VerificationError('malformed', `${section} is given twice`);
      signed[section] = sectionFrom(section, (register) => registers[fieldOf(register)]);
    }
  }
  return signed;
}

/** The PCRs of a signed quote take the place of those that are merely stated. */
function shownSections({ measured, tpm }: Shown): EndorsementSections {
  const pcrs = isObject(tpm) && isObject(tpm.pcrs) ? tpm.pcrs : {};
  const stated = sectionFrom('tpm', (register) => pcrs[register.slice('PCR'.length)]);
  return { ...(Object.keys(stated).length > 0 && { tpm: stated }), ...signedSections(measured) };
}

/** One document may serve several platforms, but leaving out a piece of evidence must not be a way around its pins. */
function requireNothingLeftOut(golden: Golden, shown: EndorsementSections): void {
  // Nitro has PCRs of its own.
  if (golden.tpm && !shown.tpm && !shown.nitronsm && !shown.nitrotpm) {
    violation('the endorsement pins TPM registers, but none are stated');
  }
  for (const [platform, { pieces }] of Object.entries(PLATFORMS).filter(([, one]) => one.pieces.length > 1)) {
    const sections = pieces.flatMap((piece) => piece.sections);
    const absent = sections.filter((section) => !shown[section]);
    if (sections.every((section) => golden[section]) && absent.length > 0 && absent.length < sections.length) {
      violation(`the endorsement is for ${platform}, but the evidence has no ${absent.join(' or ')} part`);
    }
  }
}

/** What goes into a register of the piece of evidence that a section is for. */
function feedsOf({ measured }: Shown, section: EndorsementSection, register: string): string | undefined {
  const platforms = measured.map(({ kind }) => PLATFORMS[platformOfKind(kind)]);
  return platforms.find(({ pieces }) => pieces.some(({ sections }) => sections.includes(section)))?.feeds[
    fieldOf(register)
  ];
}

/** Throws unless all that is shown is pinned and every pinned value matches. Returns the sections compared. */
export function matchEndorsement(golden: Golden, shown: Shown): string[] {
  const actual = shownSections(shown);
  requireNothingLeftOut(golden, actual);
  const sections = SECTIONS.filter((section) => actual[section]);
  for (const section of sections) {
    const pinned = golden[section] ?? violation(`the endorsement has no values for ${section}`);
    for (const [name, expected] of Object.entries(pinned)) {
      const found = actual[section]?.[name]?.slice(0, 128) ?? 'absent';
      if (found === expected) continue;
      const feeds = feedsOf(shown, section, name);
      violation(`${section} ${name} is ${found}, but ${expected} is endorsed${feeds ? `; it is fed by ${feeds}` : ''}`);
    }
  }
  return sections;
}

/** What a matching endorsement pins. PCRs that a document merely states count for nothing. */
export function pinsOf(golden: Golden, measured: Measured[]): Pins {
  const sections = Object.keys(signedSections(measured)) as EndorsementSection[];
  const fields = sections.flatMap((section) => Object.keys(golden[section] ?? {}).map(fieldOf));
  return { fields, cover: golden['pins-cover'], unsigned: golden.tpm !== undefined && !sections.includes('tpm') };
}

function documentOf(sections: [EndorsementSection, Registers][], cover: Policy['pins-cover']): string {
  const members = sections.map(([section, registers]) => [
    section,
    section === 'sevsnp' ? registers.measurement : registers,
  ]);
  const text = `${JSON.stringify({ ...Object.fromEntries(members), 'pins-cover': cover }, null, 2)}\n`;
  parseEndorsement(Buffer.from(text));
  return text;
}

/** A document that pins what is shown. `pcrs` replaces the usual choice of PCRs. */
export function writeEndorsement(shown: Shown, pcrs?: number[], cover?: Policy['pins-cover']): string {
  const all = Object.entries(shownSections(shown)) as [EndorsementSection, Registers][];
  const sections = all.map(([section, registers]): [EndorsementSection, Registers] => {
    const chosen = section === 'tdx' || section === 'sevsnp' ? undefined : pcrs?.map((index) => `PCR${index}`);
    const missing = chosen?.find((name) => !registers[name]);
    if (missing) violation(`the ${section} evidence has no ${missing}`);
    const names = chosen ?? STABLE[section];
    return [section, sectionFrom(section, (name) => names.includes(name) && registers[name])];
  });
  return documentOf(sections, cover);
}

/** A document that pins a platform's registers, which are given under the names that policy rules use. */
export function endorseRegisters(
  platform: Platform,
  fields: Record<string, string>,
  cover?: Policy['pins-cover'],
): string {
  const sections = PLATFORMS[platform].pieces.flatMap((piece) => piece.sections);
  return documentOf(
    sections.map((section) => [section, sectionFrom(section, (register) => fields[fieldOf(register)])]),
    cover,
  );
}
