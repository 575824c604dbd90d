/** What a request is charged. */

import { type Demand, MAX_ASSUMED_OUTPUT } from './demand.ts';
import type { ReplyCounts } from './reply/reader.ts';

/** nginx's status for a caller who left before the reply began. */
export const CALLER_LEFT = 499;
/** The assumed pace of a generation of which nothing was seen. */
const TOKENS_PER_SECOND = 20;

export interface Cost {
  input: number;
  output: number;
  cached: number;
  estimated: boolean;
}

/** `reading` is absent if no reply began. */
export function costOf(demand: Demand, status: number, reading: ReplyCounts | undefined, seconds: number): Cost {
  const { input: stated = 0, output = 0, cached = 0, whole = false } = reading ?? {};
  if (whole) return { input: stated, output, cached, estimated: false };
  // A stream may begin by stating no input.
  const input = stated || demand.input;
  const failure = reading?.failure;
  const ran = failure ? failure === 'late' : (status >= 200 && status < 300) || status === CALLER_LEFT;
  if (!ran) return { input: 0, output: 0, cached: 0, estimated: true };
  const unseen = Math.min(Math.ceil(seconds * TOKENS_PER_SECOND), demand.maxOutput ?? MAX_ASSUMED_OUTPUT);
  const assumed = !reading || failure ? unseen * demand.choices : 0;
  const guess = demand.choices === 0 ? 0 : Math.max(reading?.seenOutput ?? 0, assumed);
  return { input, output: Math.max(output, guess), cached, estimated: true };
}
