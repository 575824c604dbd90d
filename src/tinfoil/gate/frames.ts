/** Cuts an encrypted body into its frames, within a limit on the memory that they hold. */
import { append, count, isOverShare } from '../../http/forward/held.ts';
import { createSlicer } from '../../util/turns.ts';

/** A frame must be whole before it can be authenticated, so this much may be held for one request. */
export const MAX_FRAME_BYTES = 32 * 2 ** 20;
export const LENGTH_BYTES = 4;

export class FrameTooLarge extends Error {}
export class TooMuchHeld extends Error {}

/** Removes the first `size` of `held` bytes, which end in the last piece. What is left does not keep them in memory. */
function take(pieces: Buffer[], size: number, held: number): Buffer[] {
  const last = pieces.pop() as Buffer;
  const taken = [...pieces.splice(0), last.subarray(0, last.length - (held - size))];
  if (held > size) pieces.push(last.subarray(size - held));
  return taken;
}

/**
 * Each frame is a 32-bit big-endian length and that much ciphertext. Empty frames are skipped.
 * A frame is given in the pieces in which it came. It counts as held until the next is asked for.
 */
export async function* frames(source: AsyncIterable<Buffer> | Buffer[], caller: string): AsyncGenerator<Buffer[]> {
  const nextTurn = createSlicer();
  const pieces: Buffer[] = [];
  let held = 0;
  let length: number | undefined;
  try {
    for await (const chunk of source) {
      append(pieces, chunk);
      held += chunk.length;
      count(caller, chunk.length);
      while (held >= (length ?? LENGTH_BYTES)) {
        const size = length ?? LENGTH_BYTES;
        if (length === undefined) length = Buffer.concat(take(pieces, size, held)).readUInt32BE(0) || undefined;
        else {
          yield take(pieces, size, held);
          length = undefined;
        }
        held -= size;
        count(caller, -size);
        if (length !== undefined && length > MAX_FRAME_BYTES) throw new FrameTooLarge();
        const turn = length === undefined && nextTurn();
        if (turn) await turn;
      }
      if (held > 0 && isOverShare(caller)) throw new TooMuchHeld();
    }
  } finally {
    count(caller, -held);
  }
  if (held > 0 || length !== undefined) throw new SyntaxError('the last frame is cut short');
}
