/** Runs the fronts as worker processes that share the ports, and replaces one that dies. */
import cluster, { type Worker } from 'node:cluster';
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Attempt, CredentialHistory } from '../../../access/history.ts';
import { ADMITTED } from '../../../access/limiter.ts';
import { builtFile } from '../../../disk/package.ts';
import { backOff, within } from '../../../util/deadline.ts';
import { messageOf } from '../../../util/errors.ts';
import type { Log } from '../../../util/log.ts';
import type { CoreServices, Fronts, Ports, State } from '../../core/state.ts';
import { type Snapshot, sum } from '../../metrics/metric.ts';
import { type Port, RpcChannel } from './channel.ts';
import { omitRepeats } from './gpu-evidence.ts';
import { finishHandoverAtDeath } from './handover.ts';
import type { PrimaryMethods, WorkerMethods } from './protocol.ts';

/** Doubled after each failed start, so that a worker which dies at once does not spin. */
const RESTART_DELAY_MS = 250;
const MAX_RESTART_DELAY_MS = 10_000;
/** A worker that does not answer in this time must not hold up the others. */
const ANSWER_MS = 10_000;

interface Member {
  worker: Worker;
  channel: RpcChannel<WorkerMethods, PrimaryMethods>;
  loaded: Promise<unknown>;
  ended: Promise<unknown>;
  checkHandover(): void;
  /** Whether it has been sent a state, and so must be sent each later one. */
  opened: boolean;
  ports?: Ports;
  metrics: Snapshot[];
}

function fork(core: CoreServices, announce: (attempt: Attempt) => void, log: Log): Member {
  cluster.setupPrimary({
    exec: builtFile('gate/lifecycle/workers/worker.js'),
    args: [],
    serialization: 'advanced',
  });
  const worker = cluster.fork();
  const checkHandover = worker.process.connected ? finishHandoverAtDeath(worker) : () => {};
  const held = new Map<string, number>();
  const release = (id: string): void => {
    const count = held.get(id) ?? 0;
    if (count > 1) held.set(id, count - 1);
    else held.delete(id);
    core.limiter.release(id);
  };
  const accounts = new Set<string>();
  const releaseAll = (): void => {
    // Its callers were cut off, and are charged by the last count that it sent.
    for (const id of accounts) void core.accounts.close({ id });
    accounts.clear();
    for (const id of [...held.keys()]) while (held.has(id)) release(id);
  };
  const shorten = omitRepeats();
  const channel: Member['channel'] = new RpcChannel<WorkerMethods, PrimaryMethods>(worker as Port, {
    hello: () => worker.emit('hello'),
    document: (request, signal) => core.document(request, signal).then(shorten),
    challenge: core.challenge,
    novelty: core.novelty,
    findServer: core.findServer,
    probe: core.probe,
    noteResponse: core.noteResponse,
    responseHolder: core.responseHolder,
    release,
    announce,
    openAccount(opening) {
      accounts.add(opening.id);
      return core.accounts.open(opening);
    },
    noteAccount: (progress) => core.accounts.note(progress),
    closeAccount(closing) {
      accounts.delete(closing.id);
      return core.accounts.close(closing);
    },
    log: ([level, fields, message]) => log[level](fields, message),
    async admit([id, quota]) {
      const admission = await core.limiter.admit(id, quota);
      if (admission === ADMITTED && quota.concurrency > 0) held.set(id, (held.get(id) ?? 0) + 1);
      if (!channel.open) releaseAll();
      return admission;
    },
  });
  worker.on('disconnect', releaseAll);
  // A process that could not be spawned never exits.
  const ended = new Promise((resolve) =>
    worker.on('exit', resolve).on('error', (error) => worker.process.pid === undefined && resolve(error)),
  );
  const loaded = new Promise((resolve, reject) => {
    worker.on('hello', resolve);
    void ended.then((why) => reject(why instanceof Error ? why : new Error('a worker ended as it started')));
  });
  return { worker, channel, loaded, ended, checkHandover, opened: false, metrics: [] };
}

