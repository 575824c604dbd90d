/** Sends a browser on to another replica. None of this is signed: it only tells a client what to verify or try next. */
import type { Exchange } from '../../http/accept/exchange.ts';
import { AVOID_PARAMETER, KEY_PROBLEM, PROBLEM_JSON } from '../../sealed/protocol.ts';
import type { HpkeKeys } from '../core/state.ts';

export function isAvoided({ query }: Exchange, { publicKey }: HpkeKeys): boolean {
  return query.getAll(AVOID_PARAMETER).includes(publicKey.toString('hex'));
}

/** RFC 9458, section 5.3, with the key that this replica does hold. */
export function refuseKey(exchange: Exchange, hpke: HpkeKeys): undefined {
  if (isAvoided(exchange, hpke)) exchange.connection.drain();
  const problem = {
    type: KEY_PROBLEM,
    title: "The request is not meant for this gate's key.",
    hpke_key: hpke.publicKey.toString('hex'),
  };
  const headers = ['content-type', PROBLEM_JSON, 'cache-control', 'no-store'];
  exchange.reply(422, headers, JSON.stringify(problem), 'bad_request');
}
