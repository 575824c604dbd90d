import type { HpkeKeys } from '../../gate/core/state.ts';
import type { Exchange } from '../../http/accept/exchange.ts';
import type { BodyOpener } from '../../http/forward/body.ts';
import { EHBP_KEY_HEADER } from '../names.ts';

/** Decrypts the request's body, if it is encrypted with EHBP. The libraries for that are loaded on first need. */
export function ehbpOpener(exchange: Exchange, keys: HpkeKeys): BodyOpener | undefined {
  if (exchange.headers[EHBP_KEY_HEADER] === undefined) return undefined;
  return async (body) => (await import('./ehbp.ts')).openEncrypted(exchange, body, keys);
}
