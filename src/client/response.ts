import type * as undici from 'undici';

/** Copies undici's response into the runtime's own class. The constructor takes no `url`, so that is added. */
export function asStandard(received: undici.Response): Response {
  const { status, headers, body } = received;
  const copy = new Response(body as ReadableStream | null, { status: Math.min(status, 599), headers: [...headers] });
  return describedBy(received, copy);
}

/** The getters also keep `received` alive. undici cancels the body of a response that has been collected. */
function describedBy(received: undici.Response, copy: Response): Response {
  for (const name of ['type', 'url', 'redirected', 'status', 'statusText'] as const) {
    Object.defineProperty(copy, name, { get: () => received[name] });
  }
  const clone = (): Response => describedBy(received, Response.prototype.clone.call(copy));
  return Object.defineProperty(copy, 'clone', { value: clone });
}
