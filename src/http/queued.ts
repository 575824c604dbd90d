/**
 * A piece of a body, fit to wait behind `backlog` bytes. Small buffers are cut from shared slabs, and a peer that
 * stops reading would hold a whole slab for each piece, however small.
 */
export function forQueue(chunk: Uint8Array, backlog: number): Uint8Array {
  return backlog > 0 && chunk.length < chunk.buffer.byteLength ? new Uint8Array(chunk) : chunk;
}
