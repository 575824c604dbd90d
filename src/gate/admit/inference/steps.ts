/** What happens to an admitted request when the gate reads bodies: the body, the model, the budget, and then a replica. */

import { hkdfSync, randomUUID } from 'node:crypto';
import type { Budget } from '../../../access/budgets.ts';
import type { Caller } from '../../../access/caller.ts';
import { pathOf } from '../../../access/paths.ts';
import { countsTokens, upstreamsOf } from '../../../config/inference.ts';
import { apiAt, FREE } from '../../../inference/apis/index.ts';
import type { Api } from '../../../inference/apis/types.ts';
import { BadBody } from '../../../inference/request/fields.ts';
import { createSalter, type Salter } from '../../../inference/request/isolation.ts';
import {
  beginsLikeJson,
  type InferenceRequest,
  readRequest,
  type Treatment,
  unread,
} from '../../../inference/request/read.ts';
import type { Exchange } from '../../accept/exchange.ts';
import { isUpgrade } from '../../accept/http1.ts';
import type { State } from '../../core/state.ts';
import type { Accounts } from '../../core/usage/ledger.ts';
import type { Sealer } from '../../forward/body.ts';
import type { ForwardingRules, Relay } from '../../forward/relay.ts';
import { receiveBody, refuseFraming } from '../../forward/request-body.ts';
import type { Rules } from '../rules.ts';
import { budgetOf, openAccount } from './account.ts';
import { ModelCall } from './call.ts';
import { asksForModels, listModels } from './model-list.ts';
import { Replicas } from './replicas.ts';

/** One request, and the rules that it was admitted under. */
interface Job {
  exchange: Exchange;
  call: ModelCall;
  rules: Rules;
  state: State;
  caller: Caller | undefined;
  api: Api;
  budget: Budget | undefined;
  counts: boolean;
  sealer?: Sealer;
}

function modelsInQuery({ target }: Exchange): string[] {
  const query = target.indexOf('?');
  return query === -1 ? [] : new URLSearchParams(target.slice(query)).getAll('model');
}

const badRequest = ({ exchange }: Job, message: string): undefined => exchange.refuse('bad_request', { message });

export class Inference {
  readonly #replicas: Replicas;
  readonly #accounts: Accounts;
  readonly #fail: (exchange: Exchange, error: unknown) => void;
  readonly #salter: Salter;
  /** Where no key is checked, each connection is a caller. */
  readonly #scopes = new WeakMap<object, string>();

  constructor(state: State, relays: Relay[], accounts: Accounts, fail: (exchange: Exchange, error: unknown) => void) {
    this.#replicas = new Replicas(upstreamsOf(state.config), relays);
    this.#accounts = accounts;
    this.#fail = fail;
    // The same in every worker, and new at each start.
    this.#salter = createSalter(Buffer.from(hkdfSync('sha256', state.hpke.privateKey, '', 'teegate cache salt', 32)));
  }