export async function openWorkers(initial: State, core: CoreServices, log: Log, wanted?: Ports): Promise<Fronts> {
  const members = new Set<Member>();
  /** What dead workers had counted, so that no counter falls. */
  let retired: Snapshot[] = [];
  /** For workers that start later. */
  const history = new CredentialHistory();
  let state = initial;
  let ports = wanted;
  let requested: Ports | undefined;
  const stopping = new AbortController();
  setMaxListeners(0, stopping.signal);
  const opened = (): Member[] => [...members].filter((member) => member.opened);

  function spread(attempt: Attempt, from: Member): void {
    history.learn(attempt);
    for (const member of opened()) if (member !== from) member.channel.notify('learn', attempt);
  }

  async function retire(member: Member): Promise<void> {
    members.delete(member);
    // Whoever was starting it sees a failure to start.
    if (stopping.signal.aborted || !member.ports) return;
    const { pid, exitCode, signalCode } = member.worker.process;
    log.error({ pid, status: exitCode ?? signalCode }, 'a worker died; starting another');
    const counted = member.metrics.filter(({ type }) => String(type) !== 'gauge');
    if (counted.length > 0) retired = await sum([retired, counted]);
    for (let tries = 1; ; tries++) {
      const delay = backOff(tries, RESTART_DELAY_MS, MAX_RESTART_DELAY_MS);
      await sleep(delay, undefined, { signal: stopping.signal }).catch(() => {});
      const started =
        stopping.signal.aborted ||
        (await start().catch((error) => log.error({ error: messageOf(error) }, 'cannot start a worker')));
      if (started) return;
    }
  }

  async function start(): Promise<Ports> {
    // Workers share a port by asking for it in the same words, and port 0 is kept only while one of them lives.
    const asked = [...members].some((other) => other.ports) ? requested : ports;
    const member: Member = fork(core, (attempt) => spread(attempt, member), log);
    members.add(member);
    void member.ended.then(() => retire(member));
    try {
      await member.loaded;
      requested = asked;
      member.opened = true;
      const bound = await member.channel.call('open', {
        state,
        ports: asked,
        accepted: [...history.accepted.rkeys()],
      });
      member.checkHandover();
      member.ports = bound;
      // Its exit can be seen before its answer.
      if (!members.has(member)) throw new Error('a worker ended as it started');
      log.debug({ pid: member.worker.process.pid }, 'worker started');
      return member.ports;
    } catch (error) {
      member.worker.process.kill('SIGKILL');
      throw error;
    }
  }

  async function close(deadlineMs: number): Promise<void> {
    stopping.abort();
    const stop = async ({ worker, channel, opened, ended }: Member): Promise<void> => {
      if (opened) await within(deadlineMs + ANSWER_MS, channel.call('close', deadlineMs)).catch(() => {});
      worker.process.kill('SIGKILL');
      await ended;
    };
    await Promise.all([...members].map(stop));
  }

  try {
    [ports] = await Promise.all(Array.from({ length: state.config.workers }, start));
  } catch (error) {
    await close(0);
    throw error;
  }
  return {
    ports: ports as Ports,
    close,
    count: () => [...members].filter((member) => member.ports).length,
    async stage(config) {
      // One that has died or hangs is no reason to refuse a config: its replacement starts with the one in force.
      const send = ({ channel, worker }: Member): Promise<unknown> => {
        const answer = channel.call('stage', config);
        return within(ANSWER_MS, Promise.allSettled([answer])).then(
          () => (channel.open ? answer : undefined),
          () => void worker.process.kill('SIGKILL'),
        );
      };
      const sent = opened().map(send);
      await Promise.allSettled(sent);
      await Promise.all(sent);
    },
    async update(next) {
      const changes = Object.fromEntries(
        Object.entries(next).filter(([name, now]) => now !== state[name as keyof State]),
      );
      state = next;
      // One that cannot take the new state must not go on with the old: its replacement starts with the new.
      const send = ({ channel, worker }: Member): Promise<unknown> =>
        within(ANSWER_MS, channel.call('update', changes)).catch(() => worker.process.kill('SIGKILL'));
      await Promise.all(opened().map(send));
    },
    makeRoom(index) {
      for (const { channel } of opened()) channel.notify('makeRoom', index);
    },
    async metrics() {
      const read = async (member: Member): Promise<void> => {
        member.metrics = (await within(2000, member.channel.call('metrics', null))).flat();
      };
      await Promise.allSettled(opened().map(read));
      return [retired, ...opened().map((member) => member.metrics)];
    },
  };
}
