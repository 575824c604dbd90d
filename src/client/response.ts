import type * as undici from 'undici';

const FIELDS = ['type', 'url', 'redirected', 'status', 'ok', 'statusText', 'headers', 'body', 'bodyUsed'] as const;
const READERS = ['arrayBuffer', 'blob', 'bytes', 'formData', 'json', 'text'] as const;

/**
 * undici's response, made to pass `instanceof Response`. Copying it into a new `Response` would lose `url` and
 * `redirected`, and add some 7% to the cost of a request.
 */
class StandardResponse {
  readonly #received: undici.Response;

  constructor(received: undici.Response) {
    this.#received = received;
  }

  clone(): StandardResponse {
    return new StandardResponse(this.#received.clone());
  }

  static {
    const { prototype } = StandardResponse;
    for (const name of FIELDS) {
      Object.defineProperty(prototype, name, {
        get(this: StandardResponse): unknown {
          return this.#received[name];
        },
      });
    }
    for (const name of READERS) {
      Object.defineProperty(prototype, name, {
        writable: true,
        configurable: true,
        value(this: StandardResponse): Promise<unknown> {
          return this.#received[name]();
        },
      });
    }
    Object.setPrototypeOf(prototype, Response.prototype);
  }
}

export function asStandard(received: undici.Response): Response {
  return new StandardResponse(received) as unknown as Response;
}
