/** Takes a request through a list of steps. */
import { BadBody } from '../../inference/request/fields.ts';
import { messageOf } from '../../util/errors.ts';
import type { GateRequest } from './request.ts';

/** Says that the step has taken the request over. It may give it back by calling `resume`. */
export const STOP: unique symbol = Symbol('stop');

/**
 * A step returns nothing to let the request go on, or a promise if it must wait first. It ends the request by answering
 * it, usually with `exchange.refuse`.
 */
export type Step = (request: GateRequest, resume: () => void) => Promise<unknown> | typeof STOP | undefined;

function fail({ exchange, context }: GateRequest, error: unknown): undefined {
  if (error instanceof BadBody) return exchange.refuse('bad_request', { message: error.message });
  context.log.error({ request_id: exchange.id, error: messageOf(error) }, 'a request failed');
  exchange.refuse('internal_error');
}

/** It makes no promise of its own, so a request that no step has to wait for is forwarded at once. */
export function run(steps: Step[], request: GateRequest): void {
  let next = 0;
  function resume(): void {
    try {
      while (next < steps.length && request.exchange.awaitsReply) {
        const result = (steps[next++] as Step)(request, resume);
        if (result === undefined) continue;
        if (result === STOP) return;
        result.then(
          (outcome) => outcome === STOP || resume(),
          (error) => fail(request, error),
        );
        return;
      }
    } catch (error) {
      fail(request, error);
    }
  }
  resume();
}
