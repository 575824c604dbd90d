/** What the browser client's two protocols share in reading a reply. */
import { AVOID_PARAMETER, PROBLEM_JSON } from '../sealed/protocol.ts';
import { piecesOf, readCapped } from '../util/capped.ts';
import { isObject, tryJson } from '../util/object.ts';
import { fail } from '../verify/core/fail.ts';

/** Says whether a reply is the attested server's. The client sets it on every reply, so a server cannot forge it. */
export const BODY_HEADER = 'teegate-body';
export const BODYLESS: number[] = [204, 205, 304];

const MAX_PROBLEM_BYTES = 4096;

/** An unsealed claim that the server has another key. Anyone on the way could have written it. */
export interface WrongKey {
  /** The key that it says it has, or '' if it names none. */
  holder: string;
}

/** The key that an unverified object names, or ''. */
export function claimedKey(value: unknown): string {
  const key = isObject(value) ? value.hpke_key : undefined;
  return typeof key === 'string' && /^[0-9a-f]{64}$/.test(key) ? key : '';
}

/** To add to a request's query. */
export function avoiding(keys: string[]): string {
  return keys.map((key) => `&${AVOID_PARAMETER}=${key}`).join('');
}

export async function wrongKeyIn(response: Response, problemType: string): Promise<WrongKey | undefined> {
  if (response.status !== 422 || !response.headers.get('content-type')?.startsWith(PROBLEM_JSON)) return undefined;
  const problem = await readCapped(piecesOf(response.body?.getReader()), MAX_PROBLEM_BYTES).catch(() => undefined);
  const text = new TextDecoder().decode(problem);
  if (text.includes(problemType)) return { holder: claimedKey(tryJson(text)) };
  return fail('binding-mismatch', 'the server refused the encrypted request');
}
