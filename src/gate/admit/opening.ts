/** The first steps, which need no key. */
import { applyCors } from '../../access/cors.ts';
import { pathOf } from '../../access/paths.ts';
import type { Exchange } from '../../http/accept/exchange.ts';
import { SEALED_PATH } from '../../sealed/protocol.ts';
import { openSealed as openGateway } from '../sealed/gateway.ts';
import type { GateRequest } from './request.ts';
import { STOP, type Step } from './runner.ts';

export const readPath: Step = (request) => {
  const path = pathOf(request.exchange.target);
  if (path === undefined) return request.exchange.refuse('ambiguous_path');
  request.path = path;
};

export const serveOwnRoute: Step = (request) => {
  const { exchange, context, path } = request;
  const route = context.findRoute(path, exchange);
  if (!route) return;
  request.answeredBy = 'gate';
  request.rule = path;
  return route(exchange, context)?.then(() => STOP) ?? STOP;
};

export const requireUpstream: Step = ({ exchange, context }) => {
  if (context.replicas.all.length === 0) return exchange.refuse('not_found');
};

/** Its reply repeats the request (RFC 9110, section 9.3.8), with the credentials that the gate has added. */
export const refuseTrace: Step = ({ exchange }) => {
  if (exchange.method === 'TRACE') return exchange.refuse('method_not_allowed');
};

export const checkOrigin: Step = ({ exchange, context }) => {
  applyCors(exchange, context.rules.config.cors.origins);
};

async function unseal(request: GateRequest): Promise<typeof STOP> {
  const { state, core, rules, serveInner } = request.context;
  function serve(inner: Exchange, onAdmitted: () => void): void {
    request.answeredBy = 'inner request';
    serveInner(inner, onAdmitted);
  }
  await openGateway(request.exchange, { hpke: state.hpke, core, checksKeys: Boolean(rules.credentials), serve });
  return STOP;
}

export const openSealed: Step = (request) => {
  if (request.path !== SEALED_PATH) return;
  request.answeredBy = 'gate';
  request.rule = SEALED_PATH;
  return unseal(request);
};

/** Nothing is forwarded while the GPUs or a required dependency are not verified. */
export const requireVerified: Step = ({ exchange, context }) => {
  if (context.state.halted.length > 0) return exchange.refuse('unavailable');
};
