/** Counts that a reply states somewhere other than `usage`, as each server's own API does. */
import type { Counts } from '../apis/types.ts';
import { countOf, objectOf, readUsage } from '../apis/usage.ts';
import type { CountMembers } from './scanner.ts';

/** For a transcription that states its length and no tokens. Speech models take from 25 to 50 frames a second. */
const TOKENS_PER_SECOND = 25;

const numberOf = (json: string | undefined): number | undefined => countOf(Number(json));

function read(members: CountMembers, isWholeReply: boolean): Counts {
  const { usage, duration, timings, billed_units: billed, finish_reason: reason } = members;
  if (billed) return readUsage(billed, 0);
  const input = numberOf(members.tokens_evaluated ?? members.prompt_tokens ?? members.prompt_eval_count);
  if (input) {
    const output = numberOf(members.tokens_predicted ?? members.completion_tokens ?? members.eval_count);
    const cached = numberOf(members.cached_tokens) ?? countOf(objectOf(timings)?.cache_n);
    const isLast = members.stop === 'true' || members.done === 'true' || (reason ?? 'null') !== 'null';
    return { input, output, cached, whole: isWholeReply || isLast };
  }
  const seconds = Number(objectOf(usage)?.seconds ?? duration?.replaceAll('"', ''));
  return { input: countOf(Math.ceil(seconds * TOKENS_PER_SECOND)), whole: false };
}

export class NativeCounts {
  readonly #samples: number;
  /** The last event of each answer in a stream, or each object of a whole reply. */
  readonly #answers = new Map<string | number | undefined, CountMembers>();
  #isWholeReply = false;

  constructor(samples: number) {
    this.#samples = samples;
  }

  take(members: CountMembers, isWholeReply: boolean): void {
    const states =
      members.tokens_evaluated ?? members.prompt_tokens ?? members.prompt_eval_count ?? members.billed_units;
    if (states === undefined && !(isWholeReply && (members.duration ?? members.usage))) return;
    this.#isWholeReply = isWholeReply;
    this.#answers.set(isWholeReply ? this.#answers.size : members.index, members);
  }

  counts(): Counts | undefined {
    const parts = [...this.#answers.values()].map((members) => read(members, this.#isWholeReply));
    if (!parts.some(({ input }) => input)) return undefined;
    const sum = (name: 'input' | 'output' | 'cached'): number =>
      parts.reduce((total, part) => total + (part[name] ?? 0), 0);
    // Each answer to a prompt states that prompt again.
    const repeats = Math.min(this.#samples, parts.length);
    const [input, cached] = [Math.round(sum('input') / repeats), Math.round(sum('cached') / repeats)];
    const whole = parts.length >= this.#samples && parts.every((part) => part.whole);
    return { input, output: sum('output'), cached, whole };
  }
}
