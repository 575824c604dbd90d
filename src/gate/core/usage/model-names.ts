/** The names that may label a metric: those in `upstreams`, or else those that the single upstream lists. */
import { upstreamsOf } from '../../../config/inference.ts';
import type { Config, UpstreamConfig } from '../../../config/schema.ts';
import { askUpstream, entriesOf } from '../../upstream/ask.ts';

export const OTHER_MODEL = 'other';
/** However many unknown names callers send, the upstream is asked no more often. */
const PAUSE_MS = 10_000;
const MAX_NAMES = 256;
const MAX_NAME_LENGTH = 256;

async function listedBy(upstream: UpstreamConfig): Promise<string[]> {
  const answer = await askUpstream(upstream, '/v1/models', { reads: true });
  if (!answer.json) throw new Error('no list of models');
  const ids = entriesOf(answer, 'data').map(({ id }) => id);
  return ids.filter((id): id is string => typeof id === 'string' && id.length <= MAX_NAME_LENGTH).slice(0, MAX_NAMES);
}

export class ModelNames {
  current: () => Config;
  #names: Set<string>;
  #askedAt = Number.NEGATIVE_INFINITY;
  #asking: Promise<void> | undefined;

  constructor(config: Config) {
    this.current = () => config;
    this.#names = new Set(config.upstreams?.flatMap(({ models }) => models));
  }

  /** Whether the upstream has been asked, and lists no model. */
  get isEmpty(): boolean {
    return this.#names.size === 0 && Number.isFinite(this.#askedAt);
  }

  /** The known name of the model that served a request for `asked`, if there is one. */
  find(asked: string | undefined): string | undefined | Promise<string | undefined> {
    if (asked !== undefined && this.#names.has(asked)) return asked;
    if (!this.current().upstreams && performance.now() - this.#askedAt > PAUSE_MS) this.#asking ??= this.#ask();
    return this.#asking?.then(() => this.nearest(asked)) ?? this.nearest(asked);
  }

  /** Ollama adds a tag to a name without one, and a server with one model may answer to any name. */
  nearest(asked = ''): string | undefined {
    const names = this.#names;
    return [asked, `${asked}:latest`].find((name) => names.has(name)) ?? (names.size === 1 ? [...names][0] : undefined);
  }

  async #ask(): Promise<void> {
    const listed = await listedBy(upstreamsOf(this.current())[0] as UpstreamConfig).catch(() => undefined);
    if (listed) this.#names = new Set(listed);
    this.#askedAt = performance.now();
    this.#asking = undefined;
  }
}
