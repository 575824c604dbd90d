/** Keeps the collateral for this machine's evidence fresh, away from the request path. */
import type { CollateralSource } from '../collateral/index.ts';
import { backOff } from '../util/deadline.ts';
import { messageOf } from '../util/errors.ts';
import type { Log } from '../util/log.ts';
import type { EvidenceEntry, StapledCollateral } from '../verify/types.ts';

export interface Stapler {
  /** The same object until a refresh replaces it. */
  current(): StapledCollateral;
  /** Fetches for this evidence now, and then on schedule. Resolves when the attempt ends, however it went. */
  start(evidence: EvidenceEntry[]): Promise<void>;
  /** Newer evidence. If its check had doubts, the collateral may no longer fit, as after a migration. */
  saw(evidence: EvidenceEntry[], doubts: boolean): void;
  close(): void;
}

/** The first wait after a failure, and the least time between attempts. AMD answers about once in ten seconds. */
const RETRY_MS = 15_000;

export function createStapler(source: Pick<CollateralSource, 'staple'>, refreshMs: number, log: Log): Stapler {
  let collateral: StapledCollateral = {};
  let latest: EvidenceEntry[] = [];
  let timer: NodeJS.Timeout | undefined;
  let lastAttempt = 0;
  let due = performance.now() + refreshMs;
  let failures = 0;
  let fetching = false;
  let closed = false;

  const pauseMs = (): number => backOff(failures, RETRY_MS, 64 * RETRY_MS);

  async function attempt(refresh: boolean): Promise<void> {
    clearTimeout(timer);
    fetching = true;
    try {
      collateral = await source.staple(latest, { refresh });
      failures = 0;
    } catch (error) {
      failures++;
      log.warn(
        { error: messageOf(error) },
        'cannot refresh the stapled collateral; clients may have to fetch their own',
      );
    }
    fetching = false;
    lastAttempt = performance.now();
    if (failures > 0) due = lastAttempt + Math.min(refreshMs, pauseMs());
    else if (refresh) due = lastAttempt + refreshMs;
    // Longer waits overflow Node's timers.
    if (!closed) timer = setTimeout(attempt, Math.min(due - lastAttempt, 2 ** 31 - 1), true).unref();
  }

  return {
    current: () => collateral,
    start(evidence) {
      latest = evidence;
      return attempt(false);
    },
    saw(evidence, doubts) {
      latest = evidence;
      if (doubts && !closed && !fetching && performance.now() - lastAttempt >= pauseMs()) void attempt(false);
    },
    close() {
      closed = true;
      clearTimeout(timer);
    },
  };
}
