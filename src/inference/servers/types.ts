import type { Api, Guard } from '../apis/types.ts';
import type { JsonFields } from '../request/json.ts';

export interface Isolating {
  guard: Guard;
  isStrict: boolean;
  /** Whether the operator accepts that callers share the prompt cache. */
  sharesCache: boolean;
  /** The caller's secret, mixed with any salt of its own. */
  salt(): string;
}

/** What the gate knows of one kind of inference server. In a path, a last step of `*` stands for any one or more. */
export interface Server {
  /** As `upstream.server` names it. */
  name: string;
  /** The `owned_by` of the models that it lists. */
  owner?: string;
  /** A route that only this server answers with a `version`. */
  versionPath?: string;
  /** The routes that run a model or are harmless. Any other needs an exact entry in `paths`. */
  routes: Record<string, Api>;
  /** The routes that change the server, show its setup or other callers, or get round isolation. */
  administration: string[];
  /** A parameter of the query that makes a harmless route change the server. */
  closedQuery?: string;
  /** The members that it takes beyond each API's own, and that concern only the caller's own request. */
  members: string[];
  /** Members and headers that reach other callers or hosts. The answer is the same without them, so they are dropped. */
  shared: string[];
  sharedHeaders?: RegExp;
  /** Members with which the server runs the caller's code, or loads what the caller names. */
  refused: string[];
  /** Members that make a request cost more than its size shows. */
  unbounded: string[];
  /** Whether it runs some kinds of tool itself, for more rounds than the request's limit allows. */
  runsTools?: boolean;
  /** The APIs on which callers read each other's cached prompts, whatever the gate sends. */
  sharesCache?: 'all' | Api[];
  /** The APIs on which they do unless the server was started with `flag`. Only a reply shows whether it was. */
  needsFlag?: { flag: string; apis: Api[] };
  /** Keeps this caller's prompt apart from the others', and does what else this server needs for isolation. */
  isolate(body: JsonFields, api: Api, how: Isolating): void;
  running?: 'usage' | 'timings';
  /** Whether an answer with no limit can run on beyond the model's context. */
  outrunsContext?: boolean;
  /** How many times it may generate up to the limit for this request. */
  passes?(body: JsonFields): number;
  /** Its errors that come after the model has written the answer. */
  lateError?: RegExp;
  /** The tag that a model's name has when it gives none. */
  defaultTag?: string;
}
