/** What happens to an admitted request: its route, its body, its model, a replica, that server's treatment, the budget. */

import { hkdfSync, randomUUID } from 'node:crypto';
import type { Caller } from '../../../access/caller.ts';
import { pathOf } from '../../../access/paths.ts';
import { PAGE, STORED, UNKNOWN } from '../../../inference/apis/others.ts';
import { responses } from '../../../inference/apis/responses.ts';
import { BadBody } from '../../../inference/request/fields.ts';
import { createSalter, type Salter } from '../../../inference/request/isolation.ts';
import {
  type Body,
  beginsLikeJson,
  modelOf,
  parseBody,
  readRequest,
  type Treatment,
  unread,
} from '../../../inference/request/read.ts';
import { isSameModel, OTHER } from '../../../inference/servers/index.ts';
import { routeOf } from '../../../inference/servers/routes.ts';
import type { Server } from '../../../inference/servers/types.ts';
import { totalLength } from '../../../util/bytes.ts';
import type { Log } from '../../../util/log.ts';
import type { Exchange } from '../../accept/exchange.ts';
import { isUpgrade } from '../../accept/http1.ts';
import type { CoreServices, State } from '../../core/state.ts';
import type { Tap } from '../../forward/forwarding.ts';
import type { ForwardingRules } from '../../forward/relay.ts';
import { receiveBody, refuseFraming } from '../../forward/request-body.ts';
import type { Rules } from '../rules.ts';
import { budgetOf, openAccount } from './account.ts';
import { ModelCall } from './call.ts';
import { CLOSED, type Job, NOT_KNOWN, needsWatching, objectionTo, opens } from './job.ts';
import { asksForModels, ModelLists } from './model-list.ts';
import { type Replica, Replicas } from './replicas.ts';
import { noticeId, noticeReuse } from './taps.ts';
import { nameDropped, withheldHeaders } from './withheld.ts';

/** A request whose body is in, and the replicas that serve its model. */
interface Placed {
  body: Buffer[];
  /** Absent if the body is passed on unread. */
  fields: Body | undefined;
  /** As the caller spells it, and as the config does. */
  named: string | undefined;
  model: string | undefined;
  replicas: Replica[];
}

function modelsInQuery({ target }: Exchange): string[] {
  const query = target.indexOf('?');
  return query === -1 ? [] : new URLSearchParams(target.slice(query)).getAll('model');
}

function mayUse(caller: Caller | undefined, server: Server, model: string | undefined): boolean {
  return model === undefined || (caller?.models?.some((own) => isSameModel(server, own, model)) ?? true);
}

export class Inference {
  readonly #replicas: Replicas;
  readonly #lists: ModelLists;
  readonly #core: CoreServices;
  readonly #log: Log;
  readonly #fail: (exchange: Exchange, error: unknown) => void;
  readonly #salter: Salter;
  /** Where no key is checked, each connection is a caller. */
  readonly #scopes = new WeakMap<object, string>();

  constructor(
    state: State,
    replicas: Replica[],
    core: CoreServices,
    log: Log,
    fail: (exchange: Exchange, error: unknown) => void,
  ) {
    this.#replicas = new Replicas(replicas);
    this.#lists = new ModelLists(this.#replicas);
    this.#core = core;
    this.#log = log;
    this.#fail = fail;
    // The same in every worker, and new at each start.
    this.#salter = createSalter(Buffer.from(hkdfSync('sha256', state.hpke.privateKey, '', 'teegate cache salt', 32)));
  }

  serve(exchange: Exchange, rules: Rules, state: State, caller: Caller | undefined): undefined {
    const path = pathOf(exchange.target) as string;
    const { routes, all } = this.#replicas;
    const first = all[0] as Replica;
    if ((routes || caller?.models) && asksForModels(exchange, path)) {
      const models = this.#modelsOf(caller);
      return this.#later(exchange, this.#lists.answer(exchange, path, models, rules.config, state.down ?? []));
    }
    const server = routes ? OTHER : first.server;
    if (!server) return this.#whenKnown(exchange, all, () => this.serve(exchange, rules, state, caller));
    const route = routeOf(server, path);
    const isOpen = routes
      ? all.some((one) => !one.server || opens(exchange, one.server, routeOf(one.server, path)))
      : opens(exchange, server, route);
    if (!isOpen) return exchange.refuse(...CLOSED);

    const { api } = route;
    const budget = budgetOf(rules, caller);
    const mayHoldPrompt = api !== UNKNOWN && api !== PAGE && api !== STORED && (exchange.body || isUpgrade(exchange));
    if (routes || budget || caller?.models || rules.readsAll || (rules.isolates && mayHoldPrompt)) {
      return this.#receive({ exchange, path, call: new ModelCall(exchange), rules, state, caller, api, budget });
    }
    this.#later(exchange, first.relay.send(exchange, rules.forwarding[0] as ForwardingRules, state.hpke));
  }

