/** Asking a gate for evidence with the platform's own `fetch`, as a browser must. */

import { toHex } from '../util/bytes.ts';
import { piecesOf, readCapped } from '../util/capped.ts';
import { fetchWithoutRedirect, REPEATS } from '../util/fetch.ts';

/** The reply to a request with a fresh nonce, whatever its status. */
export async function askWithNonce(
  url: string,
  maxBytes: number,
  timeoutMs = 30_000,
  moreQuery = '',
): Promise<{ status: number; body: Uint8Array; nonce: Uint8Array }> {
  const nonce = crypto.getRandomValues(new Uint8Array(32));
  const response = await fetchWithoutRedirect(
    `${url}?nonce=${toHex(nonce)}${moreQuery}`,
    {
      credentials: 'omit',
      signal: AbortSignal.timeout(timeoutMs),
    },
    REPEATS,
  );
  const body = await readCapped(piecesOf(response.body?.getReader()), maxBytes);
  if (!body) throw new Error(`the reply is over the limit of ${maxBytes} bytes`);
  return { status: response.status, body, nonce };
}
