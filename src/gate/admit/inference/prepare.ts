/** The step that chooses a kind of server, and edits the request for it. */
import { randomUUID } from 'node:crypto';
import type { Exchange } from '../../../http/accept/exchange.ts';
import { isUpgrade } from '../../../http/accept/http1.ts';
import { UNKNOWN } from '../../../inference/apis/others.ts';
import { readRequest, type Treatment, unread } from '../../../inference/request/read.ts';
import type { Server } from '../../../inference/servers/types.ts';
import { totalLength } from '../../../util/bytes.ts';
import type { GateRequest } from '../request.ts';
import type { Step } from '../runner.ts';
import { leastOf } from './account.ts';
import { ModelCall } from './call.ts';
import { apiOn, CLOSED, NOT_KNOWN, needsWatching, objectionTo } from './objections.ts';
import { mayUse } from './placement.ts';
import { stepInTurns } from './reading.ts';
import type { Replica } from './replicas.ts';
import { nameDropped, withheldHeaders } from './withheld.ts';

/** Where no key is checked, each connection is a caller. */
const connectionScopes = new WeakMap<object, string>();

function scopeOf({ callerId, connection }: Exchange): string {
  const scope = callerId ?? connectionScopes.get(connection) ?? randomUUID();
  if (!callerId) connectionScopes.set(connection, scope);
  return scope;
}

function treatmentOf(request: GateRequest, { upstream }: Replica, server: Server): Treatment {
  const { exchange, caller, api, budget, salt } = request;
  const { rules, salter } = request.context;
  const isStrict = rules.config['isolate-callers'] === true;
  const isolates = rules.isolates && (isStrict || api !== UNKNOWN);
  const sharesCache = upstream['shared-cache'];
  return {
    server,
    extraMembers: upstream['extra-members'],
    counts: api.work !== 'nothing' && (budget !== undefined || salt !== undefined || rules.counts),
    budget: budget && leastOf(budget),
    narrowed: caller?.models !== undefined,
    isolation: isolates ? { isStrict, sharesCache, salter, scope: scopeOf(exchange) } : undefined,
  };
}

export const prepare: Step = stepInTurns(function* (request) {
  const { exchange, context, body, fields } = request;
  const replica = context.replicas.best(request.replicas, request.holder);
  const server = replica?.server;
  if (!replica || !server) return exchange.refuse(...NOT_KNOWN);
  const api = apiOn(server, request);
  if (!api) return exchange.refuse(...CLOSED);
  if (!mayUse(request.caller, server, request.namedModel)) return exchange.refuse('model_not_found');
  request.api = api;
  const treatment = treatmentOf(request, replica, server);
  const objection = objectionTo(request, replica, treatment);
  if (objection) return exchange.refuse(...objection);

  const edited = fields
    ? yield* readRequest(api, fields, totalLength(body), treatment)
    : unread(api, body, treatment.counts && (body.length > 0 || isUpgrade(exchange)));
  const { demand, counter } = edited;
  const withheld = withheldHeaders(exchange, treatment);
  nameDropped(exchange, edited.dropped, withheld, request.sealer !== undefined);
  // A compressed reply could not be read.
  if (counter || request.salt || context.replicas.routes || needsWatching(api, treatment))
    withheld.push('accept-encoding');
  request.body = edited.body;
  request.fields = undefined;
  request.replicas = request.replicas.filter((one) => one.settings === replica.settings);
  request.prepared = { call: new ModelCall(exchange), treatment, withheld, demand, counter };
});
