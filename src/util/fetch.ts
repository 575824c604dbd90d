/** The platform's `fetch`, for which a redirect is an error. Cloudflare's workerd refuses `redirect: 'error'`. */
export async function fetchWithoutRedirect(input: string | URL | Request, init: RequestInit): Promise<Response> {
  const response = await fetch(input, { ...init, redirect: 'manual' });
  if (!isRedirect(response)) return response;
  await response.body?.cancel();
  throw new TypeError('the server answered with a redirect, which is not followed');
}

/** A browser hides a redirect's status, and other runtimes show it. */
export function isRedirect({ type, status, headers }: { type?: string; status: number; headers: Headers }): boolean {
  return type === 'opaqueredirect' || ([301, 302, 303, 307, 308].includes(status) && headers.has('location'));
}
