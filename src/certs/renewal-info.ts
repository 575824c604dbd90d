/** ACME renewal information (RFC 9773): the CA names a window in which to renew, and moves it forward to revoke. */

import { type FetchOptions, fetchBytes, type Reply, retryAfterMs } from '../net/http.ts';
import { backOff } from '../util/deadline.ts';
import { messageOf } from '../util/errors.ts';
import type { Log } from '../util/log.ts';
import type { Identity } from './identity.ts';
import { RetryLaterError, renewalTime, sleepUntil, type UntilDue } from './source.ts';

const USUAL_POLL_MS = 6 * 3600_000;
const MAX_POLL_MS = 24 * 3600_000;
/** Whatever the CA says, a tenth of the lifetime is kept for failed orders. */
const LATEST_SHARE = 0.9;

export interface RenewalOptions {
  directory: string;
  ca?: string;
  allowProxy: boolean;
  /** The shortest time between two questions. */
  retryMs: number;
  certificateId(pem: string): string | undefined;
}

interface Advice {
  window?: { start: number; end: number };
  pollMs?: number;
}

async function get(url: string, options: FetchOptions): Promise<Reply> {
  const reply = await fetchBytes(url, options);
  if (reply.status === 200) return reply;
  throw new RetryLaterError(`the CA answered ${reply.status}`, retryAfterMs(reply.headers['retry-after']));
}

async function ask(
  { cert }: Identity,
  { directory, ca, allowProxy, certificateId }: RenewalOptions,
  signal: AbortSignal,
): Promise<Advice> {
  const options = { headers: { 'user-agent': 'teegate' }, tls: { ca }, allowProxy, signal };
  const { renewalInfo } = JSON.parse(String((await get(directory, options)).body));
  const id = renewalInfo && certificateId(cert);
  if (!id) return {};
  const { body, headers } = await get(`${String(renewalInfo).replace(/\/$/, '')}/${id}`, options);
  const { suggestedWindow } = JSON.parse(String(body));
  const [start, end] = [Date.parse(suggestedWindow?.start), Date.parse(suggestedWindow?.end)];
  if (!(start < end)) throw new Error('expected a suggestedWindow that starts before it ends');
  return { window: { start, end }, pollMs: retryAfterMs(headers['retry-after']) };
}

/** Waits for a moment in the CA's latest window or, while it has named none, for the usual time. */
export function followAdvice(options: RenewalOptions, log: Log): UntilDue {
  const { retryMs } = options;
  // A CA that wants every new certificate replaced at once is obeyed ever more slowly, since it also rations them.
  let restMs = 0;

  return async (identity, signal) => {
    const share = Math.random();
    const usual = renewalTime(identity, share);
    const earliest = Math.min(Date.now() + restMs, usual);
    const latest = identity.notBefore + (identity.notAfter - identity.notBefore) * LATEST_SHARE;
    let due = usual;
    let failures = 0;
    do {
      let pollMs: number;
      try {
        const { window, pollMs: asked = USUAL_POLL_MS } = await ask(identity, options, signal);
        const chosen = window ? window.start + (window.end - window.start) * share : usual;
        const next = Math.min(Math.max(chosen, earliest), latest);
        if (next !== due) log.info({ renew_at: new Date(next).toISOString() }, 'the CA has said when to renew');
        [due, pollMs, failures] = [next, asked, 0];
      } catch (error) {
        signal.throwIfAborted();
        log.warn({ error: messageOf(error) }, 'cannot ask the CA when to renew');
        const asked = error instanceof RetryLaterError ? error.waitMs : 0;
        pollMs = Math.max(asked, backOff(++failures, retryMs, USUAL_POLL_MS));
      }
      await sleepUntil(Math.min(due, Date.now() + Math.min(Math.max(pollMs, retryMs), MAX_POLL_MS)), signal);
    } while (Date.now() < due);
    restMs = due === earliest ? Math.max(restMs * 2, retryMs) : 0;
  };
}
