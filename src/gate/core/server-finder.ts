/** Finds out which kind of server each upstream is. */
import { setMaxListeners } from 'node:events';
import { isolatesCallers, upstreamsOf } from '../../config/inference.ts';
import type { Config, UpstreamConfig } from '../../config/schema.ts';
import { KNOWN, OTHER, ownerOf, SERVERS } from '../../inference/servers/index.ts';
import type { Server } from '../../inference/servers/types.ts';
import { every } from '../../util/deadline.ts';
import { codeOf, messageOf } from '../../util/errors.ts';
import type { Log } from '../../util/log.ts';
import { type Answer, askUpstream, entriesOf } from '../upstream/ask.ts';

const RETRY_MS = 1000;
/** An answer this new serves every worker that asks. */
const FRESH_MS = 2000;
/** These, and any 5xx, say nothing of which server it is. */
const NOT_YET = [401, 408, 429];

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

/** Throws while the upstream cannot tell. `isSure` is false for an answer that was cut short. */
async function identify(upstream: UpstreamConfig, signal: AbortSignal): Promise<{ server: Server; isSure: boolean }> {
  async function ask(path: string): Promise<Answer> {
    const answer = await askUpstream(upstream, path, { reads: true, signal });
    if (answer.status >= 500 || NOT_YET.includes(answer.status)) throw new Error(`status ${answer.status}`);
    return answer;
  }
  const list = await ask('/v1/models');
  const owner = ownerOf(entriesOf(list, 'data'));
  if (owner) return { server: owner, isSure: true };
  // Many a web application states a version, but lists no models.
  for (const server of list.json && 'data' in list.json ? KNOWN : []) {
    const answer = server.versionPath ? await ask(server.versionPath) : undefined;
    if (answer?.isCut) throw new Error('the answer was cut short');
    if (typeof answer?.json?.version === 'string') return { server, isSure: true };
  }
  return { server: OTHER, isSure: !list.isCut };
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

  async function askIfUnknown(index: number): Promise<void> {
    if (!watches[index]?.server) await find([index, false]);
  }

  for (const [index, { server }] of current()['behind-envoy'] ? [] : upstreamsOf(current()).entries()) {
    if (server) settle(index, SERVERS.get(server) as Server);
    else
      void askIfUnknown(index).then(() =>
        every(
          () => RETRY_MS,
          () => askIfUnknown(index),
          signal,
        ),
      );
  }
  return { find, isStuck: () => watches.every(({ problem }) => problem?.startsWith('status')) };
}
