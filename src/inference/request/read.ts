/** Reads a request's body once, and makes of it the body that the upstream gets. */
import { totalLength } from '../../util/bytes.ts';
import type { Work } from '../../util/turns.ts';
import type { Api, Counter } from '../apis/types.ts';
import { BYTES_PER_TOKEN, type Demand, outputToHold } from '../demand.ts';
import type { Server } from '../servers/types.ts';
import { BadBody, type Fields } from './fields.ts';
import { FormFields } from './form.ts';
import { ADAPTERS, bound, holds, type Isolation, isolate, MemberGuard } from './isolation.ts';
import { JsonFields } from './json.ts';
import { findMedia, type Media } from './media.ts';
import { Pieces, WINDOW_BYTES } from './pieces.ts';

const TOKENS_PER_MEDIUM = 1000;
const FILE_BYTES_PER_TOKEN = 320;
/** Speech can be packed into 6 kbit/s. */
const MIN_FILE_BYTES_PER_TOKEN = 30;

/** Any of these may win over an API's own limit on some server, so each can raise it, but none lower it. */
const OUTPUT_LIMITS = ['max_tokens', 'max_completion_tokens', 'max_output_tokens', 'n_predict'];
const MULTIPLIERS = ['n', 'n_cmpl', 'best_of'];
const JSON_TYPE = /^(?!multipart\/)(?!.*charset=(?!"?utf-?8"?\s*(;|$)))/i;

export interface Treatment {
  server: Server;
  extraMembers: string[];
  counts: boolean;
  /** The least of the caller's budgets. */
  budget?: number;
  /** Whether the caller may use only some models. */
  narrowed: boolean;
  isolation?: Isolation;
}

export interface InferenceRequest {
  demand: Demand;
  /** Absent if nothing is counted. */
  counter: Counter | undefined;
  body: Buffer[];
  /** The names of the members that were taken out, as the caller wrote them. */
  dropped: string[];
}

export type Body = JsonFields | FormFields;

function maxOutputOf(api: Api, fields: Fields, { server, budget }: Treatment): number | undefined {
  const given = OUTPUT_LIMITS.map((name) => fields.integer(name)).filter((limit) => limit !== undefined);
  const own = api.maxOutput?.(fields, budget !== undefined);
  // Zero and negative numbers mean no limit to some servers.
  let limit = own === undefined || Math.min(own, ...given) <= 0 ? undefined : Math.max(own, ...given);
  if (budget === undefined || !(fields instanceof JsonFields)) return limit;
  if (limit === undefined && server.outrunsContext && api.limitOutput) {
    limit = own !== undefined && own > 0 ? own : outputToHold({ choices: 1, maxOutput: undefined }, budget) || 1;
    api.limitOutput(fields, limit);
  }
  return limit && limit * (server.passes?.(fields) ?? 1);
}

function inputOf(size: number, api: Api, fields: Body, media: Media | undefined): Pick<Demand, 'input' | 'maxInput'> {
  const [files, repeated] =
    fields instanceof FormFields ? [fields.fileBytes, 0] : [0, api.repeatedBytes?.(fields) ?? 0];
  const text = size - files - (media?.bytes ?? 0) + repeated;
  const pictures = (media?.count ?? 0) * TOKENS_PER_MEDIUM;
  return {
    input: Math.ceil(text / BYTES_PER_TOKEN) + Math.ceil(files / FILE_BYTES_PER_TOKEN) + pictures,
    maxInput: text + Math.ceil(files / MIN_FILE_BYTES_PER_TOKEN) + pictures,
  };
}

/** Throws `BadBody` if the gate and a server could read it differently. */
export function parseBody(api: Api, body: Buffer[], contentType: string): Work<Body> {
  if (api.body === 'form' || (api.body === 'any' && /^multipart\//i.test(contentType))) {
    return FormFields.read(body, contentType);
  }
  // llama.cpp and Ollama read JSON under any type, and `curl -d` relies on that.
  if (!JSON_TYPE.test(contentType)) throw new BadBody('The Content-Type must be application/json, in UTF-8.');
  return JsonFields.read(body);
}

export function modelOf(api: Api, fields: Fields): string | undefined {
  const [model, alias] = [fields.text('model'), api.modelAlias && fields.text(api.modelAlias)];
  if (model && alias && model !== alias) throw new BadBody(`"model" and "${api.modelAlias}" must name one model.`);
  return alias || model;
}

/** `size` is the body's. Throws `BadBody` if the treatment forbids the request. */
export function* readRequest(api: Api, fields: Body, size: number, treatment: Treatment): Work<InferenceRequest> {
  const { server, counts, isolation } = treatment;
  const json = fields instanceof JsonFields ? fields : undefined;
  if (api.body === (json ? 'form' : 'json')) throw new BadBody('The body is not of the type that this path takes.');
  const guard = new MemberGuard(treatment.extraMembers);
  const media = json && (yield* findMedia(json, api.mediaIn));
  // Only a count depends on these, so a server is otherwise left to read them as it likes.
  const streams = counts && (fields.flag('stream') ?? false);
  const samples = counts ? Math.max(1, ...MULTIPLIERS.map((name) => fields.integer(name) ?? 1)) : 1;
  const prompts = json && api.promptList ? json.prompts(api.promptList) : 1;
  const { input, maxInput } = inputOf(size, api, fields, media);
  const demand: Demand = {
    input,
    maxInput,
    choices: api.work === 'generates' ? samples * prompts : 0,
    maxOutput: counts ? maxOutputOf(api, fields, treatment) : undefined,
  };
  if (counts || isolation?.isStrict) api.check?.(fields);
  if (samples > 1 && !api.hasChoices) throw new BadBody('This API gives one answer, so "n" must be 1.');
  if (treatment.budget !== undefined || isolation?.isStrict) yield* bound(fields, server, guard);
  // With this llama.cpp leaves its counts out.
  if (counts) fields.remove('response_fields');
  const adapter = treatment.narrowed && ADAPTERS.find((name) => holds(fields, name));
  if (adapter) throw new BadBody(`"${adapter}" is not allowed for a key that is limited to some models.`);
  if (isolation) yield* isolate(fields, media, { server, api, guard }, isolation);
  const counter = counts ? api.count(fields, { streams, samples, prompts, running: server.running }) : undefined;
  return { demand, counter, body: yield* fields.toBytes(), dropped: guard.dropped };
}

/** Whether a server could take the body for a JSON object, behind any white space or byte-order mark. */
export function* beginsLikeJson(pieces: Buffer[]): Work<boolean> {
  const body = new Pieces(pieces);
  for (let at = 0; at < body.length; at += WINDOW_BYTES) {
    const [first] = /[^\s\0\xef\xbb\xbf\xfe\xff]/.exec(body.text(at)) ?? [];
    if (first) return first === '{';
    yield;
  }
  return false;
}

/** For a body that is passed on unread. */
export function unread(api: Api, body: Buffer[], counts: boolean): InferenceRequest {
  const size = totalLength(body);
  return {
    demand: { input: Math.ceil(size / BYTES_PER_TOKEN), maxInput: size, choices: 1, maxOutput: undefined },
    counter: counts ? api.count(undefined, { streams: false, samples: 1, prompts: 1 }) : undefined,
    body,
    dropped: [],
  };
}
