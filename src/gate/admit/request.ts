/** What the steps of the pipeline are given. */
import type { Budget } from '../../access/budgets.ts';
import type { Caller } from '../../access/caller.ts';
import type { Exchange } from '../../http/accept/exchange.ts';
import type { Sealer } from '../../http/forward/body.ts';
import { UNKNOWN } from '../../inference/apis/others.ts';
import type { Api } from '../../inference/apis/types.ts';
import type { Salter } from '../../inference/request/isolation.ts';
import type { Body, InferenceRequest, Treatment } from '../../inference/request/read.ts';
import type { Log } from '../../util/log.ts';
import type { CoreServices, State } from '../core/state.ts';
import type { Meter } from '../metrics/meter.ts';
import type { Route } from '../routes/documents.ts';
import type { ModelCall } from './inference/call.ts';
import type { ModelLists } from './inference/model-list.ts';
import type { Replica, Replicas } from './inference/replicas.ts';
import type { Rules } from './rules.ts';

/** A front's present condition. A reload replaces it whole, so one request sees one set of rules. */
export interface Context {
  state: State;
  rules: Rules;
  core: CoreServices;
  log: Log;
  meter: Meter | undefined;
  /** There are none behind Envoy. */
  replicas: Replicas;
  modelLists: ModelLists;
  salter: Salter;
  findRoute(path: string, exchange: Exchange): Route | undefined;
  /** Starts the request that was inside a sealed one at the first step, under the rules that hold by then. */
  serveInner(exchange: Exchange, onAdmitted: () => void): void;
}

/** A request that is ready for one kind of server. */
export interface Prepared extends Pick<InferenceRequest, 'demand' | 'counter'> {
  call: ModelCall;
  treatment: Treatment;
  /** The names of the headers that the server does not get. */
  withheld: string[];
}

/** One request, and what the steps have found out about it. Each comment names the step that sets the member. */
export class GateRequest {
  readonly exchange: Exchange;
  readonly context: Context;
  /** Called when the request has passed the checks of its key, its path and its rate. */
  readonly onAdmitted: (() => void) | undefined;
  /** `readPath`: the path without its query. */
  path = '';
  /** `serveOwnRoute` and `openSealed`: who answers, if not the upstream. A sealed request is counted by its inner one. */
  answeredBy: 'gate' | 'inner request' | undefined = undefined;
  /** `serveOwnRoute`, `openSealed` and `checkPath`: the route or rule that matched. Unlike the path, it is safe to log. */
  rule: string | undefined = undefined;
  /** `checkKey`: absent where no key is needed. */
  caller: Caller | undefined = undefined;
  /** `readAsk`: present if the caller asks for a receipt. */
  salt: Uint8Array | undefined = undefined;
  /** `findBudget` */
  budget: Budget | undefined = undefined;
  /** `checkRoute`: with `upstreams`, it is what the path is on most servers, until `prepare` has chosen one. */
  api: Api = UNKNOWN;
  /** `receiveWhole`: `prepare` replaces it with the edited body, and `send` drops it once the upstream has it. */
  body: Buffer[] = [];
  /** `receiveWhole`: stops counting the body against the caller's share of memory. */
  releaseBody: (() => void) | undefined = undefined;
  /** `receiveWhole`: counts more bytes with the body, and returns whether the request may go on. */
  holdMore: ((bytes: number) => boolean) | undefined = undefined;
  /** `receiveWhole`: encrypts the reply to an encrypted body. */
  sealer: Sealer | undefined = undefined;
  /** `readFields`: the body's members, until `prepare` has used them. Absent if the body is passed on unread. */
  fields: Body | undefined = undefined;
  /** `findModel`: the model as the caller spells it, and as the config does. */
  namedModel: string | undefined = undefined;
  model: string | undefined = undefined;
  /** `findModel`: those that serve the model. The steps up to `prepare` narrow them down. */
  replicas: Replica[] = [];
  /** `prepare` */
  prepared: Prepared | undefined = undefined;

  constructor(exchange: Exchange, context: Context, onAdmitted?: () => void) {
    this.exchange = exchange;
    this.context = context;
    this.onAdmitted = onAdmitted;
  }

  /** Whose limits and budgets it draws on: its customer's, or else its key's, or else its address's. */
  get holder(): string {
    return this.caller?.customerId ?? this.caller?.id ?? this.exchange.connection.addressGroup;
  }
}
