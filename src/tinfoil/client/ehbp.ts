/** The Encrypted HTTP Body Protocol, for Tinfoil's servers. The URL, the status and all headers are outside it. */
import { Identity, PROTOCOL } from 'ehbp';
import { BODY_HEADER, BODYLESS, type WrongKey, wrongKeyIn } from '../../client/replies.ts';
import { fetchWithoutRedirect } from '../../util/fetch.ts';
import { fail } from '../../verify/core/fail.ts';

/** Some browsers give such a reply an empty stream, which the `Response` constructor refuses. */
function bodyOf({ status, body }: Response): Response['body'] {
  return BODYLESS.includes(status) ? null : body;
}

/** The header is set here on every reply, so a server cannot forge it. */
function labelled(response: Response, protection: 'encrypted' | 'unauthenticated'): Response {
  const headers = new Headers(response.headers);
  headers.set(BODY_HEADER, protection);
  // Piping locks the body, which the collection of `response` could otherwise cancel.
  const body = bodyOf(response)?.pipeThrough(new TransformStream());
  return new Response(body, { status: response.status, statusText: response.statusText, headers });
}

/** Anyone can send the header that announces encryption. Only a frame that opens shows that the server wrote the reply. */
async function labelledByFirstFrame(decrypted: Response, signal: AbortSignal): Promise<Response> {
  const reader = (decrypted.body as ReadableStream<Uint8Array>).getReader();
  let first: Promise<ReadableStreamReadResult<Uint8Array>> | undefined = reader.read();
  const opened = await first.then(
    ({ done }) => !done,
    () => false,
  );
  signal.throwIfAborted();
  const body = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const { value } = await (first ?? reader.read());
      first = undefined;
      if (value) controller.enqueue(value);
      else controller.close();
    },
    cancel: (reason) => reader.cancel(reason),
  });
  return labelled(new Response(body, decrypted), opened ? 'encrypted' : 'unauthenticated');
}

export async function sendWithEhbp(
  request: Request,
  hexKey: string,
  signal: AbortSignal,
): Promise<Response | WrongKey> {
  const key = await Identity.fromPublicKeyHex(hexKey);
  const { request: sealed, context } = await key.encryptRequestWithContext(request.clone());
  const response = await fetchWithoutRedirect(sealed, { signal });
  if (!context) return labelled(response, 'unauthenticated');
  if (response.headers.has(PROTOCOL.RESPONSE_NONCE_HEADER)) {
    if (!bodyOf(response)) return labelled(response, 'unauthenticated');
    return labelledByFirstFrame(await key.decryptResponseWithContext(response, context), signal);
  }
  // Section 5.4.2 of the protocol.
  const wrongKey = await wrongKeyIn(response, PROTOCOL.KEY_CONFIG_PROBLEM_TYPE);
  if (wrongKey) return wrongKey;
  if (!response.ok) return labelled(response, 'unauthenticated');
  await response.body?.cancel();
  return fail(
    'binding-mismatch',
    'the reply claims success but is not encrypted, so it is not from the attested server',
  );
}
