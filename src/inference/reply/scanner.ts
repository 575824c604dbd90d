/**
 * Picks the counts out of a JSON object that arrives in pieces, keeping nothing else of it. It follows strings and
 * nesting, so nothing that a model writes can pass for a count. The text is bytes as Latin-1.
 */
import { isEscaped } from '../../util/json.ts';
import { words } from '../apis/members.ts';

const MAX_NAME_LENGTH = 20;
const MAX_VALUE_LENGTH = 2 ** 14;

/** The JSON of each member that tells of counts. */
export interface CountMembers {
  /** At the top, or in one of `HOLDS_USAGE`. */
  usage?: string;
  timings?: string;
  type?: string;
  done?: string;
  prompt_eval_count?: string;
  eval_count?: string;
  /** These two are of the last choice, or else at the top. SGLang also has the second in `meta_info`. */
  index?: string;
  finish_reason?: string;
  /** llama.cpp's own API. */
  tokens_evaluated?: string;
  tokens_predicted?: string;
  stop?: string;
  /** In SGLang's `meta_info`. */
  prompt_tokens?: string;
  completion_tokens?: string;
  cached_tokens?: string;
  /** In Cohere's `meta`. */
  billed_units?: string;
  /** In a transcription: the seconds of sound. */
  duration?: string;
  /** Only its start, if it is long. */
  error?: string;
}

/** A whole reply, or one event of a stream. */
export interface Event {
  members: CountMembers;
  /** How many `choices` it has, or -1 without that member. */
  choices: number;
  /** How much of it the model wrote. */
  textBytes: number;
  errorBytes: number;
}

/** A top-level member, from the comma or brace before it to the one after it. */
export type Span = [name: keyof CountMembers, start: number, end: number];

/** Compared in place, since cutting out each name would cost more than all else. */
const WANTED = words(`usage timings type done prompt_eval_count eval_count index finish_reason tokens_evaluated
  tokens_predicted stop duration error`);
const IN_META = words('prompt_tokens completion_tokens cached_tokens billed_units');
const HOLDS_USAGE = words('response message delta x_groq');
export const TEXTS = words('content text delta response reasoning reasoning_content thinking arguments partial_json');
const NAMES = [
  ...WANTED,
  ...IN_META,
  ...TEXTS,
  ...words('choices message segments x_groq meta meta_info token_ids output_ids'),
];
const BY_LENGTH = Array.from({ length: MAX_NAME_LENGTH + 1 }, (_, length) =>
  NAMES.filter((name) => name.length === length),
);

/** Half of a usual event is these two, and one match is quicker than reading each name and value. */
const REPEATED_MEMBERS = /(?:"(?:id|object|created|model|system_fingerprint)":(?:"[^"\\\n]{0,256}"|\d+),){1,5}/y;
const NUMERIC_MEMBERS = /(?:"\w{1,32}":[\d.]{1,32},?){1,16}(?=\})/y;

/** Where a match at `from` ends, or `from` itself if there is none before `to`. */
function skip(pattern: RegExp, text: string, from: number, to: number): number {
  pattern.lastIndex = from;
  return pattern.test(text) && pattern.lastIndex <= to ? pattern.lastIndex : from;
}

function nameAt(text: string, from: number, to: number): string {
  for (const name of BY_LENGTH[to - from] ?? []) if (text.startsWith(name, from)) return name;
  return '';
}

function isWanted(name: string, depth: number, outer: string): name is keyof CountMembers {
  if (depth === 1) return WANTED.includes(name);
  if (depth === 3) return outer === 'choices' && (name === 'index' || name === 'finish_reason');
  if (depth !== 2) return false;
  if (outer === 'meta' || outer === 'meta_info') return name === 'finish_reason' || IN_META.includes(name);
  return name === 'usage' ? HOLDS_USAGE.includes(outer) : name === 'error' && outer === 'response';
}

export class Scanner implements Event {
  members: CountMembers = {};
  choices = -1;
  textBytes = 0;
  errorBytes = 0;
  /** They hold only for an object that was fed in one piece. */
  spans: Span[] = [];
  /** Whether the object has ended. What follows it is ignored. */
  complete = false;
  #depth = 0;
  #inString = false;
  /** Whether the last piece ended on a backslash that escapes. */
  #escaping = false;
  /** The start of a name that the last piece cut. */
  #cutName = '';
  /** The last name, if it is one of `NAMES`, and the last at the top. */
  #name = '';
  #outer = '';
  #afterColon = false;
  #separatorAt = 0;
  /** The member whose value is being kept. */
  #keeping: keyof CountMembers | undefined = undefined;
  #keptDepth = 0;
  #kept = '';

