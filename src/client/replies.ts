/** What the browser client's two protocols share in reading a reply. */
import { PROBLEM_JSON } from '../sealed/protocol.ts';
import { piecesOf, readCapped } from '../util/capped.ts';
import { fail } from '../verify/core/fail.ts';

/** Says whether a reply is the attested server's. The client sets it on every reply, so a server cannot forge it. */
export const BODY_HEADER = 'teegate-body';
export const BODYLESS: number[] = [204, 205, 304];

const MAX_PROBLEM_BYTES = 4096;

/** Whether an unsealed reply claims that the server has another key. Anyone on the way could have written it. */
export async function isWrongKey(response: Response, problemType: string): Promise<boolean> {
  if (response.status !== 422 || !response.headers.get('content-type')?.startsWith(PROBLEM_JSON)) return false;
  const problem = await readCapped(piecesOf(response.body?.getReader()), MAX_PROBLEM_BYTES).catch(() => undefined);
  if (new TextDecoder().decode(problem).includes(problemType)) return true;
  return fail('binding-mismatch', 'the server refused the encrypted request');
}
