/** How a setting is described. The parser, the reload, the manual's tables and the JSON Schema all read this. */
import * as z from 'zod/mini';
import { orReference } from './field.ts';

export interface Setting {
  kind: z.ZodMiniType;
  /** Whole sentences of Markdown, with links relative to `docs/`. */
  about: string;
  /** A setting that has this value is left out of the config digest. */
  default?: unknown;
  /** What the gate does without a value, as the manual's column of defaults says it. */
  unset?: string;
  /** Without a value the gate is more open, checks less or trusts more, so an empty one is refused. */
  guard?: true;
  /** A credential. It can take `secret:NAME`, and the config digest and `teegate check` show no other value of it. */
  secret?: true;
  /** SIGHUP applies a change. */
  reloads?: true;
}

export type Section = Record<string, Setting>;

/** Keys at the top level of a config. */
export type SettingsTable = Record<string, Setting | Section>;

export function isSetting(entry: Setting | Section): entry is Setting {
  return typeof entry.about === 'string';
}

/** Each setting of a table under its dotted name. */
export function flatten(table: SettingsTable): [name: string, setting: Setting][] {
  return Object.entries(table).flatMap(([name, entry]): [string, Setting][] =>
    isSetting(entry) ? [[name, entry]] : Object.entries(entry).map(([inner, leaf]) => [`${name}.${inner}`, leaf]),
  );
}

type SchemaOf<Entry> = Entry extends { kind: infer Kind extends z.ZodMiniType }
  ? Entry extends { default: unknown }
    ? z.ZodMiniDefault<Kind>
    : z.ZodMiniOptional<Kind>
  : z.ZodMiniPrefault<z.ZodMiniObject<ShapeOf<Entry>, z.core.$strict>>;
type ShapeOf<Table> = { [Key in keyof Table]: SchemaOf<Table[Key]> };

function schemaOf(entry: Setting | Section): z.ZodMiniType {
  if (!isSetting(entry))
    return z.prefault(z.strictObject(shapeOf(entry), { error: 'expected indented keys below it' }), {});
  const [kind, value] = [entry.secret ? orReference(entry.kind) : entry.kind, entry.default];
  return value === undefined ? z.optional(kind) : z._default(kind, value);
}

/** A table as the keys of a zod object. */
export function shapeOf<Table extends SettingsTable>(table: Table): ShapeOf<Table> {
  return Object.fromEntries(Object.entries(table).map(([name, entry]) => [name, schemaOf(entry)])) as ShapeOf<Table>;
}

export const SECOND: number = 1000;
export const MINUTE: number = 60 * SECOND;
export const HOUR: number = 60 * MINUTE;
