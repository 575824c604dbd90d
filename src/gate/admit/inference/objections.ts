/** The reasons for which a server may not get a request. */

import type { Exchange } from '../../../http/accept/exchange.ts';
import { isUpgrade } from '../../../http/accept/http1.ts';
import { UNKNOWN } from '../../../inference/apis/others.ts';
import type { Api } from '../../../inference/apis/types.ts';
import type { Treatment } from '../../../inference/request/read.ts';
import { isOpen, routeOf } from '../../../inference/servers/routes.ts';
import type { Server } from '../../../inference/servers/types.ts';
import type { Refusal, RefusalDetails } from '../../../protocol/refusals.ts';
import type { GateRequest } from '../request.ts';
import type { Replica } from './replicas.ts';

type Objection = [Refusal, RefusalDetails];

export const NOT_KNOWN: Objection = [
  'unavailable',
  { cause: 'The upstream has not said which server it is. If this lasts, the operator can set upstream.server.' },
];
export const CLOSED: Objection = [
  'path_not_allowed',
  {
    message: 'This path is not allowed. It is no safe route of this server, so only an exact entry in paths opens it.',
  },
];

/** A sealed or HTTP/2 request can have a body that turns out to be empty, so that of a GET does not count. */
export function sendsBody({ method, body }: Exchange): boolean {
  return body !== undefined && method !== 'GET' && method !== 'HEAD';
}

/** What the request's path is on this server, if the request may go there. */
export function apiOn(server: Server, { exchange, path, rule }: GateRequest): Api | undefined {
  const route = routeOf(server, path, sendsBody(exchange));
  return isOpen(server, route, exchange, rule?.endsWith('*') === false) ? route.api : undefined;
}

/** Whether only a reply can tell that the server keeps this prompt apart from the others. */
export function needsWatching(api: Api, { server, isolation }: Treatment): boolean {
  return isolation?.sharesCache === false && server.needsFlag?.apis.includes(api) === true;
}

export function objectionTo(request: GateRequest, replica: Replica, treatment: Treatment): Objection | undefined {
  const { exchange, api, budget, context } = request;
  const { server, isolation } = treatment;
  // Its messages are not read, so it must not be a way round a budget or an API that is counted.
  if (isUpgrade(exchange) && (budget || api.path)) {
    return ['key_not_allowed', { message: 'The gate cannot count or isolate a WebSocket. Use HTTP requests.' }];
  }
  if (api.isOpaque && (budget || isolation?.isStrict)) {
    const setting = budget ? 'a budget' : 'isolate-callers: true';
    return ['path_not_allowed', { message: `The gate cannot isolate or count this path, so ${setting} closes it.` }];
  }
  if (!isolation || isolation.sharesCache || !exchange.body || api === UNKNOWN || api.work === 'nothing') return;
  const lacksFlag = needsWatching(api, treatment) && replica.lacksFlagAt === context.state.reloads;
  if (!lacksFlag && server.sharesCache !== 'all' && !server.sharesCache?.includes(api)) return;
  const cause =
    "On this path the server cannot keep callers' caches apart. The operator can set upstream.shared-cache.";
  return ['unavailable', { cause }];
}
