/** What happens to a request: the gate's own routes, then key, path and limit, then the steps in `inference/`. */

import { rateOf } from '../../access/buckets.ts';
import type { Caller, Decision, Denial } from '../../access/caller.ts';
import { ADMITTED, type Admission, type Quota, TOO_MANY_AT_ONCE } from '../../access/limiter.ts';
import { pathOf } from '../../access/paths.ts';
import { SEALED_PATH } from '../../sealed/protocol.ts';
import { messageOf } from '../../util/errors.ts';
import type { Log } from '../../util/log.ts';
import { applyCors } from '../accept/cors.ts';
import { credentialOf } from '../accept/credential.ts';
import type { Exchange } from '../accept/exchange.ts';
import type { Refusal } from '../accept/refusals.ts';
import type { CoreServices, State } from '../core/state.ts';
import type { Route } from '../routes/routes.ts';
import type { Inference } from './inference/steps.ts';
import type { Rules } from './rules.ts';

const DENIALS: Record<Denial['denied'], Refusal> = {
  missing: 'missing_api_key',
  invalid: 'invalid_api_key',
  expired: 'expired_api_key',
  revoked: 'revoked_api_key',
  unpaid: 'payment_required',
  forbidden: 'key_not_allowed',
  throttled: 'rate_limit_exceeded',
  guessing: 'too_many_failed_credentials',
  unavailable: 'unavailable',
};

/** A front's present condition. A reload replaces it whole, so one request sees one set of rules. */
export interface Context {
  state: State;
  rules: Rules;
  core: CoreServices;
  /** Absent behind Envoy. */
  inference: Inference | undefined;
  findRoute(path: string, exchange: Exchange): Route | undefined;
  log: Log;
}

/** Each step calls the next at once when it has its answer, so a known key under local limits costs no promise. */
export function handle(exchange: Exchange, context: Context): undefined {
  try {
    route(exchange, context);
  } catch (error) {
    fail(exchange, context, error);
  }
}

export function fail(exchange: Exchange, { log }: Pick<Context, 'log'>, error: unknown): undefined {
  log.error({ request_id: exchange.id, error: messageOf(error) }, 'a request failed');
  exchange.refuse('internal_error');
}

function later(exchange: Exchange, context: Context, step: Promise<void> | undefined): undefined {
  step?.catch((error) => fail(exchange, context, error));
}

function route(exchange: Exchange, context: Context): undefined {
  if (exchange.cancelled) return;
  const { rules } = context;
  const path = pathOf(exchange.target);
  if (path === undefined) return exchange.refuse('ambiguous_path');
  const own = context.findRoute(path, exchange);
  if (own) {
    exchange.route = path;
    exchange.own = true;
    return later(exchange, context, own(exchange, context));
  }
  if (!context.inference) return exchange.refuse('not_found');
  if (applyCors(exchange, rules.config.cors.origins)) return;
  if (path === SEALED_PATH) return later(exchange, context, unseal(exchange, context));
  if (context.state.halted.length > 0) return exchange.refuse('unavailable');

  const open = rules.publicPaths.match(path);
  if (open !== undefined) return limit(exchange, context, open, undefined);
  if (!rules.credentials) return checkPath(exchange, context, path, undefined);
  const decision = rules.credentials.decide(credentialOf(exchange.headers), path, exchange.connection.addressGroup);
  if (decision instanceof Promise)
    later(
      exchange,
      context,
      decision.then((made) => checkKey(exchange, context, path, made)),
    );
  else checkKey(exchange, context, path, decision);
}

/** The request inside comes to `handle` like any other. */
async function unseal(exchange: Exchange, { state, core, rules }: Context): Promise<void> {
  exchange.route = SEALED_PATH;
  exchange.own = true;
  const { openSealed } = await import('../sealed/gateway.ts');
  await openSealed(exchange, { hpke: state.hpke, core, checksKeys: rules.credentials !== undefined });
}

function checkKey(exchange: Exchange, context: Context, path: string, decision: Decision): undefined {
  if ('denied' in decision) return exchange.refuse(DENIALS[decision.denied], decision);
  exchange.callerId = decision.id;
  checkPath(exchange, context, path, decision);
}

function checkPath(exchange: Exchange, context: Context, path: string, caller: Caller | undefined): undefined {
  const rule = context.rules.paths.match(path);
  if (rule === undefined) return exchange.refuse('path_not_allowed');
  if (caller?.paths && caller.paths.match(path) === undefined) return exchange.refuse('key_not_allowed');
  limit(exchange, context, rule, caller);
}

function quotaOf(caller: Caller | undefined, usual: Quota): Quota {
  if (caller?.rate === undefined && caller?.burst === undefined) return usual;
  return { ...usual, ...rateOf(caller.rate ?? usual.rate, caller.burst) };
}

function limit(exchange: Exchange, context: Context, rule: string, caller: Caller | undefined): undefined {
  exchange.route = rule;
  const quota = quotaOf(caller, context.rules.quota);
  const id = caller?.customerId ?? caller?.id ?? exchange.connection.addressGroup;
  const holder = quota.concurrency > 0 ? id : undefined;
  const admission = quota.rate > 0 || holder ? context.core.limiter.admit(id, quota) : ADMITTED;
  if (typeof admission === 'number') proceed(exchange, context, caller, admission, holder);
  else
    later(
      exchange,
      context,
      admission.then((given) => proceed(exchange, context, caller, given, holder)),
    );
}

function proceed(
  exchange: Exchange,
  context: Context,
  caller: Caller | undefined,
  admission: Admission,
  holder: string | undefined,
): undefined {
  if (admission === TOO_MANY_AT_ONCE) return exchange.refuse('too_many_concurrent_requests');
  if (admission !== ADMITTED) return exchange.refuse('rate_limit_exceeded', { retryAfterMs: admission });
  if (exchange.closed) {
    if (holder) context.core.limiter.release(holder);
    return;
  }
  exchange.holder = holder;
  exchange.onAdmitted?.();
  context.inference?.serve(exchange, context.rules, context.state, caller);
}
