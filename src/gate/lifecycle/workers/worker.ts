/** A worker process: a front whose core is in the primary. Keys reach it over the IPC socket alone. */
import type { Standing } from '../../../access/budgets.ts';
import { CredentialHistory } from '../../../access/history.ts';
import type { Log } from '../../../util/log.ts';
import type { CoreServices, Fronts } from '../../core/state.ts';
import { tuneForServing } from '../engine.ts';
import { openFront } from '../front.ts';
import { type Port, RpcChannel } from './channel.ts';
import { restoreRepeats } from './gpu-evidence.ts';
import type { PrimaryMethods, WorkerMethods } from './protocol.ts';

let opening: Promise<Fronts>;
const history: CredentialHistory = new CredentialHistory((attempt) => primary.notify('announce', attempt));

const primary: RpcChannel<PrimaryMethods, WorkerMethods> = new RpcChannel<PrimaryMethods, WorkerMethods>(
  process as Port,
  {
    async open({ state, ports, accepted }) {
      for (const fingerprint of accepted) history.learn({ fingerprint });
      opening = openFront(state, core, log, ports, history);
      return (await opening).ports;
    },
    learn: (attempt) => history.learn(attempt),
    stage: async (config) => (await opening).stage(config),
    update: async (state) => (await opening).update(state),
    metrics: async () => (await opening).metrics(),
    close: async (deadlineMs) => (await opening).close(deadlineMs),
  },
);

const restore = restoreRepeats();
const core: CoreServices = {
  limiter: { admit: (id, quota) => primary.call('admit', [id, quota]), release: (id) => primary.notify('release', id) },
  accounts: {
    open(opening) {
      if (opening.claim) return primary.call('openAccount', opening) as Promise<Standing>;
      primary.notify('openAccount', opening);
      return undefined;
    },
    close: (closing) => primary.notify('closeAccount', closing),
  },
  document: (request, signal) => primary.call('document', request, signal).then(restore),
  challenge: (name) => primary.call('challenge', name),
  novelty: (stamp) => primary.call('novelty', stamp),
};

const writer =
  (level: keyof Log): Log['info'] =>
  (fields, message) =>
    primary.notify('log', [level, fields, message]);
const log: Log = { debug: writer('debug'), info: writer('info'), warn: writer('warn'), error: writer('error') };

// A terminal or a service manager signals every process; the primary decides what follows.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});
process.on('disconnect', () => process.exit());
tuneForServing();
primary.notify('hello', null);
