/** Refuses in a sealed request what Node's parsers refuse in any other. A repeated header is joined with commas. */

import { type IncomingHttpHeaders, METHODS } from 'node:http';
import { type BHttpEvent, BHttpStreamDecoder } from 'bhttp-ts';
import { pathOf } from '../../access/paths.ts';
import { SEALED_PATH } from '../../sealed/protocol.ts';
import { EHBP_KEY_HEADER } from '../../tinfoil/names.ts';
import { createSlicer } from '../../util/turns.ts';
import type { Head } from './exchange.ts';

const TARGET = /^\/[!-~]*$/;
const VALUE = /^[\t -~\x80-\xff]*$/;
const LENGTH = /^\d{1,15}$/;
/** Each would change how the body is framed or what the connection is. RFC 9458, section 5.1, forbids `expect`. */
const FORBIDDEN = ['transfer-encoding', 'upgrade', 'expect', EHBP_KEY_HEADER];

/** Beside its head and its content, a request may hold this much, and as much again as its content. */
const SPARE_BYTES = 2 ** 16;
/** Opening a chunk costs about the same whatever its size, so a smaller one counts as this large. */
const LEAST_CHUNK_BYTES = 2 ** 10;

/** Its message may be shown to the caller. */
export class BadRequest extends Error {}

/** The decoder has checked the headers' names. */
export function readHead(event: BHttpEvent): Head {
  if (event.type !== 'request-preamble') throw new BadRequest('The sealed message is not a request.');
  const { method, scheme, authority, path, headers: fields } = event;
  if (!METHODS.includes(method) || method === 'CONNECT') throw new BadRequest('The method is not supported.');
  if (scheme !== 'https' || !TARGET.test(path)) throw new BadRequest('The target must be an https path in ASCII.');
  if (pathOf(path) === SEALED_PATH) throw new BadRequest('A sealed request may not hold another.');
  const headers: IncomingHttpHeaders = Object.assign(Object.create(null), Object.fromEntries(fields));
  if (authority) headers.host = authority;
  // It dates the seal, and is not the caller's. The replay guard refuses a date that is not after 1970.
  const second = Math.floor(Date.parse(headers.date ?? '') / 1000) || 0;
  delete headers.date;
  const forbidden = FORBIDDEN.find((name) => name in headers);
  if (forbidden) throw new BadRequest(`A sealed request may not have the header ${forbidden}.`);
  if (!Object.values(headers).every((value) => VALUE.test(String(value))))
    throw new BadRequest('A header holds a control character.');
  if (!LENGTH.test(headers['content-length'] ?? '0')) throw new BadRequest('The content-length is not a number.');
  return { method, target: path, headers, second };
}

/** Gives all the content of a sealed chunk as one piece. It can hold thousands, and each would cost several promises. */
export class JoiningDecoder extends BHttpStreamDecoder {
  override push(chunk: Uint8Array): BHttpEvent[] {
    const events = super.push(chunk);
    const pieces = events.filter((event) => event.type === 'content').map(({ data }) => data);
    if (pieces.length > 1) {
      const first = events.findIndex(({ type }) => type === 'content');
      events.splice(first, pieces.length, { type: 'content', data: Buffer.concat(pieces) });
    }
    return events;
  }
}

/** How much of a request has been opened so far, and how much of that was content. */
export interface Progress {
  spentBytes: number;
  contentBytes: number;
}

/** Bounds the padding and the tiny chunks of a request, which no limit on its body counts. */
export async function* withinAllowance(
  plaintext: AsyncIterable<Uint8Array>,
  headBytes: number,
  progress: Progress,
): AsyncGenerator<Uint8Array> {
  const nextTurn = createSlicer();
  for await (const chunk of plaintext) {
    progress.spentBytes += Math.max(chunk.length, LEAST_CHUNK_BYTES);
    if (progress.spentBytes > headBytes + SPARE_BYTES + 2 * progress.contentBytes)
      throw new BadRequest('The sealed request has too much padding, or too many small chunks.');
    yield chunk;
    await nextTurn();
  }
}

/**
 * The content that follows the head. An upstream takes a body for whole at its declared length, so the piece that
 * completes it waits for the final chunk. Trailers are dropped, as they are for any request.
 */
export async function* readContent(
  events: AsyncIterable<BHttpEvent>,
  { headers }: Head,
  progress: Progress,
): AsyncGenerator<Uint8Array> {
  const declared = Number(headers['content-length'] ?? Number.NaN);
  const mismatch = 'The content is not as long as its content-length says.';
  let last: Uint8Array | undefined;
  for await (const event of events) {
    if (event.type !== 'content') continue;
    progress.contentBytes += event.data.length;
    if (progress.contentBytes > declared) throw new BadRequest(mismatch);
    if (progress.contentBytes === declared) last = event.data;
    else yield event.data;
  }
  if (progress.contentBytes < declared) throw new BadRequest(mismatch);
  if (last) yield last;
}
