import { joined } from './bytes.ts';

/** Reads a stream to its end. Resolves to `undefined`, and cancels the stream, as soon as it passes `maxBytes`. */
export async function readCapped(source: AsyncIterable<Uint8Array>, maxBytes: number): Promise<Uint8Array | undefined> {
  const pieces: Uint8Array[] = [];
  let size = 0;
  for await (const piece of source) {
    size += piece.length;
    if (size > maxBytes) return undefined;
    pieces.push(piece);
  }
  return joined(pieces);
}

/** The pieces of a web stream, which Safari cannot iterate over by itself. */
export async function* piecesOf(
  reader: ReadableStreamDefaultReader<Uint8Array> | undefined,
): AsyncGenerator<Uint8Array> {
  try {
    for (let read = await reader?.read(); read?.done === false; read = await reader?.read()) yield read.value;
  } finally {
    reader?.cancel().catch(() => {});
  }
}
