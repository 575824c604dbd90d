import type { HpkeKeys } from '../../gate/core/state.ts';
import type { Exchange } from '../../http/accept/exchange.ts';
import type { BodyOpener } from '../../http/forward/body.ts';
import { messageOf } from '../../util/errors.ts';
import type { Log } from '../../util/log.ts';
import { EHBP_KEY_HEADER } from '../names.ts';
import { openEncrypted } from './ehbp.ts';

/** Decrypts the request's body, if it is encrypted with EHBP. */
export function ehbpOpener(exchange: Exchange, keys: HpkeKeys, log: Log): BodyOpener | undefined {
  if (exchange.headers[EHBP_KEY_HEADER] === undefined) return undefined;
  return (body) =>
    openEncrypted(exchange, body, keys).catch((error) => {
      log.error({ request_id: exchange.id, error: messageOf(error) }, 'a request failed');
      throw error;
    });
}
