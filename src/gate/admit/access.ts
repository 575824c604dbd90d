/** The steps that check a request's key, path and rate. */
import type { Caller, Decision, Denial } from '../../access/caller.ts';
import { credentialOf } from '../../access/key-headers.ts';
import { ADMITTED, type Admission, type Quota, TOO_MANY_AT_ONCE } from '../../access/limiter.ts';
import type { Refusal } from '../../protocol/refusals.ts';
import { rateOf } from '../../util/buckets.ts';
import type { GateRequest } from './request.ts';
import type { Step } from './runner.ts';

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

function applyDecision(request: GateRequest, decision: Decision): undefined {
  if ('denied' in decision) return request.exchange.refuse(DENIALS[decision.denied], decision);
  request.caller = decision;
  request.exchange.callerId = decision.id;
}

export const checkKey: Step = (request) => {
  const { exchange, context, path } = request;
  const { credentials, publicPaths } = context.rules;
  if (!credentials || publicPaths.match(path) !== undefined) return;
  const decision = credentials.decide(credentialOf(exchange.headers), path, exchange.connection.addressGroup);
  if (decision instanceof Promise) return decision.then((made) => applyDecision(request, made));
  applyDecision(request, decision);
};

export const checkPath: Step = (request) => {
  const { exchange, context, path, caller } = request;
  const rule = context.rules.publicPaths.match(path) ?? context.rules.paths.match(path);
  if (rule === undefined) return exchange.refuse('path_not_allowed');
  if (caller?.paths && caller.paths.match(path) === undefined) return exchange.refuse('key_not_allowed');
  request.rule = rule;
};

function quotaOf(caller: Caller | undefined, usual: Quota): Quota {
  if (caller?.rate === undefined && caller?.burst === undefined) return usual;
  return { ...usual, ...rateOf(caller.rate ?? usual.rate, caller.burst) };
}

export const limitRate: Step = ({ exchange, context, caller, holder }) => {
  const { limiter } = context.core;
  const quota = quotaOf(caller, context.rules.quota);
  if (quota.rate === 0 && quota.concurrency === 0) return;
  function apply(admission: Admission): undefined {
    if (admission === TOO_MANY_AT_ONCE) return exchange.refuse('too_many_concurrent_requests');
    if (admission !== ADMITTED) return exchange.refuse('rate_limit_exceeded', { retryAfterMs: admission });
    if (quota.concurrency > 0) exchange.onClose(() => limiter.release(holder));
  }
  const admission = limiter.admit(holder, quota);
  return typeof admission === 'number' ? apply(admission) : admission.then(apply);
};

export const reportAdmitted: Step = ({ onAdmitted }) => {
  onAdmitted?.();
};
