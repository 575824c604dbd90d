/** Keeps one caller's request from reaching another's cache, a host of the caller's choice, or the server's own state. */
import { createHmac } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Work } from '../../util/turns.ts';
import type { Api, Guard } from '../apis/types.ts';
import { OTHER } from '../servers/index.ts';
import type { Server } from '../servers/types.ts';
import { BadBody, type Fields } from './fields.ts';
import { JsonFields } from './json.ts';
import { MEDIA_NAMES, type Media } from './media.ts';

const MAX_KNOWN_SALTS = 10_000;
/** These choose weights by something other than `model`. */
export const ADAPTERS: string[] = ['lora', 'lora_path'];
/** Without these the answer would be a different one, so on every server the caller is told. */
const STRICTLY_REFUSED = [...ADAPTERS, ...OTHER.refused, 'chat_template', 'mcp_servers'];
/** The kinds of tool that the model only asks for, and the client runs. */
const CLIENT_TOOL =
  /^(function|custom|namespace|tool_search|apply_patch|(local_)?shell|computer.*|(bash|text_editor|memory)_\d+)$/;

export interface Isolation {
  isStrict: boolean;
  sharesCache: boolean;
  salter: Salter;
  scope: string;
}

/** `scope` is one caller's alone. A salt of the caller's own divides it further, and cannot lead out of it. */
export type Salter = (scope: string, own: string | undefined) => string;

export function createSalter(secret: Uint8Array): Salter {
  const derive = (scope: string, own = ''): string =>
    createHmac('sha256', secret).update(`${scope}\0${own}`).digest('base64url');
  const known = new LRUCache<string, string>({ max: MAX_KNOWN_SALTS, memoMethod: (scope) => derive(scope) });
  return (scope, own) => (own === undefined ? known.memo(scope) : derive(scope, own));
}

const refusal = (what: string): BadBody =>
  new BadBody(`${what} is not allowed on this shared server, unless its operator sets upstream.extra-members.`);

/** Ollama's own clients send the members that they do not use as empty strings. */
export function holds(fields: Fields, name: string): boolean {
  return (
    fields.has(name) && !(fields instanceof JsonFields && (fields.isEmptyList(name) || fields.opening(name, 1) === ''))
  );
}

export class MemberGuard implements Guard {
  readonly dropped: string[] = [];
  readonly #extra: string[];

  constructor(extra: string[]) {
    this.#extra = extra;
  }

  allows(name: string): boolean {
    return this.#extra.includes(name);
  }

  drop(fields: Fields, names: string[]): void {
    for (const name of names) {
      if (!fields.has(name) || this.allows(name)) continue;
      if (holds(fields, name) && !this.dropped.includes(name)) this.dropped.push(name);
      fields.remove(name);
    }
  }

  keep(fields: Fields, names: ReadonlySet<string>): void {
    for (const name of fields.keep((one) => names.has(one) || this.allows(one))) {
      if (holds(fields, name)) this.dropped.push(name);
    }
  }

  refuse(fields: Fields, names: string[]): void {
    for (const name of names) if (holds(fields, name) && !this.allows(name)) throw refusal(`"${name}"`);
  }
}

function* hasServerTool(body: JsonFields, server: Server): Work<boolean> {
  const ahead = [body.objects('tools')];
  for (let tools = ahead.at(-1); tools; tools = ahead.at(-1)) {
    const { value: tool } = tools.next();
    if (!tool) ahead.pop();
    else if (server.runsTools && !CLIENT_TOOL.test(tool.opening('type', 64) ?? 'function')) return true;
    else if (tool.has('server_url')) return true;
    else if (tool.has('tools')) ahead.push(tool.objects('tools'));
    yield;
  }
  return false;
}

/** Refuses what would have the server work more than the request's size and limit show. */
export function* bound(fields: Fields, server: Server, guard: Guard): Work {
  guard.refuse(fields, server.unbounded);
  if (!(fields instanceof JsonFields)) return;
  const options = fields.object('chat_template_kwargs');
  if (options) guard.refuse(options, ['chat_template']);
  if (fields.has('tools') && (yield* hasServerTool(fields, server)) && !guard.allows('tools')) {
    throw refusal('In "tools", one that the server runs');
  }
}

const listed = new WeakMap<Server, Map<Api, Set<string>>>();

function membersOf(server: Server, api: Api): Set<string> {
  const byApi = listed.get(server) ?? new Map<Api, Set<string>>();
  const names = byApi.get(api) ?? new Set([...(api.members ?? []), ...server.members]);
  listed.set(server, byApi.set(api, names));
  return names;
}

export function* isolate(
  fields: Fields,
  media: Media | undefined,
  { server, api, guard }: { server: Server; api: Api; guard: Guard },
  { isStrict, sharesCache, salter, scope }: Isolation,
): Work {
  if (isStrict) guard.refuse(fields, STRICTLY_REFUSED);
  if (isStrict && media?.remote) {
    throw new BadBody(
      'Media must be sent in the request, since isolate-callers is set: as a data: URL in a member that takes a URL, and in base64 elsewhere.',
    );
  }
  if (isStrict && api.members && server !== OTHER) guard.keep(fields, membersOf(server, api));
  else guard.drop(fields, server.shared);
  if (!(fields instanceof JsonFields)) return;
  for (const part of media?.named ?? []) {
    guard.drop(part, MEDIA_NAMES);
    yield;
  }
  if (api.isolate) yield* api.isolate(fields, guard, isStrict);
  server.isolate(fields, api, { guard, isStrict, sharesCache, salt: () => salter(scope, fields.text('cache_salt')) });
}
