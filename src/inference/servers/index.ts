/** The servers that the gate knows. A new one is a file in this folder and a row here. */
import type { JsonObject } from '../../util/object.ts';
import { llamaCpp } from './llama-cpp.ts';
import { ollama } from './ollama.ts';
import { otherThan } from './other.ts';
import { sglang } from './sglang.ts';
import type { Server } from './types.ts';
import { vllm } from './vllm.ts';

export const KNOWN: Server[] = [vllm, sglang, llamaCpp, ollama];
export const OTHER: Server = otherThan(KNOWN);
export const SERVERS: Map<string, Server> = new Map([...KNOWN, OTHER].map((server) => [server.name, server]));

/** Ollama states a name's first step as its owner, and that can be any word. */
export function ownerOf(models: JsonObject[]): Server | undefined {
  return KNOWN.find(
    ({ owner }) =>
      owner &&
      models.some((model) => model.owned_by === owner && !RegExp(`(^|/)${owner}/[^/]*:`).test(String(model.id))),
  );
}

/** `error` is the start of the JSON of a reply's `error`. */
export function isLateError(error: string): boolean {
  return KNOWN.some(({ lateError }) => lateError?.test(error));
}

/** Whether `server` takes the two names for one model. */
export function isSameModel({ defaultTag }: Server, one: string, other: string): boolean {
  return (
    one === other ||
    (defaultTag !== undefined && (one === `${other}:${defaultTag}` || other === `${one}:${defaultTag}`))
  );
}
