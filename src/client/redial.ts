/** The one place where a client dials again. No byte of a request has been sent by then, so that is always safe. */
import { setTimeout as sleep } from 'node:timers/promises';
import { retryAfterMs } from '../net/http.ts';
import { backOff, DeadlineError } from '../util/deadline.ts';
import { codeOf, UsageError } from '../util/errors.ts';
import { VerificationError } from '../verify/errors.ts';
import { ThrottledError } from './endpoints.ts';
import { ClosedError, dial, type TlsConnection, type TlsOptions } from './tls.ts';

/** If a balancer picks at random and one replica in four passes, this many all miss once in 10,000 times. */
const MAX_DIALS = 32;
/** Each costs a whole timeout, and a server that is down must not hold its caller for many. */
const MAX_SILENCES = 2;
/** The first wait after a 429 that names none. It doubles each time. */
const PAUSE_MS = 250;

/** How a balancer shows that the replica which it picked has gone. */
const GONE = ['ECONNREFUSED', 'ECONNRESET', 'EPIPE'];

export function isDrop(error: unknown): boolean {
  return error instanceof ClosedError || GONE.includes(codeOf(error) ?? '');
}

/** Whether an error that came of an open connection is a verdict on its replica. */
export function isRefusal(error: unknown): boolean {
  return !isDrop(error) && ![ThrottledError, DeadlineError, UsageError].some((kind) => error instanceof kind);
}

/**
 * Gives `use` one new connection after another, until it resolves. A connection that is dropped is always dialled
 * again. So is one whose replica is refused or silent, unless `searchUntil` gives nothing. That time, by
 * `performance.now()`, ends a search only at an undecided verdict or a 429, since an outage could make each try as
 * slow as the last.
 */
export async function dialUntil<T>(
  url: URL,
  options: TlsOptions,
  use: (connection: TlsConnection) => Promise<T>,
  searchUntil?: () => number | undefined,
): Promise<T> {
  let refusal: unknown;
  for (let [dials, pauses, silences] = [0, 0, 0]; ; ) {
    let connection: TlsConnection | undefined;
    try {
      connection = await dial(url, options, dials);
      return await use(connection);
    } catch (error) {
      connection?.socket.destroy();
      const throttled = error instanceof ThrottledError;
      if (isRefusal(error) && (connection || error instanceof VerificationError)) refusal = error;
      else if (error instanceof DeadlineError) silences++;
      else if (!throttled && !isDrop(error)) throw error;
      const pause = throttled ? retryAfterMs(error.retryAfter) || backOff(++pauses, PAUSE_MS) : 0;
      const until = searchUntil?.();
      const isUndecided = codeOf(error) === 'collateral-unavailable';
      const isOver = until === undefined ? !isDrop(error) : isUndecided && performance.now() + pause >= until;
      if (isOver || silences === MAX_SILENCES || (!throttled && ++dials === MAX_DIALS)) throw refusal ?? error;
      if (pause > 0) await sleep(pause);
    }
  }
}
