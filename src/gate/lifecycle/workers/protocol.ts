import type { Attempt } from '../../../access/history.ts';
import type { Admission, Quota } from '../../../access/limiter.ts';
import type { Config } from '../../../config/schema.ts';
import type { Log } from '../../../util/log.ts';
import type { CoreServices, Ports, State, UpstreamServices } from '../../core/state.ts';
import type { Accounts } from '../../core/usage/ledger.ts';
import type { Snapshot } from '../../metrics/metric.ts';

export interface PrimaryMethods extends Pick<CoreServices, 'document' | 'challenge' | 'novelty'>, UpstreamServices {
  /** A worker's first call: it is loaded, and ready to be opened. */
  hello(nothing: null): void;
  admit(request: [id: string, quota: Quota]): Promise<Admission>;
  release(id: string): void;
  openAccount: Accounts['open'];
  noteAccount: Accounts['note'];
  closeAccount: Accounts['close'];
  /** Passed on to the other workers. */
  announce(attempt: Attempt): void;
  log(line: [level: keyof Log, fields: Record<string, unknown>, message: string]): void;
}

export interface WorkerMethods {
  open(request: { state: State; ports?: Ports; accepted: string[] }): Promise<Ports>;
  learn(attempt: Attempt): void;
  stage(config: Config | null): Promise<void>;
  /** Only the members that have changed: the config alone can be megabytes. */
  update(changes: Partial<State>): Promise<void>;
  makeRoom(index: number): void;
  metrics(nothing: null): Promise<Snapshot[][]>;
  close(deadlineMs: number): Promise<void>;
}
