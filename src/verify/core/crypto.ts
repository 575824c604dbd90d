/** Digests and signature checks, in Node and in browsers. */
import { toHex } from '../../util/bytes.ts';

/** SHA-1 only names issuers in OCSP. No signature is checked with it. */
export type Hash = 'SHA-1' | 'SHA-256' | 'SHA-384' | 'SHA-512';

export type Scheme =
  | { name: 'ECDSA'; hash: Hash; namedCurve: 'P-256' | 'P-384' }
  | { name: 'RSA-PSS'; hash: Hash; saltLength: number }
  | { name: 'RSASSA-PKCS1-v1_5'; hash: Hash }
  | { name: 'Ed25519'; hash?: undefined };

export const ES256: Scheme = { name: 'ECDSA', hash: 'SHA-256', namedCurve: 'P-256' };
export const ES384: Scheme = { name: 'ECDSA', hash: 'SHA-384', namedCurve: 'P-384' };

/** A SubjectPublicKeyInfo, a raw point or a JWK. */
export type PublicKey = { spki: Uint8Array } | { point: Uint8Array } | { jwk: JsonWebKey };

export async function digest(hash: Hash, bytes: Uint8Array): Promise<Uint8Array> {
  return new Uint8Array(await crypto.subtle.digest(hash, bytes as BufferSource));
}

export async function sha256Hex(bytes: Uint8Array): Promise<string> {
  return toHex(await digest('SHA-256', bytes));
}

/** Importing a key costs as much as using it, so it is done once for each key object and scheme. */
const imported = new WeakMap<PublicKey, Map<string, CryptoKey>>();

async function importKey(key: PublicKey, scheme: Scheme): Promise<CryptoKey> {
  const id = `${scheme.name} ${scheme.name === 'ECDSA' ? scheme.namedCurve : scheme.hash}`;
  const known = imported.get(key)?.get(id);
  if (known) return known;
  const usage: [Scheme, boolean, KeyUsage[]] = [scheme, false, ['verify']];
  let made: CryptoKey;
  if ('jwk' in key) made = await crypto.subtle.importKey('jwk', key.jwk, ...usage);
  else if ('spki' in key) made = await crypto.subtle.importKey('spki', key.spki as BufferSource, ...usage);
  else made = await crypto.subtle.importKey('raw', key.point as BufferSource, ...usage);
  imported.set(key, (imported.get(key) ?? new Map()).set(id, made));
  return made;
}

/** ECDSA signatures are r‖s. A key that does not suit the scheme verifies nothing. */
export async function verifySignature(
  key: PublicKey,
  scheme: Scheme,
  signature: Uint8Array,
  message: Uint8Array,
): Promise<boolean> {
  try {
    const cryptoKey = await importKey(key, scheme);
    return await crypto.subtle.verify(scheme, cryptoKey, signature as BufferSource, message as BufferSource);
  } catch {
    return false;
  }
}
