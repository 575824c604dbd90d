/** Opens a counted request's account: finds its caller's budget, and holds what the request may cost. */
import type { Budget } from '../../../access/budgets.ts';
import type { Caller } from '../../../access/caller.ts';
import type { Api } from '../../../inference/apis/types.ts';
import { outputToHold } from '../../../inference/demand.ts';
import type { InferenceRequest } from '../../../inference/request/read.ts';
import type { Exchange } from '../../accept/exchange.ts';
import type { Accounts } from '../../core/usage/ledger.ts';
import type { Rules } from '../rules.ts';
import { refuseSpent, refuseTooLarge, showStanding } from './budget-replies.ts';
import type { ModelCall } from './call.ts';

/** What an account needs to know of a request. */
export interface Charged {
  exchange: Exchange;
  call: ModelCall;
  caller: Caller | undefined;
  api: Pick<Api, 'path'>;
  budget: Budget | undefined;
}

export function budgetOf({ config: { limits } }: Rules, caller: Caller | undefined): Budget | undefined {
  const minute = caller?.tokensPerMinute ?? (limits['tokens-per-minute'] || undefined);
  const day = caller?.tokensPerDay ?? (limits['tokens-per-day'] || undefined);
  const month = caller?.tokensPerMonth ?? (limits['tokens-per-month'] || undefined);
  return (minute ?? day ?? month) === undefined ? undefined : { minute, day, month };
}

/** Either refuses the request or calls `send`. There is a promise only if that has to wait, and it may reject. */
export function openAccount(
  accounts: Accounts,
  { exchange, call, caller, api, budget }: Charged,
  { demand, counter }: Pick<InferenceRequest, 'demand' | 'counter'>,
  model: string | undefined,
  send: () => void,
): Promise<void> | undefined {
  const least = Math.min(...Object.values(budget ?? {}).filter((limit) => limit !== undefined));
  const output = outputToHold(demand, least);
  // One answer ends with the model's context, but nothing else limits many.
  if (demand.choices > 1 && output > least) return refuseTooLarge(exchange, least);
  const rule = String(exchange.route);
  const path = rule.endsWith('*') ? (api.path ?? rule) : rule;
  const claim = budget && { holder: caller?.customerId ?? call.holder, budget, tokens: demand.maxInput + output };
  call.account = counter && { accounts, counter, choices: demand.choices, budgeted: Boolean(budget) };
  const { id, callerId: keyId } = exchange;
  const waiting = accounts.open({ id, keyId, customer: caller?.customer, model, path, demand, claim });
  if (!waiting) send();
  return waiting?.then(({ standing, unavailable }) => {
    if (standing) showStanding(exchange, standing, demand.input);
    if (unavailable) exchange.refuse('unavailable');
    else if (standing?.refused) refuseSpent(exchange, standing);
    else send();
  });
}
