/**
 * A server with a thread for each connection, such as llama-server, takes no new one while idle ones hold its threads.
 * Any worker may hold those, so it is the core that finds this out, and tells them all.
 */
import { upstreamsOf } from '../../config/inference.ts';
import type { Config, UpstreamConfig } from '../../config/schema.ts';
import { DeadlineError } from '../../util/deadline.ts';
import type { Log } from '../../util/log.ts';
import { askUpstream } from '../upstream/ask.ts';

/** Every server lists its models, or refuses to, without waiting for a model. */
const QUICK_PATH = '/v1/models';
const QUICK_MS = 250;
const LOG_PAUSE_MS = 60_000;

/** Calls `makeRoom` for as long as a new connection to that upstream gets no answer, and resolves to whether it got one. */
export type ProbeUpstream = (index: number) => Promise<boolean>;

export function createProbe(
  current: () => Config,
  makeRoom: (index: number) => void,
  signal: AbortSignal,
  log: Log,
): ProbeUpstream {
  const quietUntil: number[] = [];

  function relieve(index: number): void {
    makeRoom(index);
    if (performance.now() < (quietUntil[index] ?? 0)) return;
    quietUntil[index] = performance.now() + LOG_PAUSE_MS;
    const which = current().upstreams ? { upstream: index } : {};
    log.warn(which, 'the upstream takes no new connection, so idle ones are closed; it may need more HTTP threads');
  }

  return (index) => {
    const timer = setInterval(relieve, QUICK_MS, index);
    return askUpstream(upstreamsOf(current())[index] as UpstreamConfig, QUICK_PATH, { signal })
      .then(
        () => true,
        (error) => !(error instanceof DeadlineError),
      )
      .finally(() => clearInterval(timer));
  };
}