  /** The single upstream is taken to have all that a key names. */
  #modelsOf(caller: Caller | undefined): string[] {
    const { routes, models } = this.#replicas;
    return routes ? models.filter((model) => mayUse(caller, OTHER, model)) : [...new Set(caller?.models)];
  }

  #caught(exchange: Exchange, error: unknown): undefined {
    if (error instanceof BadBody) exchange.refuse('bad_request', { message: error.message });
    else this.#fail(exchange, error);
  }

  #later(exchange: Exchange, step: Promise<unknown> | undefined): undefined {
    step?.catch((error) => this.#caught(exchange, error));
  }

  /** Waits for one question to each, which has a deadline. */
  #whenKnown(exchange: Exchange, replicas: Replica[], next: () => void): undefined {
    const known = replicas.map((one) => one.learn().then(() => one.server ?? Promise.reject()));
    const proceed = (): unknown => exchange.closed || next();
    this.#later(
      exchange,
      Promise.any(known).then(proceed, () => exchange.refuse(...NOT_KNOWN)),
    );
  }

  #receive(job: Job): undefined {
    const { exchange, call, rules, state } = job;
    const maxBytes = rules.config.limits['body-size'];
    const read = (body: Buffer[]): void => {
      try {
        this.#findModel(job, body);
      } catch (error) {
        this.#caught(exchange, error);
      }
    };
    if (refuseFraming(exchange, maxBytes)) return;
    if (isUpgrade(exchange)) return void read([]);
    if (exchange.body && (exchange.headers['content-encoding'] ?? 'identity').toLowerCase() !== 'identity') {
      return exchange.refuse('bad_request', { message: 'The request body may not be compressed.' });
    }
    receiveBody(exchange, maxBytes, state.hpke, ({ body, sealer, written }) => {
      job.sealer = sealer;
      call.onWritten = written;
      if (body) call.gather(body, read);
      else read([]);
    });
  }

  #findModel(job: Job, body: Buffer[]): undefined {
    const { exchange, api, caller, rules } = job;
    const { routes } = this.#replicas;
    const [hasBody, narrowed] = [body.length > 0, caller?.models !== undefined];
    const mustRead = api.body !== 'any' || narrowed || routes || rules.config['isolate-callers'];
    const isRead = hasBody && (mustRead || beginsLikeJson(body));
    const fields = isRead ? parseBody(api, body, exchange.headers['content-type'] ?? '') : undefined;
    // A server takes a body's model from the body alone.
    const inQuery = modelsInQuery(exchange);
    const named = hasBody ? fields && modelOf(api, fields) : inQuery[0];
    const isNeeded = hasBody ? narrowed || (routes && api.path) : narrowed && isUpgrade(exchange);
    if (named === undefined && isNeeded) throw new BadBody('The request must name a "model".');
    if (inQuery.some((other) => other !== named)) throw new BadBody('The query and the body must name one "model".');
    const { model, replicas } = this.#replicas.serving(named ?? (routes ? this.#modelsOf(caller)[0] : undefined));
    if (replicas.length === 0 || !mayUse(caller, OTHER, named)) return exchange.refuse('model_not_found');

    const placed = { body, fields, named, model, replicas };
    const inPath = routes && api === STORED ? job.path.split('/')[3] : undefined;
    const stored = routes && api === responses ? fields?.text('previous_response_id') : inPath;
    if (stored === undefined) return this.#choose(job, placed);
    const toHolder = (index: number | null): undefined => {
      const holder = (inPath ? this.#replicas.all : replicas).filter((one) => one.index === index);
      if (!exchange.closed) this.#choose(job, holder.length > 0 ? { ...placed, replicas: holder } : placed);
    };
    this.#later(exchange, this.#core.responseHolder(stored).then(toHolder));
  }

  #choose(job: Job, placed: Placed): undefined {
    const { exchange, state } = job;
    const up = state.down?.length
      ? placed.replicas.filter(({ index }) => !state.down?.includes(index))
      : placed.replicas;
    if (up.length === 0) return exchange.refuse('unavailable');
    const replica = this.#replicas.best(up);
    if (!replica) return this.#whenKnown(exchange, up, () => this.#choose(job, placed));
    const { server, settings } = replica as Replica & { server: Server };
    const route = routeOf(server, job.path);
    if (!opens(exchange, server, route)) return exchange.refuse(...CLOSED);
    if (!mayUse(job.caller, server, placed.named)) return exchange.refuse('model_not_found');
    job.api = route.api;
    const treatment = this.#treatmentOf(job, replica, server);
    const objection = objectionTo(job, replica, treatment);
    if (objection) return exchange.refuse(...objection);

    const { body, fields, model } = placed;
    const request = fields
      ? readRequest(job.api, fields, totalLength(body), treatment)
      : unread(job.api, body, treatment.counts && (body.length > 0 || isUpgrade(exchange)));
    const withheld = withheldHeaders(exchange, treatment);
    nameDropped(exchange, request.dropped, withheld, job.sealer !== undefined);
    // A compressed reply could not be read.
    if (request.counter || this.#replicas.routes || needsWatching(job.api, treatment)) withheld.push('accept-encoding');
    job.call.body = request.body;
    const alike = up.filter((one) => one.settings === settings);
    const send = (): unknown => this.#send(job, alike, treatment, withheld) || exchange.refuse('unavailable');
    if (request.counter) this.#later(exchange, openAccount(this.#core.accounts, job, request, model, send));
    else send();
  }

  #treatmentOf({ exchange, rules, caller, api, budget }: Job, { upstream }: Replica, server: Server): Treatment {
    const isStrict = rules.config['isolate-callers'] === true;
    const isolates = rules.isolates && (isStrict || api !== UNKNOWN);
    const [sharesCache, salter] = [upstream['shared-cache'], this.#salter];
    return {
      server,
      extraMembers: upstream['extra-members'],
      counts: api.work !== 'nothing' && (budget !== undefined || rules.counts),
      budget: budget && Math.min(...Object.values(budget).filter((limit) => limit !== undefined)),
      narrowed: caller?.models !== undefined,
      isolation: isolates ? { isStrict, sharesCache, salter, scope: this.#scopeOf(exchange) } : undefined,
    };
  }

  #scopeOf({ callerId, connection }: Exchange): string {
    const scope = callerId ?? this.#scopes.get(connection) ?? randomUUID();
    if (!callerId) this.#scopes.set(connection, scope);
    return scope;
  }

  #tapFor({ exchange, call, api, state }: Job, replica: Replica, treatment: Treatment): Tap | undefined {
    if (api === responses && this.#replicas.routes) {
      return noticeId(call, (id) => this.#core.noteResponse([id, replica.index]));
    }
    // A reply that nothing reads goes to the caller as it came.
    if (!needsWatching(api, treatment)) return call.account && call;
    return noticeReuse(call, api, () => {
      replica.lacksFlagAt = state.reloads;
      const message = `the upstream reused a prompt, so this path gets 503: start it with ${treatment.server.needsFlag?.flag} and reload the gate, or set upstream.shared-cache`;
      this.#log.error({ request_id: exchange.id, path: api.path }, message);
      exchange.break();
    });
  }

  /** A replica that refuses the connection has seen nothing, so the next may be tried. Returns whether one was. */
  #send(job: Job, replicas: Replica[], treatment: Treatment, withheld: string[]): boolean {
    const { exchange, call, rules, sealer } = job;
    if (exchange.cancelled) return true;
    // The body is now in one server's dialect.
    const replica = this.#replicas.takeTurn(replicas.filter(({ server }) => server === treatment.server));
    if (!replica) return false;
    call.moveTo(replica);
    const usual = rules.forwarding[replica.index] as ForwardingRules;
    const forwarding: ForwardingRules =
      withheld.length > 0 ? { ...usual, headers: (sent) => usual.headers(sent, withheld) } : usual;
    if (isUpgrade(exchange)) this.#later(exchange, replica.relay.send(exchange, forwarding));
    else {
      const body = call.body.length > 0 ? call.body : null;
      const reroute = (): boolean =>
        this.#send(
          job,
          replicas.filter((one) => one !== replica),
          treatment,
          withheld,
        );
      const tap = this.#tapFor(job, replica, treatment);
      replica.relay.deliver(exchange, forwarding, { body, sealer, written: call.written }, { tap, reroute });
    }
    return true;
  }
}
