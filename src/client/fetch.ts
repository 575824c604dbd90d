/**
 * A standard `fetch` over the attested dispatcher. It runs on undici's `fetch`, never the global one, which a
 * framework may have replaced with one that ignores `dispatcher` and would send the request unproven.
 */

import type { RequestInit as UndiciInit } from 'undici';
import * as undici from '../net/undici.ts';
import { RECEIPT_HEADER } from '../protocol/receipts.ts';
import { DeadlineError, unlessAborted } from '../util/deadline.ts';
import { UsageError } from '../util/errors.ts';
import { checkOptions } from '../util/options.ts';
import { fail } from '../verify/core/fail.ts';
import { VerificationError } from '../verify/errors.ts';
import { checkedResponse } from './checked-response.ts';
import { ATTESTED_OPTIONS, AttestedConnector, type AttestedOptions } from './connector.ts';
import { AttestedDispatcher } from './dispatcher.ts';
import type { Ask } from './receipts.ts';
import { type AttestedFetch, httpsUrl } from './requirements.ts';
import { withBody } from './response.ts';

/**
 * A `Request` shows its body only as a stream, which has no length and cannot be sent again after a redirect. So it is
 * read, unless it was made from a stream. The Fetch standard refuses only such a body under `no-cors`.
 */
async function bodyOf(request: Request): Promise<BodyInit | null> {
  let whole: Request;
  try {
    whole = new Request(request, { method: 'POST', mode: 'no-cors' });
  } catch {
    return request.body;
  }
  return whole.body && whole.arrayBuffer();
}

/** undici does not know the global `Request` and `FormData`. */
async function translate(input: string | URL | Request, init: RequestInit | undefined): Promise<[string, UndiciInit]> {
  const given: Record<string, unknown> = { ...init };
  if (init?.body instanceof FormData) {
    const form = new undici.FormData();
    for (const [name, value] of init.body) form.append(name, value);
    given.body = form;
  }
  if (typeof input === 'string' || !('url' in input)) return [String(input), given];
  for (const name of ['method', 'headers', 'signal', 'redirect', 'integrity', 'cache'] as const) {
    if (given[name] === undefined) given[name] = input[name];
  }
  given.body ??= input instanceof Request ? await bodyOf(input) : (input as Request).body;
  return [input.url, { ...given, duplex: 'half' }];
}

async function send(url: string, init: UndiciInit): Promise<Response> {
  const received = await undici.fetch(url, init);
  return withBody(received, received.body as ReadableStream | null);
}

/** The body is read first, since a form's bytes exist only once it has been written. */
async function sendAsking(url: string, init: UndiciInit, ask: Ask): Promise<Response> {
  const request = new undici.Request(url, init);
  const { method, headers, signal } = request;
  const body = request.body && new Uint8Array(await unlessAborted(request.arrayBuffer(), signal));
  if (body) ask.request.update(body);
  headers.set(RECEIPT_HEADER, ask.salt);
  const response = await send(url, { ...init, headers, body });
  return checkedResponse(response, ask, method, response.url);
}

/** No DNS query can hold a label this long, so a `fetch` that ignores the dispatcher reaches nobody. */
const NOWHERE = `https://${'x'.repeat(64)}.invalid/`;

/** A runtime or a bundler may have put another `fetch` in undici's place. Ours must be the only way that it connects. */
async function requireOwnSockets(): Promise<void> {
  const refusal = new Error('asked to connect');
  const attempt = async (): Promise<unknown> => {
    const dispatcher = new undici.Agent({ connect: (_, done) => done(refusal, null) });
    return undici.fetch(NOWHERE, { dispatcher });
  };
  if (
    await attempt().then(
      () => false,
      (error) => error?.cause === refusal,
    )
  )
    return;
  fail('unsupported', "this runtime or bundle has replaced undici's fetch, and would send requests unattested");
}

/**
 * Returns a `fetch` that writes no byte of a request to a socket until that socket's key is proven. An SDK takes it as
 * its `fetch` option.
 *
 * @example
 * ```js
 * const gateFetch = attestedFetch({ measurements: [expected] });
 * const reply = await gateFetch('https://gate.example/v1/models');
 * ```
 *
 * @param given What the server must prove, and how to reach it.
 * @throws {UsageError} At once, if an option is bad, or nothing is pinned and `allowAnySoftware` is not set.
 * @throws {VerificationError} From the returned `fetch`, as a rejection, if a server's evidence is refused or cannot be
 *   had.
 */
export function attestedFetch(given: AttestedOptions = {}): AttestedFetch {
  const options = checkOptions(given, ATTESTED_OPTIONS);
  const connector = new AttestedConnector(options);
  const dispatcher = new AttestedDispatcher(connector);
  let checking: Promise<void> | undefined;
  async function attested(input: string | URL | Request, init?: RequestInit): Promise<Response> {
    const [url, request] = await translate(input, init);
    if (!url.startsWith('https://')) httpsUrl(url);
    request.dispatcher = dispatcher;
    checking ??= requireOwnSockets();
    await checking;
    try {
      const { receipts } = connector;
      return await (receipts ? sendAsking(url, request, receipts.ask()) : send(url, request));
    } catch (error) {
      const cause = error instanceof TypeError ? error.cause : undefined;
      if (cause instanceof DeadlineError) fail('collateral-unavailable', `cannot get evidence: ${cause.message}`);
      throw cause instanceof VerificationError || cause instanceof UsageError ? cause : error;
    }
  }
  return Object.defineProperties(attested, {
    lastResult: { get: () => connector.lastResult },
    close: { value: () => dispatcher.close() },
  }) as AttestedFetch;
}
