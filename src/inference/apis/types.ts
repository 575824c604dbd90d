import type { Work } from '../../util/turns.ts';
import type { CountMembers, Event } from '../reply/scanner.ts';
import type { Fields } from '../request/fields.ts';
import type { JsonFields } from '../request/json.ts';

/** What a reply stated. `input` includes `cached`. */
export interface Counts {
  input?: number;
  output?: number;
  cached?: number;
  /** Whether these are all that the request cost, and not a running or partial total. */
  whole: boolean;
}

/** Follows one reply. */
export interface Counter {
  /** Answers to each prompt, if the API can give several. */
  samples?: number;
  take(event: Event, isWholeReply: boolean): void;
  counts(): Counts;
  /** What the caller did not ask to see of the event just taken. Absent if the gate asked for nothing more. */
  hides?: ((event: Event) => 'event' | (keyof CountMembers)[]) | undefined;
}

export interface Asked {
  streams: boolean;
  /** Answers to each prompt. */
  samples: number;
  prompts: number;
  /** How the server can be asked for running counts, which are what is left to charge by when a caller hangs up. */
  running?: 'usage' | 'timings';
}

/** Takes what a caller may not use out of one object of a request, unless the operator lets that member through. */
export interface Guard {
  allows(name: string): boolean;
  drop(fields: Fields, names: string[]): void;
  /** Drops every other member. */
  keep(fields: Fields, names: ReadonlySet<string>): void;
  /** Throws `BadBody` if one of them is there and not empty. */
  refuse(fields: Fields, names: string[]): void;
}

export interface Api {
  /** As a usage record names it. */
  path?: string;
  body: 'json' | 'form' | 'any';
  /** What the model does for it. With `nothing` it is free. */
  work: 'generates' | 'reads' | 'nothing';
  /** Its standard members, if they are known. */
  members?: string[];
  /** Whether it is known to run a model in a way that the gate cannot isolate, hold and count. */
  isOpaque?: boolean;
  /** Whether its replies can hold several answers. llama.cpp makes them for any API, but then counts only one. */
  hasChoices?: boolean;
  /** The member that may hold a list of prompts, each answered by itself. */
  promptList?: string;
  /** A member that names the model when `model` is absent. */
  modelAlias?: string;
  /** The members that can lead to media, if they are not those of a chat. */
  mediaIn?: string[];
  /** The caller's limit on each answer, by the member that every server obeys. With `enforce`, it may set that member. */
  maxOutput?(fields: Fields, enforce: boolean): number | undefined;
  limitOutput?(body: JsonFields, tokens: number): void;
  /** How many bytes of the body the model reads a second time or more. */
  repeatedBytes?(body: JsonFields): number;
  /** Changes the request so that its reply will hold counts, and returns what reads them. */
  count(fields: Fields | undefined, asked: Asked): Counter;
  /** Throws `BadBody` for a request that could be neither counted nor strictly isolated. */
  check?(fields: Fields): void;
  /** What this API needs beyond the others to keep callers apart. */
  isolate?(body: JsonFields, guard: Guard, isStrict: boolean): Work;
}