  /** Whether an object has begun and not ended. */
  get isOpen(): boolean {
    return this.#depth > 0;
  }

  /** Returns where it stopped: at `to`, or after the object's end. */
  feed(text: string, from: number, to: number): number {
    let keptFrom = from;
    let at = this.#inString ? this.#string(text, from, to) : from;
    while (at < to && !this.complete) {
      const code = text.charCodeAt(at++);
      const closes = code === 0x7d || code === 0x5d;
      if (this.#depth === 0 && code !== 0x7b) continue;
      if (code === 0x22) at = this.#string(text, at, to);
      else if (code === 0x3a) {
        this.#afterColon = true;
        if (this.#startsKeeping()) keptFrom = at;
      } else if (code === 0x7b || code === 0x5b) at = this.#open(code, text, at, to);
      else if (closes || code === 0x2c) {
        if (this.#keeping && this.#depth === this.#keptDepth) this.#keep(text.slice(keptFrom, at - 1), at - 1);
        this.#afterColon = false;
        if (this.#depth === 1) this.#separatorAt = at - 1;
        if (closes) this.complete = --this.#depth === 0;
      }
    }
    if (this.#keeping === 'error') this.errorBytes += to - keptFrom;
    if (this.#keeping && this.#kept.length <= MAX_VALUE_LENGTH) this.#kept += text.slice(keptFrom, to);
    return at;
  }

  /** `from` is just inside an object or a list. Returns where to go on reading. */
  #open(code: number, text: string, from: number, to: number): number {
    const depth = ++this.#depth;
    this.#afterColon = false;
    if (depth === 1) {
      const next = skip(REPEATED_MEMBERS, text, from, to);
      this.#separatorAt = next - 1;
      return next;
    }
    if (this.#outer === 'choices' && depth === (code === 0x5b ? 2 : 3)) this.choices++;
    // A stream of token numbers has no text, but each of its events is a token at least.
    if (code === 0x5b && this.#name.endsWith('_ids')) this.textBytes++;
    return this.#keeping ? skip(NUMERIC_MEMBERS, text, from, to) : from;
  }

  #startsKeeping(): boolean {
    const name = this.#name;
    if (this.#depth === 1) this.#outer = name;
    if (name === '' || this.#keeping || !isWanted(name, this.#depth, this.#outer)) return false;
    this.#keeping = name;
    this.#keptDepth = this.#depth;
    return true;
  }

  #keep(rest: string, end: number): void {
    const name = this.#keeping as keyof CountMembers;
    const value = this.#kept + rest;
    if (name === 'error') this.errorBytes += rest.length;
    if (value.length <= MAX_VALUE_LENGTH || name === 'error')
      this.members[name] = value.slice(0, MAX_VALUE_LENGTH).trim();
    if (this.#depth === 1) this.spans.push([name, this.#separatorAt, end]);
    this.#keeping = undefined;
    this.#kept = '';
  }

  /** Reads on to the end of a string or of the piece, and returns where that is. */
  #string(text: string, from: number, to: number): number {
    if (from === to && this.#inString) return to;
    const first = this.#escaping ? from + 1 : from;
    let end = text.indexOf('"', first);
    while (end !== -1 && end < to && isEscaped(text, first, end)) end = text.indexOf('"', end + 1);
    const isCut = end === -1 || end >= to;
    if (isCut) end = to;
    this.#escaping = isCut && isEscaped(text, first, to);
    if (this.#afterColon) {
      // A transcription's segments repeat its text.
      if (this.#name !== '' && TEXTS.includes(this.#name) && this.#outer !== 'segments') this.textBytes += end - from;
    } else if (isCut || this.#inString) {
      const name = (this.#cutName + text.slice(from, end)).slice(0, MAX_NAME_LENGTH + 1);
      this.#cutName = isCut ? name : '';
      this.#name = nameAt(name, 0, name.length);
    } else this.#name = nameAt(text, from, end);
    this.#inString = isCut;
    return isCut ? to : end + 1;
  }
}
