/** Loads `@peculiar/x509`, which only a gate that writes a certificate should wait for. */
import { type KeyObject, webcrypto } from 'node:crypto';

/** Named in each call, so that the library's default provider, which a host program may set, plays no part. */
export const PROVIDER = webcrypto as Crypto;
export const ES256 = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

/** Either half of a P-256 key, as the library takes it. */
export function toCryptoKey(key: KeyObject): Promise<CryptoKey> {
  const isPublic = key.type === 'public';
  const type = isPublic ? 'spki' : 'pkcs8';
  const der = new Uint8Array(key.export({ type, format: 'der' }));
  return PROVIDER.subtle.importKey(type, der, ES256, isPublic, [isPublic ? 'verify' : 'sign']);
}

type X509Library = typeof import('@peculiar/x509');

let loading: Promise<X509Library> | undefined;

/**
 * The library needs the metadata functions on `Reflect`, but only while it loads. They are lent for that time, so that
 * a host program's `Reflect` neither gains them nor has its own replaced.
 */
async function load(): Promise<X509Library> {
  const polyfill = 'getMetadata' in Reflect ? {} : (await import('reflect-metadata/no-conflict')).default;
  const lent = Object.entries(polyfill).filter(([name]) => !(name in Reflect));
  Object.assign(Reflect, Object.fromEntries(lent));
  try {
    return await import('@peculiar/x509');
  } finally {
    for (const [name, value] of lent) if (Reflect.get(Reflect, name) === value) Reflect.deleteProperty(Reflect, name);
  }
}

export function loadX509(): Promise<X509Library> {
  loading ??= load();
  return loading;
}
