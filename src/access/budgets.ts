/**
 * Budgets of tokens. A request is admitted while any of the budget is left, and holds the most that it can cost until it
 * ends. So only the last one admitted can overspend.
 */
import { storeKey } from './caller.ts';

const MAX_WINDOWS = 500_000;
const SWEEP_MS = 10_000;

/** When a window that opens now ends. */
export const WINDOW_END = {
  minute: (now: number): number => now + 60_000,
  day: (now: number): number => now + 86_400_000,
  month: (now: number): number => Date.UTC(new Date(now).getUTCFullYear(), new Date(now).getUTCMonth() + 1),
};

export type Period = keyof typeof WINDOW_END;
export type Budget = Partial<Record<Period, number>>;
const PERIODS = Object.keys(WINDOW_END) as Period[];

/** One caller's minute, day or month. */
export interface Window {
  readonly key: string;
  readonly period: Period;
  endsAt: number;
  spent: number;
  /** By this gate's open requests. */
  held: number;
}

/** How the window with the least left stood before a request. */
export interface Standing {
  limit: number;
  remaining: number;
  resetMs: number;
  /** The window that is spent, or `held` if open requests may yet give enough back. */
  refused?: Period | 'held';
}

export interface Reservation {
  standing: Standing;
  /** Where the tokens are held. A refused request holds none. */
  windows: Window[];
  tokens: number;
}

/** Where budgets are kept beyond this process. */
export interface BudgetStore {
  /** Tells other gates what is held, brings the windows up to date, and resolves to what those gates hold in each. */
  hold?(windows: Window[]): Promise<number[]>;
  /** Keeps what has just been added to a window's `spent`, and what it holds now. Never rejects. */
  spend(window: Window, tokens: number): Promise<unknown> | undefined;
}

interface Reading {
  window: Window;
  limit: number;
  held: number;
}

function standingOf(readings: Reading[]): Standing {
  const left = ({ window, limit, held }: Reading): number => limit - window.spent - held;
  const spent = readings.filter(({ window, limit }) => window.spent >= limit);
  // Of several that are spent, the caller must wait for the last to end.
  const last = spent.sort((a, b) => b.window.endsAt - a.window.endsAt)[0];
  const shown = last ?? readings.reduce((a, b) => (left(b) < left(a) ? b : a));
  return {
    limit: shown.limit,
    remaining: Math.max(0, left(shown)),
    resetMs: Math.max(0, shown.window.endsAt - Date.now()),
    refused: last?.window.period ?? (left(shown) > 0 ? undefined : 'held'),
  };
}

/** The windows in memory decide, so an outage of the store leaves in force what this gate knows. */
export class Budgets {
  readonly #windows = new Map<string, Window>();
  readonly #store: BudgetStore;
  #sweptAt = 0;

  constructor(store: BudgetStore) {
    this.#store = store;
  }

  /** Those that have not ended. */
  windows(): Window[] {
    this.#sweptAt = Date.now();
    for (const [key, { endsAt }] of this.#windows) if (endsAt <= this.#sweptAt) this.#windows.delete(key);
    return [...this.#windows.values()];
  }

  /** The window that is open under `key`. If there is none, it opens one that ends at `endsAt`. */
  window(key: string, period: Period, endsAt: number = WINDOW_END[period](Date.now())): Window {
    const found = this.#windows.get(key);
    if (found && found.endsAt > Date.now()) return found;
    const window = { key, period, endsAt, spent: 0, held: 0 };
    this.#windows.set(key, window);
    return window;
  }

  async reserve(holder: string, budget: Budget, tokens: number): Promise<Reservation> {
    if (Date.now() - this.#sweptAt > SWEEP_MS) this.windows();
    const readings = PERIODS.flatMap((period): Reading[] => {
      const limit = budget[period];
      if (limit === undefined) return [];
      // Redis counts a key's life in whole seconds, which would carry one month's tokens into the next.
      const key = storeKey(holder, period === 'month' ? new Date().toISOString().slice(0, 7) : period);
      if (this.#windows.size >= MAX_WINDOWS && !this.#windows.has(key)) {
        throw new Error(`callers have ${MAX_WINDOWS} budgets running, which is the most that a gate keeps`);
      }
      const window = this.window(key, period);
      return [{ window, limit, held: window.held }];
    });
    const own = standingOf(readings);
    if (own.refused) return { standing: own, windows: [], tokens };
    const windows = readings.map(({ window }) => window);
    for (const window of windows) window.held += tokens;
    if (!this.#store.hold) return { standing: own, windows, tokens };

    const elsewhere = await this.#store.hold(windows);
    // Requests that were ahead of this one may have ended meanwhile.
    for (const [at, one] of readings.entries())
      one.held = Math.min(one.held, one.window.held - tokens) + (elsewhere[at] ?? 0);
    const standing = standingOf(readings);
    if (!standing.refused) return { standing, windows, tokens };
    await this.settle({ windows, tokens }, 0);
    return { standing, windows: [], tokens };
  }

  /** A request counts in the window that admitted it. Only what it used beyond its hold can fall into a later one. */
  settle({ windows, tokens }: Omit<Reservation, 'standing'>, used: number): Promise<unknown> | undefined {
    const steps = windows.flatMap((window) => {
      window.held -= tokens;
      if (window.endsAt > Date.now()) return this.charge(window, used) ?? [];
      const isCarried = used > tokens && window.period !== 'month';
      return (isCarried ? this.charge(this.window(window.key, window.period), used - tokens) : undefined) ?? [];
    });
    return steps.length > 0 ? Promise.all(steps) : undefined;
  }

  charge(window: Window, tokens: number): Promise<unknown> | undefined {
    window.spent += tokens;
    return this.#store.spend(window, tokens);
  }
}
