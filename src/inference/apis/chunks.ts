/** Counts in OpenAI's `choices` format, which chat, completions and vLLM's transcription share. */
import type { CountMembers, Event } from '../reply/scanner.ts';
import type { Asked, Counter, Counts } from './types.ts';
import { countOf, objectOf, readUsage } from './usage.ts';

/** What the caller is to see: what it asked for, and what the gate did not ask for. */
export interface Wanted {
  usage: boolean;
  runningUsage: boolean;
  runningTimings: boolean;
}

const NONE: (keyof CountMembers)[] = [];
const hasUsage = ({ usage }: CountMembers): boolean => usage?.[0] === '{';
const isFinished = ({ finish_reason: reason }: CountMembers): boolean => reason?.[0] === '"';

/** llama.cpp's running counts are in `timings`. */
function read({ usage, timings }: CountMembers): Counts {
  const counts = readUsage(usage);
  const { cache_n: cached = 0, prompt_n: fresh, predicted_n: output } = objectOf(timings) ?? {};
  if (counts.input !== undefined || countOf(fresh) === undefined) return counts;
  return { input: countOf(Number(fresh) + Number(cached)), output: countOf(output), whole: false };
}

export class ChunkCounter implements Counter {
  readonly hides: Counter['hides'];
  readonly samples: number;
  readonly #asked: Asked;
  /** The last running count of each choice. Most are never needed, so they are read only at the end. */
  readonly #running = new Map<string | undefined, CountMembers>();
  /** Counts that stand apart from any choice. There is one, but llama.cpp sends one for each choice. */
  #totals: CountMembers[] = [];
  /** How many choices llama.cpp's whole reply had, of which it counts only the first. */
  #uncounted = 1;
  #usageRuns = false;
  #finished = 0;
  #wholeReplies = 0;
  /** The last event that had choices, if it holds the total in place of text. */
  #closing: CountMembers | undefined;

  /** Without `wanted`, nothing is hidden. */
  constructor(asked: Asked, wanted?: Wanted) {
    this.#asked = asked;
    this.samples = asked.samples;
    this.hides = wanted && ((event) => this.#hidden(event, wanted));
  }

  take({ members, choices, textBytes }: Event, isWholeReply: boolean): void {
    const { samples, prompts, running } = this.#asked;
    if (isWholeReply) this.#wholeReplies++;
    else if (choices > 0) {
      // Some servers put the total beside an empty choice. Where running counts were asked for, it may be one of those.
      const mayBeTotal = this.#finished >= samples * prompts || (!running && samples * prompts === 1);
      this.#closing = mayBeTotal && textBytes === 0 && hasUsage(members) ? members : undefined;
      if (isFinished(members)) this.#finished++;
      if (this.#closing) return;
    }
    const isLlama = members.timings !== undefined;
    if (!hasUsage(members) && !isLlama) return;
    if (!hasUsage(members) || (choices > 0 && !isWholeReply)) {
      this.#running.set(members.index, members);
      this.#usageRuns ||= hasUsage(members) && !isFinished(members);
    } else {
      if (!isLlama || this.#asked.samples === 1) this.#totals = [];
      this.#totals.push(members);
      if (isLlama) this.#uncounted = Math.max(1, choices);
    }
  }

  #hidden({ members, choices }: Event, wanted: Wanted): 'event' | (keyof CountMembers)[] {
    if (choices < 0 || (members.usage === undefined && members.timings === undefined)) return NONE;
    if (choices === 0 && hasUsage(members)) return wanted.usage ? NONE : 'event';
    const hidden: (keyof CountMembers)[] = [];
    if (!wanted.usage || (this.#usageRuns && !wanted.runningUsage && members !== this.#closing)) hidden.push('usage');
    if (!wanted.runningTimings && !isFinished(members)) hidden.push('timings');
    return hidden;
  }

  counts(): Counts {
    const { samples, prompts } = this.#asked;
    const running = [...this.#running.values()];
    const totals = this.#totals.length === 0 && this.#closing ? [this.#closing] : this.#totals;
    const [total] = totals;
    if (total && this.#uncounted > 1) {
      const { input, output = 0 } = read(total);
      return { input: prompts === 1 ? input : undefined, output: output * this.#uncounted, whole: false };
    }
    const finals = total ? totals : running.filter(isFinished);
    const expected = total ? (total.timings === undefined ? 1 : samples) : samples * prompts;
    const whole = finals.length >= expected && finals.every((one) => read(one).whole);
    const parts = (whole || running.length === 0 ? finals : running).map(read);
    // Each answer to a prompt states that prompt again.
    const once = (name: 'input' | 'cached'): number => {
      const counts = parts.map((part) => part[name] ?? 0);
      const most = counts.reduce((a, b) => Math.max(a, b), 0);
      return Math.max(most, Math.round(counts.reduce((sum, count) => sum + count, 0) / samples));
    };
    if (!parts.some(({ input }) => input !== undefined)) return { whole: false };
    const output = parts.reduce((sum, part) => sum + (part.output ?? 0), 0);
    return { input: once('input'), output, cached: once('cached'), whole: whole && this.#wholeReplies < 2 };
  }
}
