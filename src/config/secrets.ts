/** Where a config names secrets, and the config that their values make of it. */
import { readingFrom, UsageError } from '../util/errors.ts';
import { CREDENTIAL_HEADER, headers } from './credential-fields.ts';
import { configDigest } from './digest.ts';
import { parseAs } from './field.ts';
import { setAt, valueAt } from './layer.ts';
import { looksLikeReference, referredName } from './reference.ts';
import { type Config, SETTINGS } from './schema.ts';

/** By name. */
export type Secrets = Map<string, string>;

interface Place {
  path: string[];
  /** Checks a value as if the config had it there. */
  parse(value: string): unknown;
}

/** Every place that can take a secret. None of them says where anything is sent. */
function credentialPlaces(config: Config): Place[] {
  const settings = [...SETTINGS].filter(([, { secret }]) => secret);
  const entries = (config.upstreams ?? []).map((_, index) => ['upstreams', String(index)]);
  return [
    ...settings.map(([name, { kind }]): Place => ({ path: name.split('.'), parse: (value) => parseAs(kind, value) })),
    ...[['upstream'], ['key-server'], ['usage'], ...entries].flatMap((section) =>
      Object.keys(valueAt(config, [...section, 'headers']) as object)
        .filter((name) => CREDENTIAL_HEADER.test(name))
        .map(
          (name): Place => ({
            path: [...section, 'headers', name],
            parse: (value) => valueAt(parseAs(headers, { [name]: value }), [name]),
          }),
        ),
    ),
  ];
}

function referencesIn(config: Config): (Place & { name: string })[] {
  return credentialPlaces(config).flatMap((place) => {
    const name = referredName(valueAt(config, place.path));
    return name ? { ...place, name } : [];
  });
}

/** A gate starts locked if there are any. */
export function secretNames(config: Config): string[] {
  return [...new Set(referencesIn(config).map(({ name }) => name))].sort();
}

/** Redis takes a user's name beside `redis-password`. To any other service, a name alone is a token. */
function hasCredential(value: unknown): boolean {
  if (typeof value !== 'string' || !URL.canParse(value)) return false;
  const { protocol, username, password, searchParams } = new URL(value);
  return Boolean(password || searchParams.has('password') || (username && !protocol.startsWith('redis')));
}

/** The dotted names of the settings that hold a credential itself, which whoever reads the config learns. */
export function clearCredentials(config: Config): string[] {
  const isLiteral = (value: unknown): boolean => value !== undefined && !referredName(value);
  const literals = credentialPlaces(config).filter(({ path }) => isLiteral(valueAt(config, path)));
  const urls = [...SETTINGS.keys()].filter((name) => hasCredential(valueAt(config, name.split('.'))));
  return [...new Set([...literals.map(({ path }) => path.join('.')), ...urls])].sort();
}

/** A copy with the values in place. It is for use alone: the digest is always of the config that has the names. */
export function withSecrets(config: Config, secrets: Secrets): Config {
  const references = referencesIn(config);
  const filled = references.length > 0 ? structuredClone(config) : config;
  for (const { path, parse, name } of references) {
    const value = readingFrom(`the secret ${name}, for ${path.join('.')}`, () => {
      const given = secrets.get(name);
      if (given === undefined) throw new Error('it is missing');
      if (looksLikeReference(given)) throw new Error('expected a value, found the name of a secret');
      return parse(given);
    });
    setAt(filled, path, value);
  }
  return filled;
}

/**
 * The owner signs the secrets over to one config. Whoever can reload may not choose another, since any section can bear
 * on them: a path or a signer decides who may send what under the upstream's credential.
 */
export function requireSameConfig(current: Config, next: Config): void {
  if (configDigest(current) === configDigest(next)) return;
  throw new UsageError('a config that names a secret cannot change its digest in a reload; restart the gate instead');
}
