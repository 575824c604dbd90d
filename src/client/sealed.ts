/** Sends a whole request to a teegate in chunked Oblivious HTTP, and opens its reply. */
import { type BHttpEvent, BHttpRequestStreamEncoder, BHttpStreamDecoder } from 'bhttp-ts';
import { AeadId, ChunkedOHTTPClient, KdfId, KemId, MediaType } from 'ohttp-ts';
import { type ChunkOpener, decodeMessage, openFrames, REPLY_PREFIX_BYTES, sealFrames } from '../sealed/chunks.ts';
import { KEY_ID, KEY_PARAMETER, KEY_PROBLEM, SEALED_PATH } from '../sealed/protocol.ts';
import { createSuite } from '../sealed/suite.ts';
import { concat, fromHex } from '../util/bytes.ts';
import { piecesOf } from '../util/capped.ts';
import { fetchWithoutRedirect, isRedirect, REPEATS } from '../util/fetch.ts';
import { fail } from '../verify/core/fail.ts';
import { avoiding, BODY_HEADER, BODYLESS, type WrongKey, wrongKeyIn } from './replies.ts';

/** More than the gate takes of an upstream's head. */
const MAX_HEAD_BYTES = 2 ** 17;

interface Sealed {
  /**
   * Never a `Blob`, though that is faster. Chromium opens one after it has chosen an HTTP/2 connection, and never ends the
   * request if that closes meanwhile: `SpdyHttpStream::OnClose` resets the upload, which drops its callback.
   */
  bytes: Uint8Array;
  openerFor(nonce: Uint8Array): Promise<ChunkOpener>;
}

function encodeRequest(request: Request, content: Uint8Array, date: Date): Uint8Array {
  const { host, pathname, search } = new URL(request.url);
  const headers = new Headers(request.headers);
  headers.set('date', date.toUTCString());
  // The browser cannot decompress what is inside the seal.
  headers.set('accept-encoding', 'identity');
  if (content.length > 0) headers.set('content-length', String(content.length));
  const encoder = new BHttpRequestStreamEncoder();
  return concat(
    encoder.encodePreamble(request.method, 'https', host, pathname + search, headers),
    ...(content.length > 0 ? encoder.encodeContentChunkParts(content) : []),
    encoder.encodeEnd(),
  );
}

async function seal(message: Uint8Array, key: string): Promise<Sealed> {
  const config = {
    keyId: KEY_ID,
    kemId: KemId.X25519_HKDF_SHA256,
    publicKey: fromHex(key) ?? fail('malformed', 'the HPKE key is not in hex'),
    symmetricAlgorithms: [{ kdfId: KdfId.HKDF_SHA256, aeadId: AeadId.AES_256_GCM }],
  };
  const client = new ChunkedOHTTPClient(createSuite(), config, { maxMessageSize: Number.MAX_SAFE_INTEGER });
  const context = await client.createRequestContext();
  return {
    bytes: concat(context.header, ...(await sealFrames(context, message, true))),
    openerFor: (nonce) => context.createResponseContext(nonce),
  };
}

/** Nothing that it says is passed on but its status, and that as a claim. */
async function refuseUnsealed(response: Response): Promise<never> {
  const { status } = response;
  await response.body?.cancel();
  const said = `${SEALED_PATH} answered ${status} without a seal`;
  if (status === 408 || status === 429 || status >= 500) {
    return fail('collateral-unavailable', `${said}: the gate or a proxy before it is busy or failing`);
  }
  return fail(
    'binding-mismatch',
    `${said}: either a relay interfered, or the gate is too old to seal and must be upgraded`,
  );
}

async function openReply(outer: Response, method: string, sealed: Sealed, signal: AbortSignal): Promise<Response> {
  const reader = (outer.body as ReadableStream<Uint8Array>).getReader();
  const plaintext = openFrames(piecesOf(reader), REPLY_PREFIX_BYTES, sealed.openerFor);
  const events = decodeMessage(plaintext, new BHttpStreamDecoder({ maxMetadataSize: MAX_HEAD_BYTES }));

  function broken(): never {
    reader.cancel().catch(() => {});
    signal.throwIfAborted();
    return fail('binding-mismatch', 'the sealed reply was cut short or changed, or is not from the attested gate');
  }
  /** Passes over interim replies and trailers. */
  async function next(): Promise<BHttpEvent> {
    const { value } = await events.next().catch(broken);
    return value.type === 'informational' || value.type === 'trailers' ? next() : value;
  }

  const head = await next();
  if (head.type !== 'response-preamble') return broken();
  const { status, headers } = head;
  if (isRedirect(head)) {
    await reader.cancel();
    throw new TypeError(`the gate answered with a redirect (${status}), which the browser client does not follow`);
  }
  headers.set(BODY_HEADER, 'encrypted');
  if (method === 'HEAD' || BODYLESS.includes(status)) {
    return (await next()).type === 'end' ? new Response(null, { status, headers }) : broken();
  }
  const body = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const event = await next();
      signal.throwIfAborted();
      if (event.type === 'content') controller.enqueue(event.data);
      else controller.close();
    },
    cancel: (reason) => reader.cancel(reason),
  });
  return new Response(body, { status, headers });
}

/** Whether the gate took the request for a copy: it had come before, or either clock has been set since the proof. */
export function isRefusedAsCopy({ status, headers }: Response): boolean {
  return status === 400 && headers.get('vary') === 'date';
}

/**
 * Returns a function that sends the request. A relay can answer one that has run with the claim of a wrong key. So each
 * key gets the same bytes every time, which its gate runs once.
 */
export function sealedSender(
  request: Request,
  signal: AbortSignal,
): (key: string, clockLeadMs: number, avoid: string[]) => Promise<Response | WrongKey> {
  const byKey = new Map<string, Sealed>();
  let content: Uint8Array | undefined;
  return async (key, clockLeadMs, avoid) => {
    content ??= new Uint8Array(await request.arrayBuffer());
    const sealed =
      byKey.get(key) ?? (await seal(encodeRequest(request, content, new Date(Date.now() + clockLeadMs)), key));
    byKey.set(key, sealed);
    const outer = await fetchWithoutRedirect(
      new URL(`${SEALED_PATH}?${KEY_PARAMETER}=${key}${avoiding(avoid)}`, request.url),
      {
        method: 'POST',
        headers: { 'content-type': MediaType.CHUNKED_REQUEST },
        body: sealed.bytes as Uint8Array<ArrayBuffer>,
        credentials: 'omit',
        referrerPolicy: 'no-referrer',
        signal,
      },
      REPEATS,
    );
    const wrongKey = await wrongKeyIn(outer, KEY_PROBLEM);
    if (wrongKey) return wrongKey;
    const isSealed = outer.status === 200 && outer.headers.get('content-type') === MediaType.CHUNKED_RESPONSE;
    return isSealed && outer.body ? openReply(outer, request.method, sealed, signal) : refuseUnsealed(outer);
  };
}
