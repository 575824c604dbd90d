/** Keeps entries and budgets in a journal, in this listen address's folder under `state-dir`. */
import { mkdir } from 'node:fs/promises';
import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';
import { Budgets, type Window } from '../../../access/budgets.ts';
import type { Config } from '../../../config/schema.ts';
import { Journal, readJournal } from '../../../disk/journal.ts';
import { lockFolder } from '../../../disk/lock.ts';
import { codeOf, messageOf, UsageError } from '../../../util/errors.ts';
import type { Log } from '../../../util/log.ts';
import { isObject } from '../../../util/object.ts';
import { apply, type Entry, isCount, isEntry, isWindowName, type Store } from './store.ts';

const FORMAT = { format: 'teegate-state', version: 1 };
const MAX_GATES_ON_PORT_0 = 1000;

function stateDirectory(config: Config): string {
  // systemd puts colons between several, and XDG says to ignore a relative path.
  const [service, { XDG_STATE_HOME: home = '' }] = [process.env.STATE_DIRECTORY?.split(':')[0], process.env];
  return config['state-dir'] || service || join(isAbsolute(home) ? home : join(homedir(), '.local/state'), 'teegate');
}

/** Port 0 names no one gate, so each such gate takes the first folder that is free. */
async function takeFolder(config: Config): Promise<{ folder: string; unlock(): Promise<void> }> {
  const { 'listen-host': host = 'all', 'listen-port': port } = config;
  const first = join(stateDirectory(config), `${host.toLowerCase().replace(/[^\w.]/g, '-')}_${port}`);
  for (let turn = 1; turn <= (port === 0 ? MAX_GATES_ON_PORT_0 : 1); turn++) {
    const folder = turn === 1 ? first : `${first}-${turn}`;
    await mkdir(folder, { recursive: true, mode: 0o700 });
    const unlock = await lockFolder(folder);
    if (unlock) return { folder, unlock };
  }
  throw new Error(`another gate is using ${first}; wait until it has stopped, or give this one its own state-dir`);
}

const lineOf = ({ key, period, endsAt, spent }: Window): object => ({ window: [key, period, endsAt], spent });

async function openIn(path: string, unlock: () => Promise<void>, log: Log): Promise<Store> {
  const entries = new Map<string, Entry>();
  const budgets = new Budgets({ spend: (window, tokens) => void (tokens > 0 && journal.append(lineOf(window))) });
  const damaged = await readJournal(path, FORMAT, (line) => {
    if (isEntry(line)) apply(entries, line);
    else if (isObject(line) && isWindowName(line.window) && isCount(line.spent)) {
      Object.assign(budgets.window(...line.window), { endsAt: line.window[2], spent: line.spent });
    } else return false;
    return true;
  });
  if (damaged > 0) log.error({ path, lines: damaged }, 'damaged lines were left out; a copy of the file is beside it');
  const inherited = [...entries.values()];
  const journal: Journal = new Journal(path, FORMAT, function* () {
    for (const window of budgets.windows()) if (window.spent > 0) yield lineOf(window);
    yield* entries.values();
  });
  let wasFailing = false;
  return {
    budgets,
    get isCurrent() {
      return !journal.failure;
    },
    get lacksSpending() {
      return Boolean(journal.failure) && budgets.windows().some(({ spent }) => spent > 0);
    },
    put(entry) {
      apply(entries, entry);
      journal.append(entry);
    },
    async tend(adopt) {
      if (adopt) for (const entry of inherited.splice(0)) adopt(entry);
      await journal.sync();
      const { failure } = journal;
      if (failure && !wasFailing) log.error({ path, error: messageOf(failure) }, 'state-dir cannot be written');
      if (!failure && wasFailing) log.info({}, 'state-dir is written again');
      wasFailing = Boolean(failure);
    },
    close() {
      journal.close();
      return unlock();
    },
  };
}

export async function openFolderStore(config: Config, log: Log): Promise<Store> {
  let taken: Awaited<ReturnType<typeof takeFolder>> | undefined;
  try {
    taken = await takeFolder(config);
    return await openIn(join(taken.folder, 'journal.jsonl'), taken.unlock, log);
  } catch (cause) {
    await taken?.unlock();
    if (cause instanceof UsageError || !codeOf(cause)) throw cause;
    const advice = 'set state-dir to a folder that the gate can write, or set redis-url';
    throw new Error(`cannot keep usage records and budgets: ${messageOf(cause)}; ${advice}`, { cause });
  }
}
