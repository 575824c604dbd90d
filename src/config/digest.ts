import { createHash } from 'node:crypto';
import { isObject } from '../util/object.ts';
import { setValue } from './layer.ts';
import type { Config } from './schema.ts';

const HIDDEN = '[secret]';

/** The effective config with every secret replaced and every mapping sorted. */
export function publicConfig(config: Config): unknown {
  const copy = { ...config };
  if (config.acme['eab-hmac-key']) setValue(copy, 'acme.eab-hmac-key', HIDDEN);
  if (config.acme['dns-hook'])
    setValue(
      copy,
      'acme.dns-hook',
      config.acme['dns-hook'].map((word, i) => (i ? HIDDEN : word)),
    );
  setValue(
    copy,
    'upstream.headers',
    Object.fromEntries(Object.keys(config.upstream.headers).map((name) => [name, HIDDEN])),
  );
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
  if (typeof value !== 'string' || !/^(https?|rediss?):\/\//i.test(value) || !URL.canParse(value)) return value;
  const { protocol, host, pathname, username, password, search } = new URL(value);
  return username || password || search ? `${protocol}//${host}${pathname}` : value;
}

/** SHA-256 of `publicConfig` as compact JSON: what the evidence states as `config_digest`. */
export function configDigest(config: Config): string {
  return createHash('sha256')
    .update(JSON.stringify(publicConfig(config)))
    .digest('hex');
}
