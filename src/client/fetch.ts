/**
 * A standard `fetch` over the attested dispatcher. It runs on undici's `fetch`, never the global one, which a
 * framework may have replaced with one that ignores `dispatcher` and would send the request unproven.
 */
import * as undici from 'undici';
import { UsageError } from '../util/errors.ts';
import { VerificationError } from '../verify/errors.ts';
import { AttestedDispatcher, type AttestedOptions } from './dispatcher.ts';
import { type AttestedFetch, httpsUrl } from './requirements.ts';
import { asStandard } from './response.ts';

/** undici does not know the global `Request` and `FormData`. */
function translate(input: string | URL | Request, init: RequestInit | undefined): [string, undici.RequestInit] {
  const given: Record<string, unknown> = { ...init };
  if (init?.body instanceof FormData) {
    const form = new undici.FormData();
    for (const [name, value] of init.body) form.append(name, value);
    given.body = form;
  }
  if (typeof input === 'string' || !('url' in input)) return [String(input), given];
  for (const name of ['method', 'headers', 'body', 'signal', 'redirect', 'integrity', 'cache'] as const) {
    if (given[name] === undefined) given[name] = input[name];
  }
  return [input.url, { ...given, duplex: 'half' }];
}

/**
 * Returns a `fetch` that writes no byte of a request to a socket until that socket's key is proven.
 * It rejects with a `VerificationError` when a server's evidence is refused.
 *
 * @example
 * const client = new OpenAI({ baseURL, apiKey, fetch: attestedFetch({ measurements: [expected] }) });
 */
export function attestedFetch(options: AttestedOptions = {}): AttestedFetch {
  const dispatcher = new AttestedDispatcher(options);
  async function attested(input: string | URL | Request, init?: RequestInit): Promise<Response> {
    const [url, request] = translate(input, init);
    if (!url.startsWith('https://')) httpsUrl(url);
    request.dispatcher = dispatcher;
    try {
      return asStandard(await undici.fetch(url, request));
    } catch (error) {
      const cause = error instanceof TypeError ? error.cause : undefined;
      throw cause instanceof VerificationError || cause instanceof UsageError ? cause : error;
    }
  }
  return Object.defineProperties(attested, {
    lastResult: { get: () => dispatcher.lastResult },
    close: { value: () => dispatcher.close() },
  }) as AttestedFetch;
}
