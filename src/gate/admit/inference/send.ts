/** The last step, which hands a prepared request to a replica. */
import { isUpgrade } from '../../../http/accept/http1.ts';
import type { Tap } from '../../../http/forward/forwarding.ts';
import type { ForwardingRules } from '../../../http/forward/relay.ts';
import { responses } from '../../../inference/apis/responses.ts';
import type { GateRequest, Prepared } from '../request.ts';
import type { Step } from '../runner.ts';
import { needsWatching } from './objections.ts';
import type { Replica } from './replicas.ts';
import { noticeId, noticeReuse } from './taps.ts';

/** What reads the reply. Without one, the reply goes to the caller as it came. */
function tapFor(
  { exchange, context, api }: GateRequest,
  { call, treatment }: Prepared,
  replica: Replica,
): Tap | undefined {
  if (api === responses && context.replicas.routes) {
    return noticeId(call, (id) => context.core.noteResponse([id, replica.index]));
  }
  if (!needsWatching(api, treatment)) return call.account && call;
  return noticeReuse(call, api, () => {
    replica.lacksFlagAt = context.state.reloads;
    const advice = `start it with ${treatment.server.needsFlag?.flag} and reload the gate, or set upstream.shared-cache`;
    const message = `the upstream reused a prompt, so this path gets 503: ${advice}`;
    context.log.error({ request_id: exchange.id, path: api.path }, message);
    exchange.break();
  });
}

/** Returns whether a replica was left to try. One that refuses the connection has seen nothing, so the next may be. */
function sendToOneOf(replicas: Replica[], request: GateRequest, prepared: Prepared): boolean {
  const { exchange, context, body, sealer } = request;
  const { call, treatment, withheld } = prepared;
  // The body is now in one server's dialect.
  const replica = context.replicas.takeTurn(replicas.filter(({ server }) => server === treatment.server));
  if (!replica) return false;
  call.moveTo(replica);
  const usual = context.rules.forwarding[replica.index] as ForwardingRules;
  const rules: ForwardingRules =
    withheld.length > 0 ? { ...usual, headers: (sent) => usual.headers(sent, withheld) } : usual;
  if (isUpgrade(exchange)) {
    replica.relay.send(exchange, rules);
    return true;
  }
  function written(error?: Error | null): void {
    if (error) return;
    request.body = [];
    request.releaseBody?.();
  }
  const others = (): Replica[] => replicas.filter((one) => one !== replica);
  const watchers = { tap: tapFor(request, prepared, replica), reroute: () => sendToOneOf(others(), request, prepared) };
  replica.relay.deliver(exchange, rules, { body: body.length > 0 ? body : null, sealer, written }, watchers);
  return true;
}

export const send: Step = (request) => {
  const { exchange, context, replicas, prepared } = request;
  if (!prepared || !sendToOneOf(replicas, request, prepared)) return exchange.refuse('unavailable');
  context.meter?.forwarding(exchange);
};
