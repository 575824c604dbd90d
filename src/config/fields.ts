/** The kinds of value that a setting can have. Each takes its natural type or the text that a person types for it. */

import { isIP } from 'node:net';
import { basename } from 'node:path';
import { domainToASCII } from 'node:url';
import * as z from 'zod/mini';
import type { HeldFile } from '../disk/read.ts';
import { fromBase64, toBase64Url, toHex } from '../util/bytes.ts';
import { suggestion } from '../util/text.ts';
import { findName, toBoolean } from '../util/typed.ts';
import { parseDuration, parseSize } from '../util/units.ts';
import { hasLogin, isRemotePlainHttp } from '../util/url.ts';
import { type Field, field } from './field.ts';
import { hasReference, looksLikeReference, NOT_A_CREDENTIAL } from './reference.ts';
import type { Section } from './setting.ts';

/** What a kind of value looks like in a file, for the manual and the JSON Schema. */
export type Form =
  | { type: 'text'; pattern?: RegExp }
  | { type: 'flag' | 'rate' | 'duration' | 'size' }
  | { type: 'integer'; min: number; max: number }
  | { type: 'choice'; names: string[] }
  | { type: 'list'; item: z.ZodMiniType; max: number }
  | { type: 'mapping'; names?: string[] }
  /** With `shorthand`, the value of the required key may stand for the whole entry. */
  | { type: 'entry'; keys: Section; required: string; shorthand?: true };

/** A kind that is not here is any text. */
export const FORMS: Map<z.ZodMiniType, Form> = new Map();

export function withForm<Kind extends z.ZodMiniType>(kind: Kind, form: Form): Kind {
  FORMS.set(kind, form);
  return kind;
}

/** Node's timers overflow just beyond this. */
const MAX_DURATION_MS = 24 * 24 * 3600_000;
export const MAX_ENTRIES = 1000;

/** A single value. A `secret` one is never repeated in an error. */
function scalar<T>(expected: string, parse: (text: string) => T | undefined, secret = false): Field<T> {
  return field((raw) => {
    if (typeof raw === 'object') {
      throw new Error(`expected ${expected}, found ${Array.isArray(raw) ? 'a list' : 'nested keys'}`);
    }
    const typed = String(raw ?? '').trim();
    if (looksLikeReference(typed)) throw new Error(`it ${NOT_A_CREDENTIAL}`);
    const value = typed === '' ? undefined : parse(typed);
    if (value !== undefined) return value;
    throw new Error(`expected ${expected}${secret ? '' : `, found ${JSON.stringify(typed.slice(0, 80))}`}`);
  });
}

export function matching(pattern: RegExp, expected: string, secret = false): Field<string> {
  const kind = scalar(expected, (typed) => (pattern.test(typed) ? typed : undefined), secret);
  return withForm(kind, { type: 'text', pattern });
}

export const text: Field<string> = scalar('text', (typed) => typed);

function readPath(raw: unknown): string {
  if (typeof raw !== 'string') throw new Error('expected a path');
  if (looksLikeReference(basename(raw))) throw new Error(`it ${NOT_A_CREDENTIAL}`);
  return raw.trim();
}

/** A path on disk. A relative one is relative to the config file. */
export const file: Field<string> = field(readPath);

/** The same for a file that says whom the gate trusts. `holdFiles` adds its text. */
export const heldFile: Field<HeldFile> = field((raw) => ({ path: readPath(raw) }));

export const flag: Field<boolean> = withForm(scalar('true or false', toBoolean), { type: 'flag' });

function within(value: number | undefined, min: number, max: number): number | undefined {
  return value !== undefined && value >= min && value <= max ? value : undefined;
}

