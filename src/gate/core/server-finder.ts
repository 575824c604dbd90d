/** Finds out which kind of server each upstream is. */
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { isolatesCallers, upstreamsOf } from '../../config/inference.ts';
import type { Config, UpstreamConfig } from '../../config/schema.ts';
import { KNOWN, OTHER, ownerOf, SERVERS } from '../../inference/servers/index.ts';
import type { Server } from '../../inference/servers/types.ts';
import { codeOf, messageOf } from '../../util/errors.ts';
import type { Log } from '../../util/log.ts';
import { askUpstream, entriesOf } from '../upstream/ask.ts';

const RETRY_MS = 1000;
/** An answer this new serves every worker that asks. */
const FRESH_MS = 2000;
const BUSY = [408, 429];

export interface ServerFinder {
  /** The server's name, or null while it is not known. `isLost` says that it refused a connection. */
  find(question: [index: number, isLost: boolean]): Promise<string | null>;
  /** Whether every upstream answers, and none in a way that tells which server it is. */
  isStuck(): boolean;
}

interface Watch {
  server: Server | undefined;
  askedAt: number;
  asking?: Promise<void>;
  /** Why the last question settled nothing. */
  problem?: string;
}

/** Throws while the upstream cannot tell. `isSure` is false for an answer that a busy server might give. */
async function identify(upstream: UpstreamConfig, signal: AbortSignal): Promise<{ server: Server; isSure: boolean }> {
  const list = await askUpstream(upstream, '/v1/models', { reads: true, signal });
  if (list.status >= 500 || list.status === 401) throw new Error(`status ${list.status}`);
  const owner = ownerOf(entriesOf(list, 'data'));
  if (owner) return { server: owner, isSure: true };
  // Many a web application states a version, but lists no models.
  for (const server of list.json && 'data' in list.json ? KNOWN : []) {
    const answer = server.versionPath && (await askUpstream(upstream, server.versionPath, { reads: true, signal }));
    if (answer && typeof answer.json?.version === 'string') return { server, isSure: true };
  }
  return { server: OTHER, isSure: !list.isCut && !BUSY.includes(list.status) };
}

/** `current` gives the config in force, since a reload can change the headers. */
export function findServers(current: () => Config, signal: AbortSignal, log: Log): ServerFinder {
  setMaxListeners(0, signal);
  const upstreamAt = (index: number): UpstreamConfig => upstreamsOf(current())[index] as UpstreamConfig;
  const which = (index: number): object => (current().upstreams ? { upstream: index } : {});
  const watches: Watch[] = upstreamsOf(current()).map(() => ({ server: undefined, askedAt: 0 }));

  function settle(index: number, server: Server): void {
    const watch = watches[index] as Watch;
    watch.problem = undefined;
    if (server === watch.server) return;
    watch.server = server;
    if (!upstreamAt(index).server) log.info({ ...which(index), server: server.name }, "found the upstream's server");
    if (server.sharesCache === 'all' && isolatesCallers(current()) && !upstreamAt(index)['shared-cache']) {
      const message =
        "this server cannot keep callers' caches apart, so prompts get 503 until upstream.shared-cache is set";
      log.error({ ...which(index), server: server.name }, message);
    }
  }

  async function ask(index: number): Promise<void> {
    const watch = watches[index] as Watch;
    try {
      const { server, isSure } = await identify(upstreamAt(index), signal);
      if (isSure || !watch.server) settle(index, server);
    } catch (thrown) {
      const error = codeOf(thrown) ?? messageOf(thrown);
      // A server that is known stays so when it is only too busy to answer.
      if (watch.server || signal.aborted || error === watch.problem) return;
      watch.problem = error;
      const message =
        'the upstream has not said which server it is, so nothing is forwarded; upstream.server can name it';
      log.warn({ ...which(index), error }, message);
    } finally {
      watch.askedAt = performance.now();
      watch.asking = undefined;
    }
  }

  async function find([index, isLost]: [number, boolean]): Promise<string | null> {
    const watch = watches[index] as Watch;
    if (isLost) watch.server = undefined;
    else if (!watch.server || performance.now() - watch.askedAt > FRESH_MS) {
      watch.asking ??= ask(index);
      await watch.asking;
    }
    return watch.server?.name ?? null;
  }

  async function keepAsking(index: number): Promise<never> {
    for (;;) {
      if (!watches[index]?.server) await find([index, false]);
      await sleep(RETRY_MS, undefined, { signal });
    }
  }

  for (const [index, { server }] of current()['behind-envoy'] ? [] : upstreamsOf(current()).entries()) {
    if (server) settle(index, SERVERS.get(server) as Server);
    else keepAsking(index).catch(() => {});
  }
  return { find, isStuck: () => watches.every(({ problem }) => problem?.startsWith('status')) };
}
