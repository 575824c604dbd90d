/** Keeps the model's volume from the host. boot/volumes.sh opens it again, with dm-crypt under dm-verity. */
import { createCipheriv, createHash } from 'node:crypto';
import { closeSync, openSync, readSync, writeSync } from 'node:fs';
import { BLOCK } from './disk.js';
import { run, UsageError } from './tools.js';

/**
 * Encrypts a volume in place as `aes-xts-plain64`, hash tree and all, since the tree would confirm guesses at blocks.
 * The cipher's key depends on the volume, so two models under one key do not show which blocks they share.
 * @param {{ file: string, root: string }} volume
 * @param {string} key
 */
export function encryptVolume({ file, root }, key) {
  const cipherKey = createHash('sha512').update(`${key}${root}`).digest();
  const [fd, block, tweak] = [openSync(file, 'r+'), Buffer.alloc(BLOCK), Buffer.alloc(16)];
  for (let index = 0; readSync(fd, block, 0, BLOCK, index * BLOCK) > 0; index++) {
    tweak.writeBigUInt64LE(BigInt(index));
    const written = writeSync(
      fd,
      createCipheriv('aes-256-xts', cipherKey, tweak).update(block),
      0,
      BLOCK,
      index * BLOCK,
    );
    if (written !== BLOCK) throw new Error(`could not write all of ${file}`);
  }
  closeSync(fd);
}

/**
 * The key's file, or a file of secrets, is easily left in a folder that goes into the image.
 * @param {string} key
 * @param {string} work
 * @param {string[]} trees The folders below `work` that the host will be able to read.
 */
export function refuseKeyIn(key, work, trees) {
  // grep's status is 1 if it finds nothing.
  const flags = ['--recursive', '--files-with-matches', '--fixed-strings', '--ignore-case', '--file=-'];
  const [found] = run('grep', [...flags, ...trees], { cwd: work, input: key, alsoFine: 1 }).split('\n');
  if (found) throw new UsageError(`${found} holds the model's key: move it, since the host can read it`);
}
