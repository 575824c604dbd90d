/**
 * For a request that is safe to repeat. Chromium fails one that it has not yet sent if its HTTP/2 connection is just
 * being closed, as by a replica that is leaving, and a page cannot tell that from any other network error.
 */
export const REPEATS = 3;

/** The platform's `fetch`, for which a redirect is an error. Cloudflare's workerd refuses `redirect: 'error'`. */
export async function fetchWithoutRedirect(
  input: string | URL | Request,
  init: RequestInit,
  repeats = 0,
): Promise<Response> {
  let response: Response;
  try {
    response = await fetch(input, { ...init, redirect: 'manual' });
  } catch (error) {
    if (repeats === 0 || init.signal?.aborted) throw error;
    return fetchWithoutRedirect(input, init, repeats - 1);
  }
  if (!isRedirect(response)) return response;
  await response.body?.cancel();
  throw new TypeError('the server answered with a redirect, which is not followed');
}

/** A browser hides a redirect's status, and other runtimes show it. */
export function isRedirect({ type, status, headers }: { type?: string; status: number; headers: Headers }): boolean {
  return type === 'opaqueredirect' || ([301, 302, 303, 307, 308].includes(status) && headers.has('location'));
}
