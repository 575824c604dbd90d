/** Deadlines, pauses between tries, and periodic tasks. */

export class DeadlineError extends Error {}

interface DeadlineOptions {
  /** Ends the work early, with the signal's reason. */
  signal?: AbortSignal;
  /** The message of the `DeadlineError`. */
  late?: string;
}

/**
 * Runs `work`, and stops waiting for it after `ms`. The signal that `work` is given fires unless it succeeds in time.
 * This uses a plain timer, because on Node 20 an `AbortSignal.timeout` that nothing refers to may never fire.
 */
export async function withDeadline<T>(
  ms: number,
  work: (signal: AbortSignal) => Promise<T>,
  { signal, late = 'no answer in time' }: DeadlineOptions = {},
): Promise<T> {
  signal?.throwIfAborted();
  const control = new AbortController();
  const follow = (): void => control.abort(signal?.reason);
  const timer = setTimeout(() => control.abort(new DeadlineError(late)), Math.max(0, ms));
  signal?.addEventListener('abort', follow);
  try {
    return await unlessAborted(work(control.signal), control.signal);
  } catch (error) {
    control.abort(error);
    throw error;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', follow);
  }
}

/** `withDeadline`, for work that has begun and takes no signal. */
export function within<T>(ms: number, work: Promise<T>, late?: string): Promise<T> {
  return withDeadline(ms, () => work, { late });
}

/** Stops waiting when the signal fires. The work itself goes on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/** The pause after so many failures in a row: `firstMs` after one, and then twice as long each time. */
export function backOff(failures: number, firstMs: number, maxMs = Number.POSITIVE_INFINITY): number {
  return Math.min(firstMs * 2 ** Math.max(failures - 1, 0), maxMs);
}

/**
 * Runs `task` after each pause, until the signal fires. Runs never overlap. A task reports its own failures, and one
 * that rejects is still run again.
 */
export function every(pauseMs: () => number, task: () => Promise<unknown>, signal: AbortSignal): void {
  let timer: ReturnType<typeof setTimeout> | undefined;
  function next(): void {
    if (!signal.aborted) timer = setTimeout(() => task().then(next, next), pauseMs());
  }
  signal.addEventListener('abort', () => clearTimeout(timer));
  next();
}
