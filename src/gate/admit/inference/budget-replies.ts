/** What a caller is told of its budget, in the headers that OpenAI sends and its SDKs obey. */
import type { Standing } from '../../../access/budgets.ts';
import { addHeaders } from '../../../access/cors.ts';
import type { Exchange } from '../../../http/accept/exchange.ts';

/** Open requests may give enough back at any moment. */
const HELD_RETRY_MS = 1000;

/** As Go prints a duration, such as `120ms` or `6m0s`. */
function duration(ms: number): string {
  if (ms < 1000) return `${Math.ceil(ms)}ms`;
  const seconds = Math.ceil(ms / 1000);
  const hours = seconds >= 3600 ? `${Math.floor(seconds / 3600)}h` : '';
  const minutes = seconds >= 60 ? `${Math.floor(seconds / 60) % 60}m` : '';
  return `${hours}${minutes}${seconds % 60}s`;
}

/** `input` is the request's own, which is as good as spent. */
export function showStanding(exchange: Exchange, { limit, remaining, resetMs }: Standing, input: number): void {
  addHeaders(exchange, [
    ...['x-ratelimit-limit-tokens', String(limit)],
    ...['x-ratelimit-remaining-tokens', String(Math.max(0, remaining - input))],
    ...['x-ratelimit-reset-tokens', duration(resetMs)],
  ]);
}

export function refuseSpent(exchange: Exchange, { refused, resetMs }: Standing): undefined {
  if (refused === 'day' || refused === 'month') {
    const message = `This API key's tokens for the ${refused} are spent.`;
    addHeaders(exchange, ['x-should-retry', 'false']);
    return exchange.refuse('insufficient_quota', { retryAfterMs: resetMs, message });
  }
  const retryAfterMs = Math.max(1, Math.ceil(refused === 'held' ? Math.min(HELD_RETRY_MS, resetMs) : resetMs));
  const message =
    refused === 'held'
      ? "This API key's open requests may use all its tokens. Wait for one to end, or give them a lower max_tokens."
      : "This API key's tokens for the minute are spent. Try again after the time in Retry-After.";
  addHeaders(exchange, ['retry-after-ms', String(retryAfterMs)]);
  exchange.refuse('rate_limit_exceeded', { retryAfterMs, message });
}

export function refuseTooLarge(exchange: Exchange, budget: number): undefined {
  const message = `Together these answers could use more than the whole budget of ${budget} tokens. Ask for fewer, or set a lower max_tokens.`;
  addHeaders(exchange, ['x-should-retry', 'false']);
  exchange.refuse('rate_limit_exceeded', { message });
}