function decimal(typed: string): number | undefined {
  return /^\+?(\d[\d_]*(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(typed) ? Number(typed.replaceAll('_', '')) : undefined;
}

export function integer(min: number, max: number): Field<number> {
  const kind = scalar(`a whole number from ${min} to ${max}`, (typed) => {
    const value = within(decimal(typed), min, max);
    return Number.isInteger(value) ? value : undefined;
  });
  return withForm(kind, { type: 'integer', min, max });
}

export const port: Field<number> = integer(0, 65535);

export const count: Field<number> = integer(0, 1e9);

function readRate(typed: string): number | undefined {
  const value = decimal(typed);
  return value === 0 ? 0 : within(value, 1e-6, 1e9);
}

export const rate: Field<number> = withForm(scalar('a number per second, such as 10 or 0.5', readRate), {
  type: 'rate',
});

/** In milliseconds. */
export function duration(minMs = 1): Field<number> {
  const expected = `a duration from ${minMs}ms to 24d, such as 100ms, 30s or 1h`;
  const kind = scalar(expected, (typed) => within(parseDuration(typed), minMs, MAX_DURATION_MS));
  return withForm(kind, { type: 'duration' });
}

/** In bytes. */
export function size(min: number, max: number): Field<number> {
  const expected = `a size from ${min} to ${max} bytes, such as 16KiB`;
  const kind = scalar(expected, (typed) => within(parseSize(typed), min, max));
  return withForm(kind, { type: 'size' });
}

export function oneOf<const T extends string>(...names: T[]): Field<T> {
  const kind = field((raw) => {
    const typed = typeof raw === 'object' ? '' : String(raw).trim();
    const name = findName(typed, names);
    if (name) return name;
    const found = JSON.stringify(typed.slice(0, 80));
    const meant = suggestion(typed, names);
    throw new Error(`expected one of ${names.join(', ')}, found ${found}${meant ? `; did you mean "${meant}"?` : ''}`);
  });
  return withForm(kind, { type: 'choice', names });
}

/** The length is checked first, so that a list which is far too long does not cost an error for each entry. */
function entries<T>(read: (raw: unknown) => unknown[], item: Field<T>, min: 0 | 1, max: number, hint = ''): Field<T[]> {
  const counted = field((raw) => {
    const items = read(raw);
    if (items.length < min) throw new Error(`expected at least ${min} entry`);
    if (items.length > max) throw new Error(`expected at most ${max} entries${hint && `; ${hint}`}`);
    return items;
  });
  return withForm(z.pipe(counted, z.array(item)), { type: 'list', item, max });
}

/** A list, or one text with commas between the items. */
export function list<T>(item: Field<T>, max: number = MAX_ENTRIES, hint?: string): Field<T[]> {
  const split = (raw: unknown): unknown[] => {
    if (Array.isArray(raw)) return raw;
    return typeof raw === 'string' ? raw.split(',').filter((part) => part.trim() !== '') : [raw];
  };
  return entries(split, item, 0, max, hint);
}

/** A list of entries with keys of their own, or the same as JSON text in an environment variable. */
export function mappings<T>(item: Field<T>, max: number): Field<T[]> {
  const split = (raw: unknown): unknown[] => {
    const value = fromJson(raw);
    if (!Array.isArray(value)) throw new Error('expected a list, with "- " before each entry');
    return value;
  };
  return entries(split, item, 1, max);
}

const modelName = matching(/^[^\p{C}]{1,256}$/u, 'the name of a model');

export const modelNames: Field<string[]> = withForm(
  list(modelName).check(z.refine((names) => names.length > 0, 'expected at least one model')),
  { type: 'list', item: modelName, max: MAX_ENTRIES },
);

/** With its user and password, if it has them. Only for a setting whose code sends those. */
export function urlWithLogin(...schemes: string[]): Field<string> {
  const parse = (typed: string): string | undefined =>
    URL.canParse(typed) && schemes.includes(new URL(typed).protocol.slice(0, -1)) ? typed : undefined;
  const kind = scalar(`a URL that starts with ${schemes.map((scheme) => `${scheme}://`).join(' or ')}`, parse, true);
  withForm(kind, { type: 'text', pattern: RegExp(`^(${schemes.join('|')})://`) });
  return refusing(kind, hasReference, `a URL ${NOT_A_CREDENTIAL}`);
}

function refusing(kind: Field<string>, isBad: (url: URL) => unknown, message: string): Field<string> {
  return withForm(kind.check(z.refine((typed) => !isBad(new URL(typed)), message)), FORMS.get(kind) as Form);
}

export function withoutLogin(kind: Field<string>, advice = 'remove them'): Field<string> {
  return refusing(kind, hasLogin, `a user and password in this URL would not be sent; ${advice}`);
}

export function url(...schemes: string[]): Field<string> {
  return withoutLogin(urlWithLogin(...schemes));
}

/** The gate adds paths and queries of its own to it. */
export function baseUrl(...schemes: string[]): Field<string> {
  return refusing(url(...schemes), ({ search }) => search, 'a query in this URL would not be sent; remove it');
}

/** For a service whose answers decide who gets in: the network outside the VM is hostile. */
export const secureUrl: Field<string> = refusing(
  urlWithLogin('https', 'http'),
  isRemotePlainHttp,
  'expected https://; plain http:// is accepted on loopback only',
);

export const domainName: Field<string> = scalar('a domain name such as api.example.com', (typed) => {
  const wildcard = typed.startsWith('*.') ? '*.' : '';
  const bare = typed.slice(wildcard.length).replace(/\.$/, '');
  const name = bare.length > 1000 || /[/:?#@\\]/.test(bare) ? '' : domainToASCII(bare);
  const valid = name.length <= 253 && !isIP(name) && name.split('.').every((label) => /^[a-z0-9-]{1,63}$/.test(label));
  return valid ? wildcard + name : undefined;
});

export const host: Field<string> = scalar('an IP address or host name', (typed) => {
  const bare = typed.replace(/^\[(.*)\]$/, '$1');
  return isIP(bare) || /^[\w.-]+$/.test(bare) ? bare : undefined;
});

export const subnet: Field<string> = scalar('an IP address or a range such as 10.0.0.0/8', (typed) => {
  const [, address = '', bits = '0'] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(typed) ?? [];
  return isIP(address) && Number(bits) <= (isIP(address) === 4 ? 32 : 128) ? typed : undefined;
});

/** Desktop apps and browser extensions have schemes of their own. `null`, which any sandboxed page sends, has none. */
export const origin: Field<string> = scalar('an origin such as https://app.example.com, or *', (typed) => {
  if (typed === '*') return typed;
  const parsed = URL.canParse(typed) && !typed.includes('*') ? new URL(typed) : undefined;
  if (!parsed?.host || parsed.protocol === 'file:') return undefined;
  const bare = `${parsed.protocol}//${parsed.host}`;
  return parsed.href === bare || parsed.href === `${bare}/` ? bare : undefined;
});

export const hostHeader: Field<string> = matching(
  /^([\w.-]{1,253}|\[[\da-f:.]{2,45}\])(:\d{1,5})?$/i,
  'a host name with an optional port, such as localhost:11434',
);

export const requestTarget: Field<string> = matching(/^\/[!"$-~]{0,2047}$/, 'a path such as /health');

export const pathRule: Field<string> = scalar('a path such as /v1/models or /v1/models/*', (typed) => {
  const literal = typed.replace(/\/\*$/, '/');
  if (!literal.startsWith('/') || /[*?#\\\s\p{C}]|\/\.\.?(\/|$)/u.test(literal)) return undefined;
  return typed.replace(/[^!-~]+/g, encodeURIComponent);
});
withForm(pathRule, { type: 'text', pattern: /^\/([^*]*|([^*]*\/)?\*)$/ });

/** Anyone can sign for a point of small order, such as the placeholder `AAAA…`. These are their y coordinates. */
function isWeakKey(bytes: Uint8Array): boolean {
  const p = 2n ** 255n - 19n;
  const order8 = 0x7a03ac9277fdc74ec6cc392cfa53202a0f67100d760b3cba4fd84d3d706a17c7n;
  const y = BigInt.asUintN(255, BigInt(`0x${toHex(bytes.toReversed())}`)) % p;
  return [0n, 1n, p - 1n, order8, p - order8].includes(y);
}

export const signerKey: Field<string> = scalar(
  'an Ed25519 public key of 43 base64url characters, as "teegate keys new-signer" prints it',
  (typed) => {
    const bytes = fromBase64(typed.replace(/[\s=]/g, ''));
    return bytes?.length === 32 && !isWeakKey(bytes) ? toBase64Url(bytes) : undefined;
  },
  true,
);

/** A program and its arguments. No shell ever sees them. */
export const command: Field<string[]> = entries((raw) => [raw].flat(), text, 1, 100);

function fromJson(raw: unknown): unknown {
  try {
    return typeof raw === 'string' ? JSON.parse(raw) : raw;
  } catch {
    // The parser's message would quote the text, which may be a secret.
    return raw;
  }
}

/** Nested keys, or the same as JSON text in an environment variable. */
export function mapping(raw: unknown): Record<string, unknown> {
  const value = fromJson(raw);
  if (typeof value !== 'object' || !value || Array.isArray(value)) throw new Error('expected names with values');
  return value as Record<string, unknown>;
}

/** An id, not a key: a key that was pasted here by mistake stays out of the error. */
export const keyId: Field<string> = scalar(
  'a key id of 32 hex digits, as "teegate keys inspect" prints it',
  (typed) => (/^[0-9a-f]{32}$/i.test(typed) ? typed.toLowerCase() : undefined),
  true,
);
