import { createHash } from 'node:crypto';
import { isObject } from '../util/object.ts';
import { setValue } from './layer.ts';
import type { Config } from './schema.ts';

const HIDDEN = '[secret]';
const CREDENTIAL_HEADER = /(^|[-_])(authorization|auth|cookie|apikey|key|token|secret|password)$/;

/** For a value that changes what the gate does, and so must count, but that may hold a secret too. */
function hashed(text: string): string {
  return `[sha256 ${createHash('sha256').update(text).digest('hex')}]`;
}

function withoutSecrets(section: { headers: Record<string, string> }): object {
  const headers = Object.entries(section.headers).map(([name, value]) => [
    name,
    CREDENTIAL_HEADER.test(name) ? HIDDEN : hashed(value),
  ]);
  return { ...section, headers: Object.fromEntries(headers) };
}

/** The effective config with every mapping sorted, credentials left out, and what else may be secret hashed. */
export function publicConfig(config: Config): unknown {
  const copy: Record<string, unknown> = { ...config };
  const { 'eab-hmac-key': hmacKey, 'dns-hook': hook } = config.acme;
  if (hmacKey) setValue(copy, 'acme.eab-hmac-key', HIDDEN);
  if (config.collateral['nvidia-key']) setValue(copy, 'collateral.nvidia-key', HIDDEN);
  if (hook) setValue(copy, 'acme.dns-hook', [hook[0], ...hook.slice(1).map(hashed)]);
  copy.upstream = withoutSecrets(config.upstream);
  copy['key-server'] = withoutSecrets(config['key-server']);
  copy.upstreams = config.upstreams?.map(withoutSecrets);
  copy.usage = withoutSecrets(config.usage);
  return tidy(copy);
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

/** SHA-256 of `publicConfig` as compact JSON: what the evidence states as `config_digest`. */
export function configDigest(config: Config): string {
  return createHash('sha256')
    .update(JSON.stringify(publicConfig(config)))
    .digest('hex');
}
