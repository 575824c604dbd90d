/** Layers of settings become one checked `Config`. */
import { resolve } from 'node:path';
import type * as z from 'zod/mini';
import { readText } from '../disk/read.ts';
import { UsageError } from '../util/errors.ts';
import { isObject } from '../util/object.ts';
import { didYouMean } from '../util/text.ts';
import { findBlanks } from './blanks.ts';
import { findConflicts } from './conflicts.ts';
import { file, heldFile, keyId } from './fields.ts';
import { holdFiles } from './held-files.ts';
import { type ConfigLayer, isEmpty, setValue, valueAt } from './layer.ts';
import { type Config, SETTINGS, schema } from './schema.ts';
import { UPSTREAM_ENTRY } from './settings/upstream.ts';

const MAX_REVOCATION_BYTES = 16 * 2 ** 20;
const MAX_PROBLEMS = 20;
const BLANK = 'it is empty, which would drop a guard; give it a value, or remove it to do without';

const isPath = (name: string): boolean => [file, heldFile].some((kind) => kind === SETTINGS.get(name)?.kind);

/** An entry of `upstreams` is read as `upstream` is. */
function settleEntry(entry: unknown, folder: string): unknown {
  if (!isObject(entry)) return entry;
  const { upstream } = merge([{ values: { upstream: entry }, folder, locate: () => undefined }]);
  return { models: [], ...(upstream as object) };
}

/** Later layers win, setting by setting. An unknown key is kept even when empty, to be reported. */
function merge(layers: ConfigLayer[]): Record<string, unknown> {
  const merged: Record<string, unknown> = Object.create(null);
  for (const { values, folder = '.' } of layers) {
    const settle = (into: Record<string, unknown>, key: string, name: string, value: unknown): void => {
      if (isEmpty(value) && SETTINGS.has(name)) return;
      if (name === 'upstreams' && Array.isArray(value)) into[key] = value.map((entry) => settleEntry(entry, folder));
      else into[key] = isPath(name) && typeof value === 'string' ? resolve(folder, value.trim()) : value;
    };
    for (const [key, value] of Object.entries(values)) {
      const isSection = Object.hasOwn(schema.shape, key) && !SETTINGS.has(key);
      if (isSection && isObject(value) && isObject(merged[key] ?? {})) {
        const inner = (merged[key] ?? Object.create(null)) as Record<string, unknown>;
        for (const [name, leaf] of Object.entries(value)) settle(inner, name, `${key}.${name}`, leaf);
        merged[key] = inner;
      } else if (!(isSection && (isEmpty(value) || isObject(value)))) settle(merged, key, key, value);
    }
  }
  return merged;
}

function unknownKey(path: PropertyKey[]): string {
  const name = path.join('.');
  const last = String(path.at(-1));
  const all = [...SETTINGS.keys(), ...Object.keys(schema.shape)];
  const ofEntry = path[0] === 'upstreams' ? Object.keys(UPSTREAM_ENTRY) : ['url', 'policy'];
  if (path.length > 2) return `unknown key${didYouMean(last, ofEntry)}`;
  if (SETTINGS.has(name)) return `write it as "${name.split('.')[1]}", indented below "${name.split('.')[0]}:"`;
  // A key at the wrong depth is a likelier slip than a spelling that far off.
  const misplaced = all.find((known) => known === last || known.endsWith(`.${last}`));
  return `unknown key${didYouMean(misplaced ?? name, all)}`;
}

function describe(issue: z.core.$ZodIssue): { path: PropertyKey[]; message: string }[] {
  if (issue.code !== 'unrecognized_keys') return [issue];
  return issue.keys
    .slice(0, MAX_PROBLEMS)
    .map((key) => ({ path: [...issue.path, key], message: unknownKey([...issue.path, key]) }));
}

/** A number in a dotted name is a place in a list. */
function pathOf(setting: string): PropertyKey[] {
  return setting.split('.').map((key) => (/^\d+$/.test(key) ? Number(key) : key));
}

async function readRevoked(path: string): Promise<string[]> {
  const text = await readText(path, MAX_REVOCATION_BYTES);
  const ids: string[] = [];
  // Not line by line: the file has room for millions of empty ones.
  for (const { 0: entry, index } of text.matchAll(/#[^\n]*|[^#\s][^#\n]*/g)) {
    if (entry.startsWith('#')) continue;
    const id = keyId.safeParse(entry.trim());
    if (!id.success) {
      let line = 1;
      for (let at = 0; at < index; at++) if (text[at] === '\n') line++;
      throw new UsageError(`${path}:${line}: ${id.error.issues[0]?.message}`);
    }
    ids.push(id.data);
  }
  return ids;
}

/** Throws a `UsageError` that lists each mistake with its place. `origin` stands in where there is no line to name. */
export async function resolveConfig(layers: ConfigLayer[], origin: string): Promise<Config> {
  const refuse = (problems: { path: PropertyKey[]; message: string }[]): UsageError => {
    const lines = problems.slice(0, MAX_PROBLEMS).map(({ path, message }) => {
      const setter = layers.findLast(({ values }) => !isEmpty(valueAt(values, path.slice(0, 2))));
      const place = setter?.locate(path) ?? layers.map((layer) => layer.locate(path)).findLast(Boolean);
      return `${place ?? origin}: ${path.filter((key) => typeof key === 'string').join('.')}: ${message}`;
    });
    return new UsageError(lines.join('\n'));
  };

  const merged = merge(layers);
  // Compiling a parser costs more than the one parse that it would speed up.
  const parsed = schema.safeParse(merged, { jitless: true });
  if (!parsed.success) throw refuse(parsed.error.issues.flatMap(describe));
  const config = parsed.data;
  const blanks = findBlanks(layers, merged, config);
  if (blanks.length > 0) throw refuse(blanks.map((path) => ({ path, message: BLANK })));
  // Whoever reaches this port can claim any client certificate.
  if (config['behind-envoy']) config['listen-host'] ??= '127.0.0.1';
  const conflicts = findConflicts(config);
  if (conflicts.length > 0) throw refuse(conflicts.map(({ setting, message }) => ({ path: pathOf(setting), message })));

  await holdFiles(config);
  const revokedFile = config['revoked-keys-file'];
  if (revokedFile) setValue(config, 'revoked-keys', config['revoked-keys'].concat(await readRevoked(revokedFile)));
  return config;
}

/** For a program's own object of settings. The environment plays no part. */
export function configFrom(settings: Record<string, unknown>): Promise<Config> {
  return resolveConfig([{ values: settings, locate: () => undefined }], 'config');
}
