/** Values as people type them, in a config, a policy, a flag or an option. */

import { UsageError } from './errors.ts';
import { isObject, isPlainObject } from './object.ts';
import { didYouMean, quoted } from './text.ts';

export function refuse(where: string, problem: string): never {
  throw new UsageError(`${where}: ${problem}`);
}

/** JSON would show a promise or a map as `{}`. */
export function describeValue(value: unknown): string {
  return isPlainObject(value) || !isObject(value) ? quoted(value) : `a ${value.constructor?.name}`;
}

/** The name that `value` is, in any letter case. */
export function findName<Name extends string>(value: unknown, names: readonly Name[]): Name | undefined {
  const typed = typeof value === 'string' ? value.trim().toLowerCase() : undefined;
  return names.find((name) => name.toLowerCase() === typed);
}

function refuseUnknown(value: unknown, names: readonly string[], where: string, kind: string): never {
  return refuse(where, `unknown ${kind} ${quoted(value)}${didYouMean(typeof value === 'string' ? value : '', names)}`);
}

export function oneOf<Name extends string>(value: unknown, names: readonly Name[], where: string, kind: string): Name {
  return findName(value, names) ?? refuseUnknown(value, names, where, kind);
}

/** A key's letter case counts, or one could be given twice and lose its first value. */
export function oneKeyOf<Name extends string>(key: string, names: readonly Name[], where: string, kind = 'key'): Name {
  return names.find((name) => name === key.trim()) ?? refuseUnknown(key, names, where, kind);
}

export function readText(value: unknown, where: string): string {
  return (typeof value === 'string' && value.trim()) || refuse(where, `expected text, found ${quoted(value)}`);
}

/** Hex of either case, with or without `0x` and spaces, as bare lower-case hex. */
export function readHex(value: unknown, where: string, sizes?: number[]): string {
  if (typeof value === 'number') refuse(where, `expected hex, found the number ${value}; put it in quotes`);
  const hex = readText(value, where)
    .replace(/^0x|\s/gi, '')
    .toLowerCase();
  if (/[^0-9a-f]/.test(hex) || hex.length % 2 !== 0 || !hex) refuse(where, `expected hex, found ${quoted(value)}`);
  if (sizes && !sizes.includes(hex.length / 2)) {
    refuse(where, `expected ${sizes.map((size) => 2 * size).join(' or ')} hex digits, found ${hex.length}`);
  }
  return hex;
}

export function readCount(value: unknown, where: string): number {
  const number = typeof value === 'string' && /^(\d+(\.0+)?|0x[\da-f]+)$/i.test(value.trim()) ? Number(value) : value;
  if (typeof number === 'number' && Number.isSafeInteger(number) && number >= 0) return number;
  return refuse(where, `expected a whole number, found ${quoted(value)}`);
}

/** A time without a zone is UTC, so that a command means the same on every machine. */
export function readTime(text: string, where: string): Date {
  const [, day, time = '00:00', zone = 'Z'] =
    /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:?\d\d)?)?$/i.exec(text.trim()) ?? [];
  const date = new Date(`${day}T${time}${zone.toUpperCase()}`);
  if (!Number.isNaN(date.getTime()) && new Date(`${day}T00:00Z`).toISOString().startsWith(`${day}`)) return date;
  return refuse(where, `expected a time such as 2026-04-01T00:00:00Z, found "${text}"`);
}

export function toBoolean(value: unknown): boolean | undefined {
  const typed = typeof value === 'object' ? '' : String(value).trim();
  if (/^(true|yes|y|on|1)$/i.test(typed)) return true;
  return /^(false|no|n|off|0)$/i.test(typed) ? false : undefined;
}

export function readBoolean(value: unknown, where: string): boolean {
  return toBoolean(value) ?? refuse(where, `expected true or false, found ${quoted(value)}`);
}

/** YAML reads a key with nothing after it as null, or as empty text. */
export function isBlank(value: unknown): boolean {
  return value === undefined || value === null || value === '';
}

/** A single value stands for a list of one. */
export function readList(value: unknown): unknown[] {
  if (isBlank(value)) return [];
  return Array.isArray(value) ? value : [value];
}

/** For a list that may be empty. It must say so, because a template that failed to fill leaves a blank. */
export function readWrittenList(value: unknown, where: string): unknown[] {
  return isBlank(value) ? refuse(where, 'it is blank; name at least one value, or write []') : readList(value);
}
