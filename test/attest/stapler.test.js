import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { createStapler } from '../../src/attest/stapler.ts';
import { silentLog } from '../../src/util/log.ts';

const HOUR = 3600_000;

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

it('refreshes on schedule, and asks for newer evidence only seldom and only in doubt', async () => {
  const staple = vi.fn(async (certs) => ({ certs }));
  const stapler = createStapler({ staple }, HOUR, silentLog);
  await stapler.start(['first host']);
  stapler.saw(['second host'], true);
  await vi.advanceTimersByTimeAsync(60_000);
  stapler.saw(['second host'], false);
  expect(staple).toHaveBeenCalledOnce();
  for (let i = 0; i < 9; i++) stapler.saw(['second host'], true);
  await vi.advanceTimersByTimeAsync(HOUR - 60_000);
  expect(staple.mock.calls.map(([, { refresh }]) => refresh)).toEqual([false, false, true]);
  expect(stapler.current()).toEqual({ certs: ['second host'] });
  stapler.close();
  expect(vi.getTimerCount()).toBe(0);
});

it('backs off during an outage', async () => {
  const origin = Date.now();
  const seconds = [];
  const staple = async () => Promise.reject(seconds.push((Date.now() - origin) / 1000));
  await createStapler({ staple }, 12 * HOUR, silentLog).start([]);
  await vi.advanceTimersByTimeAsync(HOUR);
  expect(seconds).toEqual([0, 15, 45, 105, 225, 465, 945, 1905, 2865]);
});
