/** The last step, which hands a prepared request to a replica. */
import { isUpgrade } from '../../../http/accept/http1.ts';
import type { Destination, Tap } from '../../../http/forward/forwarding.ts';
import type { ForwardingRules } from '../../../http/forward/relay.ts';
import { responses } from '../../../inference/apis/responses.ts';
import type { GateRequest, Prepared } from '../request.ts';
import type { Step } from '../runner.ts';
import { needsWatching } from './objections.ts';
import type { Replica } from './replicas.ts';
import { isFailure } from './standing.ts';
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

/** The last replica in service stays so, however it fails. */
function blame(replica: Replica, { exchange, context, holder, model }: GateRequest, error: unknown): void {
  const serves = ({ index, server, standing }: Replica): boolean =>
    index !== replica.index &&
    Boolean(server) &&
    !context.state.down?.includes(index) &&
    !standing.isLeftOutFor(holder);
  const pauseMs = replica.standing.failed(holder, context.replicas.serving(model).replicas.some(serves));
  if (pauseMs === undefined) return;
  const fields = { request_id: exchange.id, upstream: replica.index, error, seconds: pauseMs / 1000 };
  context.log.warn(fields, 'a replica keeps failing, and is left out for a while');
}

/** Notes how the replica does with the request, and gives what passes that on if the replica was sent nothing. */
function follow(
  replica: Replica,
  replicas: Replica[],
  request: GateRequest,
  prepared: Prepared,
): Destination['reroute'] {
  const { exchange } = request;
  let hasFailed = false;
  exchange.onClose(() => {
    if (hasFailed || exchange.outcome !== 'proxied') return;
    if (isFailure(exchange.status)) blame(replica, request, `status ${exchange.status}`);
    else if (exchange.status < 400) replica.standing.succeeded();
  });
  return (isUnsent, cause) => {
    hasFailed = true;
    blame(replica, request, cause);
    const others = replicas.filter((one) => one !== replica);
    return isUnsent && sendToOneOf(others, request, prepared);
  };
}

/** Returns whether a replica was left to try. */
function sendToOneOf(replicas: Replica[], request: GateRequest, prepared: Prepared): boolean {
  const { exchange, context, body, sealer } = request;
  const { call, treatment, withheld } = prepared;
  // The body is now in one server's dialect.
  const alike = replicas.filter(({ server }) => server === treatment.server);
  const replica = context.replicas.takeTurn(alike, request.holder);
  if (!replica) return false;
  call.moveTo(replica);
  const usual = context.rules.forwarding[replica.index] as ForwardingRules;
  const rules: ForwardingRules =
    withheld.length > 0 ? { ...usual, headers: (sent) => usual.headers(sent, withheld) } : usual;
  const reroute = context.replicas.routes ? follow(replica, replicas, request, prepared) : undefined;
  if (isUpgrade(exchange)) {
    replica.relay.upgrade(exchange, rules, reroute);
    return true;
  }
  function written(error?: Error | null): void {
    if (error) return;
    request.body = [];
    request.releaseBody?.();
  }
  const watchers = { tap: tapFor(request, prepared, replica), reroute };
  replica.relay.deliver(exchange, rules, { body: body.length > 0 ? body : null, sealer, written }, watchers);
  return true;
}

export const send: Step = (request) => {
  const { exchange, context, replicas, prepared } = request;
  if (!prepared || !sendToOneOf(replicas, request, prepared)) return exchange.refuse('unavailable');
  context.meter?.forwarding(exchange);
};
