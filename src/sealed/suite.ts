import { AEAD_AES_256_GCM, type AEADFactory, CipherSuite, KDF_HKDF_SHA256, KEM_DHKEM_X25519_HKDF_SHA256 } from 'hpke';

/** X25519, HKDF-SHA256 and AES-256-GCM, from WebCrypto. `aead` is another implementation of the last. */
export function createSuite(aead: AEADFactory = AEAD_AES_256_GCM): CipherSuite {
  return new CipherSuite(KEM_DHKEM_X25519_HKDF_SHA256, KDF_HKDF_SHA256, aead);
}
