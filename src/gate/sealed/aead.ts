/** AES-256-GCM for `hpke`, on this thread. WebCrypto hands each chunk to another, which costs more than the cipher. */
import { createCipheriv, createDecipheriv } from 'node:crypto';
import { AEAD_AES_256_GCM, type AEADFactory } from 'hpke';

const TAG_BYTES = 16;

export const nodeAead: AEADFactory = () => ({
  ...AEAD_AES_256_GCM(),
  async Seal(key, nonce, aad, plaintext) {
    const cipher = createCipheriv('aes-256-gcm', key, nonce).setAAD(aad);
    return Buffer.concat([cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
  },
  async Open(key, nonce, aad, sealed) {
    const decipher = createDecipheriv('aes-256-gcm', key, nonce, { authTagLength: TAG_BYTES });
    const plaintext = decipher
      .setAAD(aad)
      .setAuthTag(sealed.subarray(-TAG_BYTES))
      .update(sealed.subarray(0, -TAG_BYTES));
    decipher.final();
    return plaintext;
  },
});
