/** Asks each upstream's `health-path`, for `/readyz` and for the choice among replicas. */
import { setMaxListeners } from 'node:events';
import { upstreamsOf } from '../../config/inference.ts';
import type { Config, UpstreamConfig } from '../../config/schema.ts';
import { every } from '../../util/deadline.ts';
import { codeOf, messageOf } from '../../util/errors.ts';
import type { Log } from '../../util/log.ts';
import { askUpstream } from '../upstream/ask.ts';
import type { ProbeUpstream } from './crowding.ts';

const INTERVAL_MS = 1000;
const SLOW_MS = 2000;
/** One lost answer must not take a working upstream out of service. */
const FAILURES = 2;

export interface UpstreamHealth {
  /** The places in the list of those that fail. One is down until it first answers. */
  down(): number[];
  /** Resolves once each has been asked. */
  asked: Promise<unknown>;
  close(): void;
}

/** `current` gives the config in force, since a reload can change the headers. */
export function watchUpstreams(
  current: () => Config,
  changed: () => void,
  probe: ProbeUpstream,
  log: Log,
): UpstreamHealth {
  const stopping = new AbortController();
  const { signal } = stopping;
  setMaxListeners(0, signal);
  const failures: number[] = upstreamsOf(current()).map((upstream) => (upstream['health-path'] ? FAILURES : 0));
  const down = (): number[] => failures.flatMap((count, index) => (count >= FAILURES ? [index] : []));

  async function check(index: number, first: boolean): Promise<void> {
    const upstream = upstreamsOf(current())[index] as UpstreamConfig;
    // The check may be waiting for a thread that the gate's own idle connections hold.
    const slow = setTimeout(probe, SLOW_MS, index);
    const error = await askUpstream(upstream, String(upstream['health-path']), { signal }).then(
      ({ status }) => (status < 300 ? undefined : `status ${status}`),
      (thrown) => codeOf(thrown) ?? messageOf(thrown),
    );
    clearTimeout(slow);
    signal.throwIfAborted();
    const before = failures[index] as number;
    failures[index] = error ? before + 1 : 0;
    const which = current().upstreams ? { upstream: index } : {};
    if (!error && before >= FAILURES) log.info(which, 'the upstream is healthy');
    else if (error && (first || before + 1 === FAILURES)) log.warn({ ...which, error }, 'the upstream is not healthy');
    else return;
    changed();
  }

  const start = async (index: number): Promise<void> => {
    await check(index, true);
    every(
      () => INTERVAL_MS,
      () => check(index, false),
      signal,
    );
  };
  return { down, asked: Promise.allSettled(down().map(start)), close: () => stopping.abort() };
}
