import fc from 'fast-check';
import { afterEach, expect, it, vi } from 'vitest';
import { createReplayGuard } from '../../src/gate/core/replays.ts';
import { seeded } from '../support/property.js';

const NOW = 1_800_000_000;
const setClock = (second) => vi.setSystemTime(second * 1000);

afterEach(() => vi.useRealTimers());

it('takes dates from five minutes ago to one minute ahead, each request once', () => {
  setClock(NOW);
  const guard = createReplayGuard();
  const judge = (offset) => guard({ id: 'a', second: NOW + offset });
  expect([-300, 0, 5].map(judge)).toEqual(['new', 'new', 'new']);
  expect([-300, 0, 5].map(judge)).toEqual(['repeated', 'repeated', 'repeated']);
  expect([-301, 6, Number.NaN].map(judge)).toEqual(['out-of-date', 'out-of-date', 'out-of-date']);
});

it('gives up its oldest second when it is full, and goes on taking later ones', () => {
  setClock(NOW);
  const guard = createReplayGuard(2);
  const judge = ([id, age]) => guard({ id, second: NOW - age });
  const stamps = Object.entries({ a: 9, b: 8, c: 7 });
  expect(stamps.map(judge)).toEqual(['new', 'new', 'new']);
  expect([...stamps, ['d', 0]].map(judge)).toEqual(['out-of-date', 'repeated', 'repeated', 'new']);
});

it('never takes a request twice, however full it is and wherever the clock is set', () => {
  const offset = fc.integer({ min: -3, max: 3 }).map((step) => step * 120);
  const steps = fc.array(fc.record({ clock: offset, date: offset, id: fc.constantFrom('a', 'b') }), { size: 'large' });
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 8 }), steps, (capacity, requests) => {
      const guard = createReplayGuard(capacity);
      const taken = requests.flatMap(({ clock, date, id }) => {
        setClock(NOW + clock);
        return guard({ id, second: NOW + date }) === 'new' ? [`${id} ${date}`] : [];
      });
      expect(taken).toEqual([...new Set(taken)]);
    }),
    seeded(),
  );
});
