/** Which upstream serves a request, and which kind of server each is. */
import type { Socket } from 'node:net';
import type { UpstreamConfig } from '../../../config/schema.ts';
import type { Relay } from '../../../http/forward/relay.ts';
import { isSameModel, OTHER, SERVERS } from '../../../inference/servers/index.ts';
import type { Server } from '../../../inference/servers/types.ts';
import { codeOf } from '../../../util/errors.ts';
import type { CoreServices } from '../../core/state.ts';
import { Standing } from './standing.ts';

/** The least time between two questions to the core that no request waits for. */
const RECHECK_MS = 5000;
const RETRY_MS = 500;
/** Connecting fails with these when no server is there. */
const UNREACHED = ['ECONNREFUSED', 'ENOENT', 'ENOTFOUND'];

export class Replica {
  /** Its place in the config's list. */
  readonly index: number;
  readonly upstream: UpstreamConfig;
  readonly relay: Relay;
  /** Absent while it is not known. */
  server: Server | undefined;
  /** Replicas of one server with the same value here can take the same body. */
  readonly settings: string;
  /** This front's requests to it. */
  open = 0;
  /** When it was last chosen, so that idle replicas take turns. */
  turn = 0;
  readonly standing: Standing = new Standing();
  /** The number of the reload under which a reply showed that the server lacks its descriptor's flag. */
  lacksFlagAt: number | undefined;
  readonly #find: CoreServices['findServer'];
  #learning: Promise<void> | undefined;
  #learntAt = 0;
  #recheck: NodeJS.Timeout | undefined;

  /** `relayWith` is given what must see each new connection. */
  constructor(
    index: number,
    upstream: UpstreamConfig,
    find: CoreServices['findServer'],
    relayWith: (watch: (socket: Socket) => Socket) => Relay,
  ) {
    this.index = index;
    this.upstream = upstream;
    this.server = SERVERS.get(upstream.server ?? '');
    this.settings = JSON.stringify([upstream['shared-cache'], upstream['extra-members']]);
    this.#find = find;
    this.relay = relayWith(this.server ? (socket) => socket : (socket) => this.#watch(socket));
    if (!this.server) this.learn();
  }

  /** Resolves when the core has said what it knows. It asks the upstream first, unless it has just done so. */
  learn(): Promise<void> {
    this.#learning ??= this.#find([this.index, false])
      .then((name) => {
        this.server = SERVERS.get(name ?? '');
      })
      .catch(() => {})
      .finally(() => {
        this.#learning = undefined;
        this.#learntAt = performance.now();
      });
    return this.#learning;
  }

  learnAfter(pauseMs: number): void {
    this.#recheck ??= setTimeout(
      () => {
        this.#recheck = undefined;
        this.learn();
      },
      Math.max(0, this.#learntAt + pauseMs - performance.now()),
    ).unref();
  }

  /** A server that comes back may be another one, and it cannot come back without a new connection. */
  #watch(socket: Socket): Socket {
    this.learnAfter(RECHECK_MS);
    return socket.once('error', (error) => {
      if (!UNREACHED.includes(codeOf(error) ?? '')) return;
      this.server = undefined;
      this.lacksFlagAt = undefined;
      this.#find([this.index, true]).catch(() => {});
    });
  }

  close(): void {
    clearTimeout(this.#recheck);
    this.relay.close();
  }
}

const bare = (model: string): string => model.replace(/:[^:/]*$/, '');

export class Replicas {
  readonly all: Replica[];
  /** In the config's order. It is empty for the single upstream, which takes any model. */
  readonly models: string[];
  readonly #byBareName = new Map<string, [model: string, replica: Replica][]>();
  #turns = 0;

  constructor(all: Replica[]) {
    this.all = all;
    this.models = [...new Set(all.flatMap(({ upstream }) => upstream.models ?? []))];
    for (const replica of all) {
      for (const model of replica.upstream.models ?? []) {
        this.#byBareName.set(bare(model), [...(this.#byBareName.get(bare(model)) ?? []), [model, replica]]);
      }
    }
  }

  get routes(): boolean {
    return this.models.length > 0;
  }

  /** The replicas that take this name, and the model as the config spells it. */
  serving(name: string | undefined): { model: string | undefined; replicas: Replica[] } {
    if (!this.routes) return { model: name, replicas: this.all };
    const like = (name === undefined ? undefined : this.#byBareName.get(bare(name))) ?? [];
    const found = like.filter(([model, { server }]) => isSameModel(server ?? OTHER, model, String(name)));
    return { model: found[0]?.[0], replicas: found.map(([, replica]) => replica) };
  }

  /** The one with the fewest open requests, of those whose server is known. One that is left out comes last. */
  best(replicas: Replica[], caller: string): Replica | undefined {
    const rank = ({ standing }: Replica): number => Number(standing.isLeftOutFor(caller));
    let best: Replica | undefined;
    for (const one of replicas) {
      if (!one.server) one.learnAfter(RETRY_MS);
      else if (!best || (rank(one) - rank(best) || one.open - best.open || one.turn - best.turn) < 0) best = one;
    }
    return best;
  }

  takeTurn(replicas: Replica[], caller: string): Replica | undefined {
    const best = this.best(replicas, caller);
    if (best) best.turn = ++this.#turns;
    return best;
  }
}
