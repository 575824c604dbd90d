/** The `usage` object, which OpenAI's APIs spell in two ways and Cohere's in a third. */
import { isObject, type JsonObject, tryJson } from '../../util/object.ts';
import type { Counter, Counts } from './types.ts';

/** Sums of these must stay exact, and no request comes near it. */
const MAX_COUNT = 2 ** 40;

export function countOf(value: unknown): number | undefined {
  return Number.isInteger(value) && Number(value) >= 0 && Number(value) < MAX_COUNT ? Number(value) : undefined;
}

export function objectOf(json: string | undefined): JsonObject | undefined {
  const value = json?.[0] === '{' ? tryJson(json) : undefined;
  return isObject(value) ? value : undefined;
}

/** `absentOutput` is the output of an API that states none. */
export function readUsage(json: string | undefined, absentOutput?: number): Counts {
  const outer = objectOf(json) ?? {};
  const usage = isObject(outer.billed_units) ? outer.billed_units : outer;
  const details = usage.prompt_tokens_details ?? usage.input_tokens_details;
  const input = countOf(usage.prompt_tokens ?? usage.input_tokens ?? usage.total_tokens);
  const isAllInput = usage.total_tokens === input;
  const output = countOf(usage.completion_tokens ?? usage.output_tokens) ?? (isAllInput ? 0 : absentOutput);
  const cached = isObject(details) ? countOf(details.cached_tokens) : undefined;
  // No request is without input, so zero stands for a count that the server does not have yet.
  if (!input) return { whole: false };
  return { input, output, cached, whole: output !== undefined };
}

/** For an API whose reply states its usage once. `isFinal` is given an event's `type`. */
export function lastUsage(absentOutput?: number, isFinal = (_: string): boolean => true): Counter {
  let usage: string | undefined;
  return {
    take({ members }, isWholeReply) {
      if (members.usage?.[0] === '{' && (isWholeReply || isFinal(members.type ?? ''))) usage = members.usage;
    },
    counts: () => readUsage(usage, absentOutput),
  };
}
