/** The one line in front of the device. Flooding a TEE can disable it until reboot. */
import { within } from '../util/deadline.ts';
import { DeviceBusyError } from './types.ts';

export interface QueueOptions {
  reportsPerSecond: number;
  /** The longest wait in line, and then the longest wait for the device. */
  timeoutMs: number;
  /** How many may wait, besides the one being served. */
  maxQueue: number;
  /** How many of the first tasks may be followed at once by the next. */
  unpaced?: number;
  /** Told of each task's end, even when its caller has left: why it failed, or `undefined`. */
  onOutcome?(error: unknown): void;
}

/** Hardware makes a few reports a second, and the kernel waits up to 30 s for a TDX quote. */
export const DEFAULT_LIMITS = { reportsPerSecond: 5, timeoutMs: 35_000, maxQueue: 128 };

/** For a `fragile` device: the pace of Google's go-sev-guest. */
export const FRAGILE_LIMITS = { ...DEFAULT_LIMITS, reportsPerSecond: 0.5 };

export interface Queue {
  run<T>(task: () => Promise<T>, signal?: AbortSignal): Promise<T>;
  /** Refuses all who wait, and resolves when the device is idle or past its deadline. */
  close(): Promise<void>;
}

interface Place {
  start(): Promise<void>;
  refuse(reason: unknown): void;
}

export function createQueue({ reportsPerSecond, timeoutMs, maxQueue, unpaced = 0, onOutcome }: QueueOptions): Queue {
  const waiting = new Set<Place>();
  let busy = false;
  let closed: Error | undefined;
  let started = 0;
  let nextStart = 0;
  let pause: NodeJS.Timeout | undefined;
  let answered: Promise<unknown> = Promise.resolve();

  function advance(): void {
    const [place] = waiting;
    clearTimeout(pause);
    if (busy || !place) return;
    const now = performance.now();
    if (now < nextStart) {
      pause = setTimeout(advance, Math.ceil(nextStart - now));
      return;
    }
    if (++started > unpaced) nextStart = now + 1000 / reportsPerSecond;
    busy = true;
    // A call into a driver cannot be cancelled, so the next waits for it even after its deadline.
    void place.start().then(() => {
      busy = false;
      advance();
    });
  }

  async function outcomeOf<T>(work: Promise<T>): Promise<T> {
    try {
      const value = await within(timeoutMs, work, `the device gave no answer in ${timeoutMs} ms`);
      onOutcome?.(undefined);
      return value;
    } catch (error) {
      onOutcome?.(error);
      throw error;
    }
  }

  function run<T>(task: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      if (closed) throw closed;
      if (waiting.size >= maxQueue && (busy || waiting.size > 0)) {
        throw new DeviceBusyError(`${waiting.size} requests are already waiting for the attestation device`);
      }
      const abort = (): void => place.refuse(signal?.reason);
      const late = (): void => place.refuse(new DeviceBusyError(`waited ${timeoutMs} ms for the attestation device`));
      const patience = setTimeout(late, timeoutMs);
      const leaveLine = (): void => {
        clearTimeout(patience);
        waiting.delete(place);
      };
      const place: Place = {
        refuse(reason) {
          leaveLine();
          signal?.removeEventListener('abort', abort);
          reject(reason);
          advance();
        },
        async start() {
          leaveLine();
          const work = Promise.resolve().then(task);
          answered = outcomeOf(work)
            .then(resolve, reject)
            .finally(() => signal?.removeEventListener('abort', abort));
          await Promise.allSettled([work, answered]);
        },
      };
      signal?.addEventListener('abort', abort);
      waiting.add(place);
      advance();
    });
  }

  async function close(): Promise<void> {
    closed = new Error('the attestation device is closed');
    const places = [...waiting];
    waiting.clear();
    for (const place of places) place.refuse(closed);
    await answered;
  }

  return { run, close };
}
