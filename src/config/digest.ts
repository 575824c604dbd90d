import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { isObject, type JsonObject } from '../util/object.ts';
import { CREDENTIAL_HEADER } from './credential-fields.ts';
import { heldFilesOf } from './held-files.ts';
import { holdsNothing, setAt, setValue, valueAt } from './layer.ts';
import { looksLikeReference } from './reference.ts';
import { type Config, TABLE } from './schema.ts';
import { flatten, isSetting, type SettingsTable } from './setting.ts';
import { UPSTREAM_ENTRY } from './settings/upstream.ts';

const HIDDEN = '[secret]';

/** A secret's name counts, so that a pinned digest says where each secret goes. */
const hidden = (value: unknown): string => (looksLikeReference(value) ? String(value) : HIDDEN);

/** For a value that changes what the gate does, and so must count, but that may hold a secret too. */
function hashed(text: string): string {
  return `[sha256 ${createHash('sha256').update(text).digest('hex')}]`;
}

function withoutSecrets(section: { headers: Record<string, string> }): object {
  const headers = Object.entries(section.headers).map(([name, value]) => [
    name,
    CREDENTIAL_HEADER.test(name) ? hidden(value) : hashed(value),
  ]);
  return { ...section, headers: Object.fromEntries(headers) };
}

/**
 * The effective config with every mapping sorted, credentials left out, and what else may be secret hashed. `files` has
 * the hash of each held file, by its setting.
 */
export function publicConfig(config: Config): JsonObject {
  const copy: Record<string, unknown> = { ...config };
  const { 'dns-hook': hook } = config.acme;
  for (const [name, { secret }] of flatten(TABLE)) {
    const value = secret && valueAt(config, name.split('.'));
    if (value) setValue(copy, name, hidden(value));
  }
  if (hook) setValue(copy, 'acme.dns-hook', [hook[0], ...hook.slice(1).map(hashed)]);
  copy.upstream = withoutSecrets(config.upstream);
  copy['key-server'] = withoutSecrets(config['key-server']);
  copy.upstreams = config.upstreams?.map(withoutSecrets);
  copy.usage = withoutSecrets(config.usage);
  const held = heldFilesOf(config);
  const hashes = held.flatMap(([name, { text }]) => (text === undefined ? [] : [[name, hashed(text)]]));
  const shown = tidy({ ...copy, files: hashes.length > 0 ? Object.fromEntries(hashes) : undefined }) as JsonObject;
  for (const [name, { path }] of held) setAt(shown, name.split('.'), path);
  return shown;
}

function tidy(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(tidy);
  if (isObject(value))
    return Object.fromEntries(
      Object.keys(value)
        .sort()
        .map((key) => [key, tidy(value[key])]),
    );
  if (typeof value !== 'string' || !/^(https?|rediss?):/i.test(value) || !URL.canParse(value)) return value;
  const { protocol, host, pathname, username, password, search, hash } = new URL(value);
  if (!username && !password && !search) return value;
  return `${protocol}//${host}${pathname}${search && `?${hashed(search)}`}${hash}`;
}

function withoutDefaults(values: JsonObject, table: SettingsTable): JsonObject {
  const changed = Object.entries(values).flatMap(([name, value]) => {
    const entry = table[name];
    if (value === undefined) return [];
    if (!entry) return [[name, value]];
    if (name === 'upstreams')
      return [[name, (value as JsonObject[]).map((one) => withoutDefaults(one, UPSTREAM_ENTRY))]];
    if (isSetting(entry)) return isDeepStrictEqual(value, entry.default) ? [] : [[name, value]];
    const section = withoutDefaults(value as JsonObject, entry);
    return holdsNothing(section) ? [] : [[name, section]];
  });
  return Object.fromEntries(changed);
}

/**
 * What the evidence states as `config_digest`: the SHA-256 of `publicConfig` as compact JSON. Clients pin it, so it leaves
 * out revoked keys, which change while a gate runs, and defaults, which each release may add to.
 */
export function configDigest(config: Config): string {
  const shown = publicConfig({ ...config, 'revoked-keys': [], 'revoked-keys-file': undefined });
  return createHash('sha256')
    .update(JSON.stringify(withoutDefaults(shown, TABLE)))
    .digest('hex');
}
