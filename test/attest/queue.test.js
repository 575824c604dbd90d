import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { createQueue } from '../../src/attest/queue.ts';
import { DeviceBusyError } from '../../src/attest/types.ts';

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

function setUp(options) {
  const outcomes = [];
  const starts = [];
  const origin = performance.now();
  const onOutcome = (error) => outcomes.push(error?.message);
  const queue = createQueue({ reportsPerSecond: 1000, timeoutMs: 5000, maxQueue: 10, onOutcome, ...options });
  /** Resolves to `done`, or to the reason for the refusal. */
  function ask(takesMs, signal) {
    const task = () => {
      starts.push(performance.now() - origin);
      return new Promise((resolve) => setTimeout(resolve, takesMs, 'done'));
    };
    return queue.run(task, signal).catch((error) => error);
  }
  return { queue, ask, starts, outcomes };
}

it('runs one task at a time, in order', async () => {
  const { ask, starts } = setUp();
  const all = Promise.all([ask(300), ask(100), ask(200)]);
  await vi.runAllTimersAsync();
  expect(await all).toEqual(['done', 'done', 'done']);
  expect(starts).toEqual([0, 300, 400]);
});

it('keeps to the ceiling, and saves up no burst while idle', async () => {
  const { ask, starts } = setUp({ reportsPerSecond: 4 });
  await vi.advanceTimersByTimeAsync(10_000);
  for (let i = 0; i < 4; i++) ask(1);
  await vi.runAllTimersAsync();
  expect(starts).toEqual([10_000, 10_250, 10_500, 10_750]);
});

it('lets the next task follow an unpaced one at once, and only at the start', async () => {
  const { ask, starts } = setUp({ reportsPerSecond: 4, unpaced: 1 });
  for (let i = 0; i < 4; i++) ask(1);
  await vi.runAllTimersAsync();
  expect(starts).toEqual([0, 1, 251, 501]);
});

it('refuses beyond its bound, and a caller who leaves frees a place', async () => {
  const { ask, starts, outcomes } = setUp({ maxQueue: 1 });
  const leaver = new AbortController();
  const [, left] = [ask(100), ask(100, leaver.signal)];
  expect(await ask(100)).toBeInstanceOf(DeviceBusyError);
  leaver.abort('gone');
  const next = ask(100);
  await vi.runAllTimersAsync();
  expect([await left, await next]).toEqual(['gone', 'done']);
  expect(starts).toEqual([0, 100]);
  expect(outcomes).toEqual([undefined, undefined]);
});

it('lets a caller leave during its turn without letting the next one overlap', async () => {
  const { ask, starts } = setUp();
  const leaver = new AbortController();
  const [left] = [ask(100, leaver.signal), ask(100)];
  await vi.advanceTimersByTimeAsync(10);
  leaver.abort('gone');
  expect(await left).toBe('gone');
  expect(await ask(1, leaver.signal)).toBe('gone');
  await vi.runAllTimersAsync();
  expect(starts).toEqual([0, 100]);
});

it('fails a task at its deadline, and sends nothing more to a device that is stuck', async () => {
  const { ask, starts, outcomes } = setUp({ timeoutMs: 1000 });
  const [stuck, behind] = [ask(5000), ask(1)];
  await vi.advanceTimersByTimeAsync(4500);
  expect((await stuck).message).toMatch(/no answer in 1000 ms/);
  expect(await behind).toBeInstanceOf(DeviceBusyError);
  const later = ask(1);
  await vi.runAllTimersAsync();
  expect(await later).toBe('done');
  expect(starts).toEqual([0, 5000]);
  expect(outcomes).toEqual([expect.stringMatching(/no answer/), undefined]);
});

it('finishes the running task on closing, refuses the rest and leaves no timer', async () => {
  const { queue, ask } = setUp();
  const [running, waiting] = [ask(100), ask(100)];
  const closed = queue.close();
  await vi.advanceTimersByTimeAsync(100);
  await closed;
  expect(await running).toBe('done');
  expect([(await waiting).message, (await ask(1)).message]).toEqual(Array(2).fill('the attestation device is closed'));
  expect(vi.getTimerCount()).toBe(0);
});
