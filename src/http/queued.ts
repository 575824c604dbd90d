/** Keeps the small pieces of a body that wait from taking far more memory than their bytes. */
import type { Readable } from 'node:stream';

const BLOCK_BYTES = 2 ** 13;

/** A piece of a body. Text stands for its bytes in Latin-1. */
export type Piece = Uint8Array | string;

export function bytesOf(piece: Piece): Uint8Array {
  return typeof piece === 'string' ? Buffer.from(piece, 'latin1') : piece;
}

export function textOf(piece: Piece): string {
  return typeof piece === 'string'
    ? piece
    : Buffer.from(piece.buffer, piece.byteOffset, piece.length).toString('latin1');
}

/**
 * A piece of a body, fit to wait behind `backlog` bytes. Small buffers are cut from shared slabs, and a peer that
 * stops reading would hold a whole slab for each piece, however small.
 */
export function forQueue<T extends Piece>(piece: T, backlog: number): T | Uint8Array {
  const isSlice = backlog > 0 && typeof piece !== 'string' && piece.length < piece.buffer.byteLength;
  return isSlice ? new Uint8Array(piece) : piece;
}

/**
 * Has `stream` copy small chunks together while they wait behind another. Back-pressure counts only bytes, but each
 * chunk is an object, and keeps the whole socket read that it came in. An HTTP/2 window holds 262,144 of them.
 */
export function joinWaiting<T extends Readable>(stream: T): T {
  const { push, read } = stream;
  let block: Buffer | undefined;
  let used = 0;
  function flush(): void {
    const joined = block?.subarray(0, used);
    block = undefined;
    used = 0;
    if (joined) push.call(stream, joined);
  }
  stream.push = (chunk: Uint8Array | null) => {
    const joins = chunk !== null && chunk.length < BLOCK_BYTES && stream.readableLength > 0;
    if (!joins || used + chunk.length > BLOCK_BYTES) flush();
    if (!joins) return push.call(stream, chunk);
    block ??= Buffer.allocUnsafeSlow(BLOCK_BYTES);
    block.set(chunk, used);
    used += chunk.length;
    return stream.readableLength + used < stream.readableHighWaterMark;
  };
  // A chunk that waits leaves only by `read`, even in a stream that flows.
  stream.read = (size) => {
    if (size !== 0) flush();
    return read.call(stream, size);
  };
  return stream;
}
