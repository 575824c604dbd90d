/** The steps that find what a path is to the server, and whether the request's body must be read. */
import { isUpgrade } from '../../../http/accept/http1.ts';
import { gather } from '../../../http/forward/held.ts';
import type { ForwardingRules } from '../../../http/forward/relay.ts';
import { receiveBody, refuseFraming } from '../../../http/forward/request-body.ts';
import { PAGE, STORED, UNKNOWN } from '../../../inference/apis/others.ts';
import { OTHER } from '../../../inference/servers/index.ts';
import { routeOf } from '../../../inference/servers/routes.ts';
import { ehbpOpener } from '../../../tinfoil/gate/opener.ts';
import { STOP, type Step } from '../runner.ts';
import { asksForModels } from './model-list.ts';
import { apiOn, CLOSED, NOT_KNOWN, sendsBody } from './objections.ts';
import { awaitAnyServer, modelsOf } from './placement.ts';
import type { Replica } from './replicas.ts';

export const listModels: Step = ({ exchange, context, path, caller }) => {
  const { replicas, modelLists, rules, state } = context;
  if (!(replicas.routes || caller?.models) || !asksForModels(exchange, path)) return;
  return modelLists.answer(exchange, path, modelsOf(replicas, caller), rules.config, state.down ?? []);
};

/** With `upstreams`, the model decides which server matters, so `awaitReplica` waits instead. */
export const awaitServer: Step = ({ exchange, context: { replicas } }) => {
  return replicas.routes ? undefined : awaitAnyServer(exchange, replicas.all);
};

export const checkRoute: Step = (request) => {
  const { exchange, context, path } = request;
  const { routes, all } = context.replicas;
  const server = routes ? OTHER : all[0]?.server;
  if (!server) return exchange.refuse(...NOT_KNOWN);
  const api = routes ? routeOf(OTHER, path, sendsBody(exchange)).api : apiOn(server, request);
  if (!api || (routes && all.every((one) => one.server && !apiOn(one.server, request))))
    return exchange.refuse(...CLOSED);
  request.api = api;
};

export const checkFraming: Step = ({ exchange, context }) => {
  refuseFraming(exchange, context.rules.config.limits['body-size']);
};

export const streamUnread: Step = ({ exchange, context, api, caller, budget, salt }) => {
  const { replicas, rules, state, meter } = context;
  const mayHoldPrompt = api !== UNKNOWN && api !== PAGE && api !== STORED && (exchange.body || isUpgrade(exchange));
  if (replicas.routes || budget || salt || caller?.models || rules.readsAll || (rules.isolates && mayHoldPrompt))
    return;
  meter?.forwarding(exchange);
  const { relay } = replicas.all[0] as Replica;
  relay.send(exchange, rules.forwarding[0] as ForwardingRules, ehbpOpener(exchange, state.hpke, context.log));
  return STOP;
};

export const receiveWhole: Step = (request, resume) => {
  const { exchange, context } = request;
  if (isUpgrade(exchange)) return;
  if (exchange.body && (exchange.headers['content-encoding'] ?? 'identity').toLowerCase() !== 'identity') {
    return exchange.refuse('bad_request', { message: 'The request body may not be compressed.' });
  }
  const maxBytes = context.rules.config.limits['body-size'];
  receiveBody(exchange, maxBytes, ehbpOpener(exchange, context.state.hpke, context.log), ({ body, sealer }) => {
    request.sealer = sealer;
    gather(exchange, body ?? [], (whole, release, holdMore) => {
      request.body = whole;
      request.releaseBody = release;
      request.holdMore = holdMore;
      resume();
    });
  });
  return STOP;
};
