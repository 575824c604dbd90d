/** The steps that find a request's model, and the replicas that can serve it. */
import type { Caller } from '../../../access/caller.ts';
import type { Exchange } from '../../../http/accept/exchange.ts';
import { isUpgrade } from '../../../http/accept/http1.ts';
import { STORED } from '../../../inference/apis/others.ts';
import { responses } from '../../../inference/apis/responses.ts';
import { BadBody } from '../../../inference/request/fields.ts';
import { modelOf } from '../../../inference/request/read.ts';
import { isSameModel, OTHER } from '../../../inference/servers/index.ts';
import type { Server } from '../../../inference/servers/types.ts';
import type { Step } from '../runner.ts';
import { NOT_KNOWN } from './objections.ts';
import type { Replica, Replicas } from './replicas.ts';

export function mayUse(caller: Caller | undefined, server: Server, model: string | undefined): boolean {
  return model === undefined || (caller?.models?.some((own) => isSameModel(server, own, model)) ?? true);
}

/** The models that a caller may use. The single upstream is taken to have all that a key names. */
export function modelsOf({ routes, models }: Replicas, caller: Caller | undefined): string[] {
  return routes ? models.filter((model) => mayUse(caller, OTHER, model)) : [...new Set(caller?.models)];
}

export const findModel: Step = (request) => {
  const { exchange, context, api, caller, body, fields } = request;
  const { routes } = context.replicas;
  const hasBody = body.length > 0;
  const narrowed = caller?.models !== undefined;
  // A server takes a body's model from the body alone.
  const inQuery = exchange.query.getAll('model');
  const named = hasBody ? fields && modelOf(api, fields) : inQuery[0];
  const isNeeded = hasBody ? narrowed || (routes && api.path) : narrowed && isUpgrade(exchange);
  if (named === undefined && isNeeded) throw new BadBody('The request must name a "model".');
  if (inQuery.some((other) => other !== named)) throw new BadBody('The query and the body must name one "model".');

  const serving = context.replicas.serving(named ?? (routes ? modelsOf(context.replicas, caller)[0] : undefined));
  if (serving.replicas.length === 0 || !mayUse(caller, OTHER, named)) return exchange.refuse('model_not_found');
  request.namedModel = named;
  request.model = serving.model;
  request.replicas = serving.replicas;
};

/** Only the replica that made a stored response has it. */
export const followStoredResponse: Step = (request) => {
  const { context, api, path, fields } = request;
  if (!context.replicas.routes) return;
  const inPath = api === STORED ? path.split('/')[3] : undefined;
  const id = api === responses ? fields?.text('previous_response_id') : inPath;
  if (id === undefined) return;
  return context.core.responseHolder(id).then((index) => {
    const holder = (inPath ? context.replicas.all : request.replicas).find((one) => one.index === index);
    if (holder) request.replicas = [holder];
  });
};

export const leaveOutUnhealthy: Step = (request) => {
  const { down } = request.context.state;
  if (down?.length) request.replicas = request.replicas.filter(({ index }) => !down.includes(index));
  if (request.replicas.length === 0) return request.exchange.refuse('unavailable');
};

/** If none of the replicas has said which server it is, this waits for one question to each, which has a deadline. */
export function awaitAnyServer(exchange: Exchange, replicas: Replica[]): Promise<unknown> | undefined {
  if (replicas.some(({ server }) => server)) return undefined;
  const known = replicas.map((one) => one.learn().then(() => one.server ?? Promise.reject()));
  return Promise.any(known).catch(() => exchange.refuse(...NOT_KNOWN));
}

export const awaitReplica: Step = ({ exchange, replicas }) => awaitAnyServer(exchange, replicas);
