/** Every exported function checks its options, since a misspelt one would leave out what it was meant to demand. */
import { UsageError } from './errors.ts';
import { isPlainObject } from './object.ts';
import { suggestion } from './text.ts';

/**
 * `value` is checked by whoever reads it, and `switch` is true or false. `demand` narrows what is trusted, so a blank
 * one must not pass for none. A table holds further options, and `false` may stand for it. A table in
 * brackets may be given once, or as a list.
 */
type Kind = 'value' | 'switch' | 'demand' | 'function' | Table | [Table];
type Table = { [name: string]: Kind };

/** The compiler holds such a table to its interface, so neither can gain an option without the other. */
export type OptionTable<Options> = Record<keyof Options, Kind>;

/** A table for the keys of `names`, which all are of one kind. */
export function tableOf<Name extends string>(names: readonly Name[], kind: Kind = 'value'): Record<Name, Kind> {
  return Object.fromEntries(names.map((name) => [name, kind])) as Record<Name, Kind>;
}

function pathsIn(table: Table, prefix = ''): string[] {
  return Object.entries(table).flatMap(([name, kind]) => [
    prefix + name,
    ...(typeof kind === 'object' ? pathsIn(Array.isArray(kind) ? kind[0] : kind, `${prefix}${name}.`) : []),
  ]);
}

/** An option at the wrong depth is as likely as a misspelt one. */
function suggest(name: string, table: Table): string | undefined {
  const last = (path: string): string => path.slice(path.lastIndexOf('.') + 1);
  const paths = [...Object.keys(table), ...pathsIn(table)];
  const meant = suggestion(name, paths.map(last));
  return paths.find((path) => last(path) === meant);
}

function checkValue(value: unknown, kind: Kind, path: string): unknown {
  const blank = value === null || value === false || (value as string | undefined)?.length === 0;
  if (kind === 'demand' && blank) throw new UsageError(`${path} is empty; give it a value, or leave it out`);
  if (value === undefined || value === null || value === false) return value;
  if (kind === 'function' && typeof value !== 'function') throw new UsageError(`${path}: expected a function`);
  if (kind === 'switch' && value !== true) throw new UsageError(`${path}: expected true or false`);
  if (typeof kind !== 'object') return value;
  if (!Array.isArray(kind)) return check(value, kind, path);
  if (!Array.isArray(value)) return check(value, kind[0], path);
  const checked = Array.from(value, (one, index) => check(one, kind[0], `${path}[${index}]`));
  return checked.every((one, index) => one === value[index]) ? value : checked;
}

function check(options: unknown, table: Table, path: string): unknown {
  if (!isPlainObject(options)) throw new UsageError(`${path || 'the options'}: expected an object with named members`);
  const prefix = path && `${path}.`;
  const own = Object.keys(options);
  const unknown = own.find((name) => !Object.hasOwn(table, name));
  if (unknown !== undefined) {
    const meant = suggest(unknown, table);
    throw new UsageError(`unknown option "${prefix}${unknown}"${meant ? `; did you mean ${prefix}${meant}?` : ''}`);
  }
  const given = Object.entries(table).filter(([name]) => name in options);
  const checked = given.map(([name, kind]) => [name, checkValue(options[name], kind, prefix + name)] as const);
  // Spreading an object drops what it inherits and what a class's getters give, so such options are copied.
  return checked.every(([name, value]) => own.includes(name) && value === options[name])
    ? options
    : Object.fromEntries(checked);
}

/** Returns the options to go on with, or throws a `UsageError` that names the nearest valid option. */
export function checkOptions<Options>(options: Options, table: OptionTable<Options>): Options {
  return check(options, table, '') as Options;
}

/** Those of `options` that the table names, for passing on to a function that takes fewer. */
export function pickOptions<Options>(options: NoInfer<Options>, table: OptionTable<Options>): Options {
  return Object.fromEntries(Object.keys(table).map((name) => [name, options[name as keyof Options]])) as Options;
}
