/** What may be witnessed: a 200 over verified HTTPS, or over plain HTTP on loopback. */

import { type FetchOptions, fetchBytes, type Reply } from '../net/http.ts';
import { UsageError } from '../util/errors.ts';
import { quoted } from '../util/text.ts';
import { isLoopback, withoutSecrets } from '../util/url.ts';

const MAX_URL_LENGTH = 8192;
const TIMEOUT_MS = 30_000;

function problemWith(url: URL): string | undefined {
  if (url.href.length > MAX_URL_LENGTH) return `is longer than ${MAX_URL_LENGTH} characters`;
  if (url.username || url.password) return 'holds credentials, which a record would publish';
  if (url.protocol === 'https:' || (url.protocol === 'http:' && isLoopback(url.hostname))) return undefined;
  return 'is not HTTPS; plain HTTP is accepted on loopback only';
}

/** A URL that a user gave, less its fragment, which no server sees. */
export function readUrl(text: string): URL {
  if (!URL.canParse(text) || /\s/.test(text.trim())) {
    throw new UsageError(`expected a URL such as https://example.com/keys, found ${quoted(text)}`);
  }
  const url = new URL(text);
  url.hash = '';
  const problem = problemWith(url);
  if (problem) throw new UsageError(`${quoted(withoutSecrets(url))} ${problem}`);
  return url;
}

function checkUrl(url: URL): void {
  const problem = problemWith(url);
  if (problem) throw new Error(`redirected to ${quoted(withoutSecrets(url))}, which ${problem}`);
}

export async function fetchOk(url: URL, options: FetchOptions): Promise<Reply> {
  // Through a proxy, plain HTTP would leave the machine.
  const allowProxy = options.allowProxy && !isLoopback(url.hostname);
  const reply = await fetchBytes(url, { ...options, timeoutMs: options.timeoutMs ?? TIMEOUT_MS, allowProxy, checkUrl });
  if (reply.status !== 200) throw new Error(`${withoutSecrets(url)}: expected status 200, found ${reply.status}`);
  return reply;
}
