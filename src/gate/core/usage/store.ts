/** What the ledger keeps beyond its process, in a folder or in Redis. */
import type { Budgets, Period } from '../../../access/budgets.ts';
import type { UsageRecord } from '../../../protocol/usage.ts';
import { isObject } from '../../../util/object.ts';

export type WindowName = [key: string, period: Period, endsAt: number];

export interface Entry {
  id: string;
  /** Present with `usage.url`. */
  record?: UsageRecord;
  /** Present while the request runs: what its budget is to be charged if the gate dies now. */
  open?: { tokens: number; windows: WindowName[] };
}

export interface Store {
  readonly budgets: Budgets;
  /** Whether all that was put has been kept. A store that is behind catches up by itself. */
  readonly isCurrent: boolean;
  /** Whether some tokens that were charged to a budget have not been kept. */
  readonly lacksSpending: boolean;
  /** Adds or replaces an entry. One that is not open and has no record is removed. No method rejects. */
  put(entry: Entry): Promise<unknown> | undefined;
  /** Does the store's housekeeping, and gives `adopt` each entry that an earlier gate has left. One call at a time. */
  tend(adopt?: (entry: Entry) => unknown): Promise<void>;
  close(): Promise<void>;
}

export function apply(entries: Map<string, Entry>, entry: Entry): void {
  if (entry.open || entry.record) entries.set(entry.id, entry);
  else entries.delete(entry.id);
}

export const isCount = (value: unknown): value is number => typeof value === 'number' && value >= 0;

export function isWindowName(value: unknown): value is WindowName {
  const [key, period, endsAt] = Array.isArray(value) ? value : [];
  return typeof key === 'string' && ['minute', 'day', 'month'].includes(period) && isCount(endsAt);
}

export function isEntry(value: unknown): value is Entry {
  if (!isObject(value) || typeof value.id !== 'string') return false;
  const { id, record, open } = value;
  if (record !== undefined && !(isObject(record) && record.id === id)) return false;
  if (open === undefined) return true;
  return isObject(open) && isCount(open.tokens) && Array.isArray(open.windows) && open.windows.every(isWindowName);
}
