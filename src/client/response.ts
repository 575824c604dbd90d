import type * as undici from 'undici';

type Received = undici.Response | Response;

/** Copies a response, which may be undici's, into the runtime's own class. The constructor takes no `url`, so that is added. */
export function withBody(received: Received, body: BodyInit | null): Response {
  const { status, headers } = received;
  return describedBy(received, new Response(body, { status: Math.min(status, 599), headers: [...headers] }));
}

/** The getters also keep `received` alive. undici cancels the body of a response that has been collected. */
function describedBy(received: Received, copy: Response): Response {
  for (const name of ['type', 'url', 'redirected', 'status', 'statusText'] as const) {
    Object.defineProperty(copy, name, { get: () => received[name] });
  }
  const clone = (): Response => describedBy(received, Response.prototype.clone.call(copy));
  return Object.defineProperty(copy, 'clone', { value: clone });
}
