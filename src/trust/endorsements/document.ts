/** attestation-server's endorsement document: the golden values for each kind of evidence. */

import { isObject } from '../../util/object.ts';
import { VerificationError } from '../../verify/errors.ts';
import type { Measured } from '../../verify/types.ts';
import { parseJsonFile } from './json.ts';

const SECTIONS = ['nitronsm', 'nitrotpm', 'sevsnp', 'tdx', 'tpm'] as const;
type Section = (typeof SECTIONS)[number];

/** Lower-case hex by register: `PCR4`, `MRTD`, `RTMR0`, or SEV-SNP's `measurement`. */
type Registers = Record<string, string>;
export type Golden = Partial<Record<Section, Registers>>;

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
const STABLE: Record<Section, string[]> = {
  nitronsm: ['PCR0', 'PCR1', 'PCR2', 'PCR8'],
  nitrotpm: ['PCR4', 'PCR7', 'PCR12'],
  sevsnp: ['measurement'],
  tdx: ['MRTD', 'RTMR0', 'RTMR1', 'RTMR2'],
  tpm: ['PCR4', 'PCR7', 'PCR8', 'PCR9', 'PCR11', 'PCR12'],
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

function registerName(section: Section, key: string): string {
  const index = Number(/^(?:PCR)?(\d{1,2})$/.exec(key)?.[1]);
  if (section === 'tdx' && TDX_REGISTERS.includes(key)) return key;
  if (section !== 'tdx' && index <= MAX_PCR) return `PCR${index}`;
  const known = section === 'tdx' ? TDX_REGISTERS.join(', ') : `PCR0 to PCR${MAX_PCR}`;
  throw malformed(`${section} has no register ${JSON.stringify(key.slice(0, 40))}; it has ${known}`);
}

function parseSection(section: Section, value: unknown): Registers {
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

/** Members other than the five sections are ignored: evidence without its section is refused anyway. */
export function parseEndorsement(bytes: Uint8Array): Golden {
  const document = parseJsonFile(bytes, malformed);
  if (!isObject(document)) throw malformed('it is not a JSON object');
  const present = SECTIONS.filter((section) => document[section] !== undefined && document[section] !== null);
  if (present.length === 0) throw malformed(`it pins nothing; expected one of ${SECTIONS.join(', ')}`);
  return Object.fromEntries(present.map((section) => [section, parseSection(section, document[section])]));
}

function pcrRegisters(pcrs: unknown): Registers {
  const entries = Object.entries(isObject(pcrs) ? pcrs : {}).filter(([, hex]) => typeof hex === 'string');
  return Object.fromEntries(entries.map(([index, hex]) => [`PCR${index}`, String(hex).toLowerCase()]));
}

function registersOf({ measured, tpm }: Shown): Golden {
  if (measured.length === 0) throw new VerificationError('malformed', 'there is no evidence to endorse');
  const actual: Golden = {};
  if (isObject(tpm) && Object.keys(pcrRegisters(tpm.pcrs)).length > 0) actual.tpm = pcrRegisters(tpm.pcrs);
  const add = (section: Section, registers: Registers): void => {
    // Only the PCRs of a signed quote may replace others: the merely stated ones.
    if (actual[section] && section !== 'tpm') throw new VerificationError('malformed', `${section} is given twice`);
    actual[section] = registers;
  };
  for (const { kind, launch_digest: digest, rtmrs = [], pcrs } of measured) {
    if (kind === 'sgx') throw new VerificationError('unsupported', 'endorsements do not cover SGX enclaves');
    if (kind === 'nitronsm' || kind === 'nitrotpm') add(kind, pcrRegisters(pcrs));
    else if (kind === 'sevsnp' || kind === 'az-snp') add('sevsnp', { measurement: digest });
    else add('tdx', { MRTD: digest, ...Object.fromEntries(rtmrs.map((hex, index) => [`RTMR${index}`, hex])) });
    // On Azure the launch digest covers only Microsoft's firmware; the guest is in the vTPM's quote.
    if (kind.startsWith('az-')) add('tpm', pcrRegisters(pcrs));
  }
  return actual;
}

/** Throws unless all that is shown is pinned and every pinned value matches. Returns the sections compared. */
export function matchEndorsement(golden: Golden, shown: Shown): string[] {
  const refuse = (problem: string): Error => new VerificationError('policy-violation', problem);
  const actual = registersOf(shown);
  // Leaving out `data.tpm` must not be a way around the PCRs. Nitro has PCRs of its own.
  if (golden.tpm && !actual.tpm && !actual.nitronsm && !actual.nitrotpm) {
    throw refuse('the endorsement pins TPM registers, but none are stated');
  }
  const sections = SECTIONS.filter((section) => actual[section]);
  for (const section of sections) {
    const pinned = golden[section];
    if (!pinned) throw refuse(`the endorsement has no values for ${section}`);
    for (const [name, expected] of Object.entries(pinned)) {
      const found = actual[section]?.[name]?.slice(0, 128) ?? 'absent';
      if (found !== expected) throw refuse(`${section} ${name} is ${found}, but ${expected} is endorsed`);
    }
  }
  return sections;
}

/** A document that pins what is shown. `pcrs` replaces the usual choice of PCRs. */
export function writeEndorsement(shown: Shown, pcrs?: number[]): string {
  const sections = Object.entries(registersOf(shown)).map(([section, registers]) => {
    if (section === 'sevsnp') return [section, registers.measurement];
    const chosen = section === 'tdx' ? undefined : pcrs?.map((index) => `PCR${index}`);
    const missing = chosen?.find((name) => !registers[name]);
    if (missing) throw new VerificationError('policy-violation', `the ${section} evidence has no ${missing}`);
    const names = chosen ?? STABLE[section as Section];
    return [section, Object.fromEntries(names.map((name) => [name, registers[name]]))];
  });
  const text = `${JSON.stringify(Object.fromEntries(sections), null, 2)}\n`;
  parseEndorsement(Buffer.from(text));
  return text;
}
