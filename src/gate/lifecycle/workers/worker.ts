/** A worker process: a front whose core is in the primary. Keys reach it over the IPC socket alone. */
import { CredentialHistory } from '../../../access/history.ts';
import type { Log } from '../../../util/log.ts';
import type { CoreServices, Fronts, State } from '../../core/state.ts';
import type { Verdict } from '../../core/usage/ledger.ts';
import { openFront } from '../front.ts';
import { type Port, RpcChannel } from './channel.ts';
import { restoreRepeats } from './gpu-evidence.ts';
import type { PrimaryMethods, WorkerMethods } from './protocol.ts';

let opening: Promise<Fronts>;
let state: State;
/** The accounts that must outlast the gate or give a receipt its counts, and so wait for the primary. */
const kept = new Set<string>();
const history: CredentialHistory = new CredentialHistory((attempt) => primary.notify('announce', attempt));

const primary: RpcChannel<PrimaryMethods, WorkerMethods> = new RpcChannel<PrimaryMethods, WorkerMethods>(
  process as Port,
  {
    async open({ state: first, ports, accepted }) {
      for (const fingerprint of accepted) history.learn({ fingerprint });
      state = first;
      opening = openFront(state, core, log, ports, history);
      return (await opening).ports;
    },
    learn: (attempt) => history.learn(attempt),
    stage: async (config) => (await opening).stage(config),
    async update(changes) {
      const front = await opening;
      state = { ...state, ...changes };
      return front.update(state);
    },
    makeRoom: async (index) => (await opening).makeRoom(index),
    metrics: async () => (await opening).metrics(),
    close: async (deadlineMs) => (await opening).close(deadlineMs),
  },
);

const restore = restoreRepeats();
const core: CoreServices = {
  limiter: { admit: (id, quota) => primary.call('admit', [id, quota]), release: (id) => primary.notify('release', id) },
  accounts: {
    open(opening) {
      if (opening.hasReceipt) kept.add(opening.id);
      if (!opening.claim && !state.config.usage.url) return void primary.notify('openAccount', opening);
      kept.add(opening.id);
      return primary.call('openAccount', opening) as Promise<Verdict>;
    },
    note: (progress) => primary.notify('noteAccount', progress),
    close(closing) {
      if (!kept.delete(closing.id)) return void primary.notify('closeAccount', closing);
      // Without an answer the primary is gone, and this process ends before the reply does.
      return new Promise((resolve) => primary.call('closeAccount', closing).then(resolve, () => {}));
    },
  },
  document: (request, signal) => primary.call('document', request, signal).then(restore),
  challenge: (name) => primary.call('challenge', name),
  novelty: (stamp) => primary.call('novelty', stamp),
  findServer: (question) => primary.call('findServer', question),
  probe: (index) => primary.call('probe', index),
  noteResponse: (place) => primary.notify('noteResponse', place),
  responseHolder: (id) => primary.call('responseHolder', id),
};

const writer =
  (level: keyof Log): Log['info'] =>
  (fields, message) =>
    primary.notify('log', [level, fields, message]);
const log: Log = { debug: writer('debug'), info: writer('info'), warn: writer('warn'), error: writer('error') };

// A terminal or a service manager signals every process; the primary decides what follows.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});
process.on('disconnect', () => process.exit());
primary.notify('hello', null);
