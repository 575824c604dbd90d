/** Decrypts a frame piece by piece. `hpke` would take it only whole, and 32 MiB in one go hold up every other caller. */
import { createDecipheriv } from 'node:crypto';
import { AEAD_AES_256_GCM, type AEADFactory, type RecipientContext } from 'hpke';
import { concat, totalLength } from '../../util/bytes.ts';
import { createSlicer } from '../../util/turns.ts';

const [KEY_BYTES, TAG_BYTES] = [32, 16];

/** With this in its suite, a context's `Open` decrypts nothing. It gives the key and the nonce for the next frame. */
export const keyGiver: AEADFactory = () => ({ ...AEAD_AES_256_GCM(), Open: async (key, nonce) => concat(key, nonce) });

/** Empties `frame`, so that it is not in memory twice. It gives no plaintext unless all of it is authentic. */
export async function openFrame(context: RecipientContext, frame: Buffer[]): Promise<Buffer[]> {
  const secret = await context.Open(new Uint8Array());
  const [key, nonce] = [secret.subarray(0, KEY_BYTES), secret.subarray(KEY_BYTES)];
  const decipher = createDecipheriv('aes-256-gcm', key, nonce, { authTagLength: TAG_BYTES });
  const nextTurn = createSlicer();
  const plaintext: Buffer[] = [];
  const tag: Buffer[] = [];
  let left = totalLength(frame) - TAG_BYTES;
  frame.reverse();
  for (let piece = frame.pop(); piece; piece = frame.pop()) {
    if (left > 0) plaintext.push(decipher.update(piece.subarray(0, left)));
    if (left < piece.length) tag.push(piece.subarray(Math.max(left, 0)));
    left -= piece.length;
    await nextTurn();
  }
  decipher.setAuthTag(Buffer.concat(tag)).final();
  return plaintext;
}
