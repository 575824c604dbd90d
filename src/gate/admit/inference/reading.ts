/** The step that reads a body's members, and the means for a step to do long work on a body. */
import { beginsLikeJson, parseBody } from '../../../inference/request/read.ts';
import { inTurns, type Work } from '../../../util/turns.ts';
import type { GateRequest } from '../request.ts';
import type { Step } from '../runner.ts';

/** The work ends early if the caller leaves, or if what it keeps takes the caller over its share of memory. */
export function stepInTurns(work: (request: GateRequest) => Work): Step {
  return (request) => inTurns(work(request), (keptBytes) => request.holdMore?.(keptBytes) ?? true);
}

export const readFields: Step = stepInTurns(function* (request) {
  const { exchange, context, api, caller, body } = request;
  if (body.length === 0) return;
  const mustRead =
    api.body !== 'any' || caller?.models || context.replicas.routes || context.rules.config['isolate-callers'];
  if (!mustRead && !(yield* beginsLikeJson(body))) return;
  request.fields = yield* parseBody(api, body, exchange.headers['content-type'] ?? '');
});
