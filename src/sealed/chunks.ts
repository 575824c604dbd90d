/** Turns a message into sealed chunks and back, in either direction. `ohttp-ts` holds the keys and counts the chunks. */
import type { BHttpEvent, BHttpStreamDecoder } from 'bhttp-ts';
import { frameChunk, Limits, parseFramedChunk } from 'ohttp-ts';
import { concat } from '../util/bytes.ts';

/** With our suite: a request's key id, algorithms and encapsulated key, and a reply's nonce. */
export const REQUEST_PREFIX_BYTES = 7 + 32;
export const REPLY_PREFIX_BYTES = 32;

export interface ChunkSealer {
  sealChunk(plaintext: Uint8Array): Promise<Uint8Array>;
  sealFinalChunk(plaintext: Uint8Array): Promise<Uint8Array>;
}

export interface ChunkOpener {
  openChunk(ciphertext: Uint8Array): Promise<Uint8Array>;
  openFinalChunk(ciphertext: Uint8Array): Promise<Uint8Array>;
}

/** Seals the next bytes of a message. With `ends`, the last of the frames is the final one. */
export async function sealFrames(sealer: ChunkSealer, bytes: Uint8Array, ends: boolean): Promise<Uint8Array[]> {
  const frames: Uint8Array[] = [];
  let rest = bytes;
  while (rest.length > (ends ? Limits.MAX_CHUNK_SIZE : 0)) {
    frames.push(frameChunk(await sealer.sealChunk(rest.subarray(0, Limits.MAX_CHUNK_SIZE)), false));
    rest = rest.subarray(Limits.MAX_CHUNK_SIZE);
  }
  if (ends) frames.push(frameChunk(await sealer.sealFinalChunk(rest), true));
  return frames;
}

/**
 * Yields the plaintext of each chunk, and reads no further than it is asked to. It returns only after the final chunk
 * has opened, and throws if anything has been cut, moved or changed.
 */
export async function* openFrames(
  source: AsyncIterable<Uint8Array>,
  prefixBytes: number,
  openerFor: (prefix: Uint8Array) => Promise<ChunkOpener>,
): AsyncGenerator<Uint8Array> {
  let opener: ChunkOpener | undefined;
  let held: Uint8Array = new Uint8Array();
  for await (const piece of source) {
    held = held.length > 0 ? concat(held, piece) : piece;
    if (!opener) {
      if (held.length < prefixBytes) continue;
      opener = await openerFor(held.subarray(0, prefixBytes));
      held = held.subarray(prefixBytes);
    }
    for (let frame = parseFramedChunk(held); frame; frame = parseFramedChunk(held)) {
      held = held.subarray(frame.bytesConsumed);
      yield await opener.openChunk(frame.ciphertext);
    }
  }
  const last = opener && parseFramedChunk(held, { endOfStream: true });
  if (!opener || !last) throw new SyntaxError('the message ends before its first chunk');
  yield await opener.openFinalChunk(last.ciphertext);
}

/** Yields the parts of a Binary HTTP message. The last is `end`, which comes only when the plaintext has ended. */
export async function* decodeMessage(
  plaintext: AsyncIterable<Uint8Array>,
  decoder: BHttpStreamDecoder,
): AsyncGenerator<BHttpEvent> {
  for await (const chunk of plaintext) yield* decoder.push(chunk);
  yield* decoder.end();
}
