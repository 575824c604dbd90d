/** A `Response` that fails unless its receipt holds. */
import { fromLatin1, toLatin1 } from '../util/bytes.ts';
import { piecesOf, readCapped } from '../util/capped.ts';
import type { Ask, ReplyCheck } from './receipts.ts';
import { withBody } from './response.ts';

async function* checked(pieces: AsyncIterator<Uint8Array>, check: ReplyCheck): AsyncGenerator<string> {
  for (;;) {
    const read = await pieces.next().catch((error: unknown) => ({ error }));
    if ('error' in read) {
      // The caller pays for what was written, so it gets the receipt if that has come.
      yield await check.end(true).catch(() => '');
      throw read.error;
    }
    if (read.done) break;
    yield check.take(toLatin1(read.value));
  }
  yield await check.end(false);
}

function streamOf(body: Response['body'], check: ReplyCheck): ReadableStream<Uint8Array> {
  const reader = body?.getReader();
  const texts = checked(piecesOf(reader), check);
  async function pull(controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> {
    const { done, value } = await texts.next().catch((error: unknown) => {
      reader?.cancel().catch(() => {});
      throw error;
    });
    if (done) controller.close();
    else if (value) controller.enqueue(fromLatin1(value));
    else return pull(controller);
  }
  // An error would drop whatever had been read ahead.
  return new ReadableStream({ pull, cancel: (reason) => reader?.cancel(reason) }, { highWaterMark: 0 });
}

export async function checkedResponse(response: Response, ask: Ask, method: string, url: string): Promise<Response> {
  const { status, headers, body } = response;
  let check: ReplyCheck | undefined;
  try {
    check = ask.follow({ method, path: new URL(url).pathname, status, header: (name) => headers.get(name) });
  } catch (error) {
    body?.cancel().catch(() => {});
    throw error;
  }
  if (!check) return response;
  const stream = streamOf(body, check);
  if (body && !check.isHeaded) return withBody(response, stream);
  // A caller who reads only the status gets its receipt too.
  const whole = await readCapped(piecesOf(stream.getReader()), Number.POSITIVE_INFINITY);
  return withBody(response, body && (whole as Uint8Array<ArrayBuffer>));
}
