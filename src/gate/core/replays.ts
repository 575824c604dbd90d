/** Lets each sealed request run once, although a relay can copy it (RFC 9458, section 6.5). */

const MAX_AGE_SECONDS = 300;
/** Clients go by the gate's own clock. A flood that is dated ahead would push honest requests out of memory first. */
const MAX_LEAD_SECONDS = 5;
const CAPACITY = 250_000;

/** `id` is the request's encapsulated key, and `second` is its sealed date, in seconds since 1970. */
export interface SealedStamp {
  id: string;
  second: number;
}

/** `out-of-date` means that the request is too old or too new for the gate to know whether it has seen it. */
export type Novelty = 'new' | 'repeated' | 'out-of-date';

/**
 * No date is accepted once a request of that date has been forgotten. So neither a flood of requests nor the host,
 * which sets the clock, can make a copy pass for new.
 */
export function createReplayGuard(capacity = CAPACITY): (stamp: SealedStamp) => Novelty {
  const seen = new Map<number, Set<string>>();
  let size = 0;
  let forgotten = 0;

  function forget(second: number): void {
    size -= seen.get(second)?.size ?? 0;
    seen.delete(second);
    forgotten = Math.max(forgotten, second);
  }

  return ({ id, second }) => {
    const now = Date.now() / 1000;
    const oldest = now - MAX_AGE_SECONDS;
    if (!(second > forgotten && second >= oldest && second <= now + MAX_LEAD_SECONDS)) return 'out-of-date';
    let ids = seen.get(second);
    if (ids?.has(id)) return 'repeated';
    if (!ids) {
      for (const earlier of seen.keys()) if (earlier < oldest) forget(earlier);
      ids = new Set();
      seen.set(second, ids);
    }
    ids.add(id);
    if (++size > capacity) forget(Math.min(...seen.keys()));
    return 'new';
  };
}
