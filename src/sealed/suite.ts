import { KEM_DHKEM_X25519_HKDF_SHA256 } from '@panva/hpke-noble';
import { AEAD_AES_256_GCM, type AEADFactory, CipherSuite, KDF_HKDF_SHA256 } from 'hpke';

/** X25519, HKDF-SHA256 and AES-256-GCM. `aead` is another implementation of the last. */
export function createSuite(aead: AEADFactory = AEAD_AES_256_GCM): CipherSuite {
  // WebCrypto's X25519 is experimental on early releases of Node 20, and missing from older browsers.
  return new CipherSuite(KEM_DHKEM_X25519_HKDF_SHA256, KDF_HKDF_SHA256, aead);
}
