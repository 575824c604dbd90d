/** The lists of models, merged from the upstreams' own and narrowed to those that the config and the caller's key name. */
import { upstreamsOf } from '../../../config/inference.ts';
import type { Config, UpstreamConfig } from '../../../config/schema.ts';
import type { Exchange } from '../../../http/accept/exchange.ts';
import { isSameModel, OTHER } from '../../../inference/servers/index.ts';
import type { JsonObject } from '../../../util/object.ts';
import { askUpstream, entriesOf } from '../../upstream/ask.ts';
import type { Replica, Replicas } from './replicas.ts';

const [OPENAI, OLLAMA] = ['/v1/models', '/api/tags'];
const STARTED = Math.floor(Date.now() / 1000);
/** However many callers list models, each upstream is asked no more often. */
const KEPT_MS = 2000;

export function asksForModels({ method }: Exchange, path: string): boolean {
  return (
    (method === 'GET' || method === 'HEAD') && (path === OPENAI || path === OLLAMA || path.startsWith(`${OPENAI}/`))
  );
}

/** It has the members of OpenAI's and of Anthropic's. A llama.cpp that routes gives command lines and files, which go. */
function describe(id: string, { status: _, path: __, ...own }: JsonObject = {}): JsonObject {
  const date = new Date(Number(own.created) * 1000);
  const created_at = (Number.isNaN(date.getTime()) ? new Date(STARTED * 1000) : date).toISOString();
  const usual = { object: 'model', created: STARTED, owned_by: 'teegate', type: 'model', display_name: id, created_at };
  return { ...usual, ...own, id };
}

export class ModelLists {
  readonly #replicas: Replicas;
  readonly #kept = new Map<string, Promise<JsonObject[]>>();

  constructor(replicas: Replicas) {
    this.#replicas = replicas;
  }

  #listedBy({ index }: Replica, path: string, config: Config): Promise<JsonObject[]> {
    const key = `${index}${path}`;
    const kept = this.#kept.get(key);
    if (kept) return kept;
    const asking = askUpstream(upstreamsOf(config)[index] as UpstreamConfig, path, { reads: true })
      .catch(() => undefined)
      .then((answer) => {
        setTimeout(() => this.#kept.delete(key), KEPT_MS).unref();
        return entriesOf(answer, path === OLLAMA ? 'models' : 'data');
      });
    this.#kept.set(key, asking);
    return asking;
  }

  /** What the first replica that lists the model says of it. */
  async #entryOf(model: string, path: string, config: Config, down: number[]): Promise<JsonObject | undefined> {
    for (const replica of this.#replicas.serving(model).replicas) {
      if (down.includes(replica.index) || !(replica.server ?? OTHER).routes[path]) continue;
      const entries = await this.#listedBy(replica, path, config);
      const entry = entries.find(({ id, name }) => isSameModel(OTHER, model, String(id ?? name)));
      if (entry) return entry;
    }
    return undefined;
  }

  /** `models` are those that the caller may use. */
  async answer(exchange: Exchange, path: string, models: string[], config: Config, down: number[]): Promise<void> {
    const list = path === OLLAMA ? OLLAMA : OPENAI;
    const wanted = decodeURIComponent(path.slice(list.length + 1));
    const shown = wanted ? models.filter((model) => isSameModel(OTHER, model, wanted)) : models;
    const entries = await Promise.all(shown.map((model) => this.#entryOf(model, list, config, down)));
    const data = shown.map((model, at) => describe(model, entries[at]));
    const page = { has_more: false, first_id: shown[0] ?? null, last_id: shown.at(-1) ?? null };
    const whole = list === OLLAMA ? { models: entries.filter(Boolean) } : { object: 'list', data, ...page };
    const reply = wanted ? data[0] : whole;
    if (!reply) return exchange.refuse('model_not_found');
    exchange.reply(200, ['content-type', 'application/json', 'cache-control', 'no-store'], JSON.stringify(reply));
  }
}
