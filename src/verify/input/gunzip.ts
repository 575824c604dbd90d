import { piecesOf, readCapped } from '../../util/capped.ts';
import { malformed } from '../core/fail.ts';
import { MAX_INPUT_BYTES } from './types.ts';

/** Small slices keep a bomb from expanding far before the limit is noticed. */
const SLICE_BYTES = 1024;

export async function gunzip(bytes: Uint8Array, what: string): Promise<Uint8Array> {
  let at = 0;
  const slices = new ReadableStream<BufferSource>({
    pull(controller) {
      if (at < bytes.length) controller.enqueue(bytes.slice(at, at + SLICE_BYTES));
      else controller.close();
      at += SLICE_BYTES;
    },
  });
  const unzipping = readCapped(
    piecesOf(slices.pipeThrough(new DecompressionStream('gzip')).getReader()),
    MAX_INPUT_BYTES,
  );
  const plain = await unzipping.catch(() => malformed(`${what} is not valid gzip`));
  return plain ?? malformed(`${what} is over the limit of ${MAX_INPUT_BYTES} bytes once unzipped`);
}
