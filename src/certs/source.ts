/** Where a listener's identity comes from, and how it is kept current. */

import { setTimeout as sleep } from 'node:timers/promises';
import { mayPass, pathOf } from '../disk/read.ts';
import { watchFiles } from '../disk/watch.ts';
import { backOff } from '../util/deadline.ts';
import { messageOf } from '../util/errors.ts';
import type { Log } from '../util/log.ts';
import { type IdentityFiles, readIdentity } from './files.ts';
import type { Identity } from './identity.ts';
import { selfSigned } from './self-signed.ts';

const MAX_RETRY_MS = 3600_000;
const MAX_RETRY_AFTER_MS = 7 * 24 * 3600_000;
const ADOPT_RETRY_MS = 2000;

/** Attests an identity and starts to serve it. It may fail, and the identity is then offered again. */
export type Adopt = (identity: Identity) => Promise<void>;

export interface IdentitySource {
  /** What can be served at once. ACME has nothing on its first start. */
  initial: Identity | undefined;
  /** Offers each later identity to `adopt`, until `signal` aborts. */
  follow(adopt: Adopt, signal: AbortSignal): void;
}

/** Resolves when it is time to replace an identity. */
export type UntilDue = (identity: Identity, signal: AbortSignal) => Promise<void>;

/** A failure whose cause has said how long to stay away. */
export class RetryLaterError extends Error {
  readonly waitMs: number;

  constructor(message: string, waitMs = 0) {
    super(message);
    this.waitMs = waitMs;
  }
}

/** Two thirds into the lifetime, give or take a thirtieth, so that a fleet does not renew at once. */
export function renewalTime(
  { notBefore, notAfter }: Pick<Identity, 'notBefore' | 'notAfter'>,
  random = Math.random(),
): number {
  return notBefore + (notAfter - notBefore) * (2 / 3 + (random - 0.5) / 15);
}

/** In steps, since timers overflow at 24 days and stand still while a VM is paused. */
export async function sleepUntil(time: number, signal: AbortSignal): Promise<void> {
  while (Date.now() < time) await sleep(Math.min(time - Date.now(), 60_000), undefined, { signal });
}

/** Repeats `task` until it succeeds, doubling the wait from `retryMs` up to `maxMs`. */
async function persist<T>(
  task: () => Promise<T>,
  retryMs: number,
  maxMs: number,
  signal: AbortSignal,
  log: Log,
): Promise<T> {
  for (let failures = 1; ; failures++) {
    const delay = backOff(failures, retryMs, maxMs);
    try {
      return await task();
    } catch (error) {
      signal.throwIfAborted();
      const asked = error instanceof RetryLaterError ? Math.min(error.waitMs, MAX_RETRY_AFTER_MS) : 0;
      const wait = Math.round(Math.max(asked, delay * (1 + Math.random() / 4)));
      log.error({ error: messageOf(error), retry_in_ms: wait }, 'cannot put a new certificate in service');
      await sleepUntil(Date.now() + wait, signal);
    }
  }
}

/** A source that calls `obtain` whenever a certificate is due. Failures back off and never end it. */
export function renewing(
  initial: Identity | undefined,
  obtain: (signal: AbortSignal, previous?: Identity) => Promise<Identity>,
  retryMs: number,
  log: Log,
  untilDue: UntilDue = (identity, signal) => sleepUntil(renewalTime(identity), signal),
): IdentitySource {
  async function renew(adopt: Adopt, signal: AbortSignal): Promise<never> {
    for (let current = initial, earliest = 0; ; ) {
      if (current) await untilDue(current, signal);
      await sleepUntil(earliest, signal);
      const next = await persist(() => obtain(signal, current), retryMs, Math.max(retryMs, MAX_RETRY_MS), signal, log);
      [current, earliest] = [next, Date.now() + retryMs];
      // A failing device must not cost another certificate, so the same one is offered until it expires.
      await persist(async () => Date.now() < next.notAfter && adopt(next), ADOPT_RETRY_MS, ADOPT_RETRY_MS, signal, log);
    }
  }
  return { initial, follow: (adopt, signal) => void renew(adopt, signal).catch(() => {}) };
}

export async function selfSignedSource(lifetimeMs: number, log: Log): Promise<IdentitySource> {
  const make = (): Promise<Identity> => selfSigned(['localhost', '127.0.0.1', '::1'], lifetimeMs);
  return renewing(await make(), make, 1000, log);
}

/** A broken replacement is reported, and the old identity stays in service. */
export async function fileSource(files: IdentityFiles, log: Log): Promise<IdentitySource> {
  let current = await readIdentity(files);

  async function reload(adopt: Adopt): Promise<void> {
    const next = await readIdentity(files).catch((error) => {
      if (mayPass(error)) throw error;
      log.error(
        { error: messageOf(error) },
        'the changed certificate files are unusable; the old ones stay in service',
      );
    });
    if (!next || (next.cert === current.cert && next.ca === current.ca)) return;
    await adopt(next);
    current = next;
  }

  function follow(adopt: Adopt, signal: AbortSignal): void {
    let turn = Promise.resolve();
    const changed = (): void => {
      turn = turn.then(() => persist(() => reload(adopt), ADOPT_RETRY_MS, ADOPT_RETRY_MS, signal, log)).catch(() => {});
    };
    const stopWatching = watchFiles([files.cert, files.key, ...(files.ca ? [pathOf(files.ca)] : [])], changed);
    signal.addEventListener('abort', stopWatching);
    // They may have changed while the gate was starting.
    changed();
  }
  return { initial: current, follow };
}