  serve(exchange: Exchange, rules: Rules, state: State, caller: Caller | undefined): undefined {
    const path = pathOf(exchange.target) as string;
    if ((this.#replicas.routes || caller?.models) && asksForModels(exchange, path)) {
      return listModels(exchange, path, this.#replicas.models(caller?.models));
    }
    const maxBytes = rules.config.limits['body-size'];
    if (refuseFraming(exchange, maxBytes)) return;
    const [api, budget, call] = [apiAt(path), budgetOf(rules, caller), new ModelCall(exchange)];
    const counts = api !== FREE && (budget !== undefined || countsTokens(rules.config));
    const job: Job = { exchange, call, rules, state, caller, api, budget, counts };
    if (isUpgrade(exchange)) return this.#openWebSocket(job);
    if (exchange.body && (exchange.headers['content-encoding'] ?? 'identity').toLowerCase() !== 'identity') {
      return badRequest(job, 'The request body may not be compressed.');
    }
    receiveBody(exchange, maxBytes, state.hpke, ({ body, sealer, written }) => {
      job.sealer = sealer;
      call.onWritten = written;
      if (body) call.gather(body, (whole) => this.#guarded(job, () => this.#read(job, whole)));
      else this.#guarded(job, () => this.#checkModel(job, unread(api, [], false), false));
    });
  }

  #guarded(job: Job, step: () => void): void {
    try {
      step();
    } catch (error) {
      if (error instanceof BadBody) badRequest(job, error.message);
      else this.#fail(job.exchange, error);
    }
  }

  /** Its messages are not read, so it must not be a way round a budget or an API that is counted. */
  #openWebSocket(job: Job): undefined {
    if (job.budget || job.api.path) {
      const message = 'The gate cannot count or isolate a WebSocket. Use HTTP requests.';
      return job.exchange.refuse('key_not_allowed', { message });
    }
    this.#checkModel(job, unread(job.api, [], job.counts), job.caller?.models !== undefined);
  }

  #read(job: Job, body: Buffer[]): undefined {
    const { exchange, api, caller, counts } = job;
    const type = exchange.headers['content-type'] ?? '';
    const isolation = job.rules.config['isolate-callers'] ? this.#isolationOf(exchange) : undefined;
    const narrowed = caller?.models !== undefined;
    const needsModel = narrowed || (this.#replicas.routes && api.path !== undefined);
    const mustRead = api.path || isolation || needsModel || this.#replicas.routes;
    const request =
      mustRead || beginsLikeJson(body)
        ? readRequest(api, body, type, { counts, budgeted: job.budget !== undefined, narrowed, isolation })
        : unread(api, body, counts);
    this.#checkModel(job, request, needsModel);
  }

  #isolationOf({ callerId, connection }: Exchange): Treatment['isolation'] {
    const scope = callerId ?? this.#scopes.get(connection) ?? randomUUID();
    if (!callerId) this.#scopes.set(connection, scope);
    return { salter: this.#salter, scope };
  }

  #checkModel(job: Job, request: InferenceRequest, isNeeded: boolean): undefined {
    const { exchange, caller } = job;
    // A server takes a body's model from the body alone.
    const inQuery = modelsInQuery(exchange);
    const named = request.body.length > 0 ? request.model : inQuery[0];
    if (named === undefined && isNeeded) return badRequest(job, 'The request must name a "model".');
    if (inQuery.some((other) => other !== named))
      return badRequest(job, 'The query and the body must name one "model".');
    if (named !== undefined && !(this.#replicas.serves(named) && (caller?.models?.includes(named) ?? true))) {
      return exchange.refuse('model_not_found');
    }
    const model = named ?? (this.#replicas.routes ? this.#replicas.models(caller?.models)[0] : undefined);
    if (model === undefined && this.#replicas.routes) return exchange.refuse('model_not_found');
    job.call.body = request.body;
    const send = (): boolean => this.#send(job, model, []);
    if (!request.counter) send();
    else openAccount(this.#accounts, job, request, model, send)?.catch((error) => this.#fail(exchange, error));
  }

  /** A replica that refuses the connection has seen nothing, so the next may be tried. */
  #send(job: Job, model: string | undefined, tried: number[]): boolean {
    const { exchange, call, rules, state, sealer } = job;
    if (exchange.cancelled) return false;
    const replica = this.#replicas.choose(model, [...(state.down ?? []), ...tried]);
    if (!replica) {
      if (tried.length === 0) exchange.refuse('unavailable');
      return false;
    }
    call.moveTo(replica);
    const forwarding = rules.forwarding[replica.index] as ForwardingRules;
    if (isUpgrade(exchange)) replica.relay.send(exchange, forwarding)?.catch((error) => this.#fail(exchange, error));
    else {
      const body = call.body.length > 0 ? call.body : null;
      const reroute = (): boolean => this.#send(job, model, [...tried, replica.index]);
      replica.relay.deliver(exchange, forwarding, { body, sealer, written: call.written }, { tap: call, reroute });
    }
    return true;
  }
}
