/** Which of a request's headers its server does not get, and how the caller is told of what was dropped. */

import { addHeaders } from '../../../access/cors.ts';
import type { Exchange } from '../../../http/accept/exchange.ts';
import type { Treatment } from '../../../inference/request/read.ts';
import { OTHER } from '../../../inference/servers/index.ts';
import { mayGoInward, plainName } from '../../upstream/headers.ts';

/** Those of HTTP itself and of the SDKs. No known server gives them a meaning that reaches another caller. */
const ORDINARY =
  /^(accept(-.+)?|content-.+|user-agent|authorization|(x-(goog-)?)?api-key|cache-control|pragma|priority|referer|range|if-.+|(sec|anthropic|openai|x-stainless)-.+)$/;
/** With this llama.cpp generates on after a hang-up, and replays the stream to whoever knows the id. */
const STREAM_ID = 'x-conversation-id';
const PLAIN_NAME = /^[\w.[\]-]{1,64}$/;
const MAX_NAMES = 32;

export function withheldHeaders(
  { headers }: Exchange,
  { server, counts, isolation, extraMembers }: Treatment,
): string[] {
  const isListing = isolation?.isStrict && server !== OTHER;
  return Object.keys(headers).filter((name) => {
    const plain = plainName(name);
    if (plain === STREAM_ID) return counts || isolation;
    if (!isolation || name[0] === ':' || !(isListing ? !ORDINARY.test(plain) : server.sharedHeaders?.test(plain)))
      return false;
    return mayGoInward(plain) && !extraMembers.includes(plain);
  });
}

/** A header is not encrypted with the body, so `isSealed` keeps out of it any name that the caller may have made up. */
export function nameDropped(exchange: Exchange, members: string[], headers: string[], isSealed: boolean): void {
  if (members.length + headers.length === 0) return;
  const shown = members.map((name) => (isSealed && !OTHER.shared.includes(name) ? '' : name));
  const names = new Set([...shown, ...headers].map((name) => (PLAIN_NAME.test(name) ? name : '?')));
  addHeaders(exchange, ['x-teegate-dropped', [...names].slice(0, MAX_NAMES).join(', ')]);
}
