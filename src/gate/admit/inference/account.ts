/** The steps that find a caller's budget, and hold what a counted request may cost. */
import type { Budget } from '../../../access/budgets.ts';
import { outputToHold } from '../../../inference/demand.ts';
import type { Step } from '../runner.ts';
import { refuseSpent, refuseTooLarge, showStanding } from './budget-replies.ts';

export const findBudget: Step = (request) => {
  const { caller, context } = request;
  const { limits } = context.rules.config;
  const minute = caller?.tokensPerMinute ?? (limits['tokens-per-minute'] || undefined);
  const day = caller?.tokensPerDay ?? (limits['tokens-per-day'] || undefined);
  const month = caller?.tokensPerMonth ?? (limits['tokens-per-month'] || undefined);
  if ((minute ?? day ?? month) !== undefined) request.budget = { minute, day, month };
};

export const leastOf = (budget: Budget = {}): number =>
  Math.min(...Object.values(budget).filter((limit) => limit !== undefined));

export const openAccount: Step = (request) => {
  const { exchange, context, caller, holder, api, budget, model, rule = '', prepared } = request;
  if (!prepared?.counter) return;
  const { call, counter, demand } = prepared;
  const { accounts } = context.core;
  const least = leastOf(budget);
  const output = outputToHold(demand, least);
  // One answer ends with the model's context, but nothing else limits many.
  if (demand.choices > 1 && output > least) return refuseTooLarge(exchange, least);
  const path = rule.endsWith('*') ? (api.path ?? rule) : rule;
  const claim = budget && { holder, budget, tokens: demand.maxInput + output };
  call.account = { accounts, counter, choices: demand.choices, budgeted: Boolean(budget) };
  const opening = { id: exchange.id, keyId: caller?.id, customer: caller?.customer, model, path, demand, claim };
  return accounts.open(request.salt ? { ...opening, hasReceipt: true } : opening)?.then(({ standing, unavailable }) => {
    if (standing) showStanding(exchange, standing, demand.input);
    if (unavailable) exchange.refuse('unavailable');
    else if (standing?.refused) refuseSpent(exchange, standing);
  });
};
