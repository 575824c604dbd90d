import { Agent } from 'undici';
import { onTestFinished, vi } from 'vitest';

/** Until the test ends, the global `fetch` accepts any certificate, as a browser accepts any that a CA has signed. */
export function acceptAnyCertificate() {
  const dispatcher = new Agent({ connect: { rejectUnauthorized: false } });
  const original = fetch;
  vi.stubGlobal('fetch', (input, init) => original(input, { ...init, dispatcher }));
  onTestFinished(() => {
    vi.unstubAllGlobals();
    return dispatcher.destroy();
  });
}
