/** The gate's own routes. They need no key and allow any origin. */

import type { TLSSocket } from 'node:tls';
import { ANY_ORIGIN, answerPreflight } from '../../access/cors.ts';
import type { Config } from '../../config/schema.ts';
import type { Exchange } from '../../http/accept/exchange.ts';
import { API_V1_PATH, ATTESTATION_PATH, CHANNEL_BINDING, PAGE_PATH, UNLOCK_PATH } from '../../protocol/names.ts';
import { TINFOIL_ROUTES } from '../../tinfoil/gate/routes.ts';
import { peerOf } from '../core/state.ts';
import { addressToCharge, answer, parseNonce, type Route, statementFor } from './documents.ts';
import { clientHash, originalAddress } from './envoy.ts';
import { isAvoided, refuseKey } from './other-replica.ts';
import { verificationPage } from './page.ts';

const BAD_NONCE = { message: 'The nonce must be given once, as 1 to 64 bytes in hex.' };

const teegateAttestation: Route = (exchange, { state, core }) => {
  if (isAvoided(exchange, state.hpke)) return refuseKey(exchange, state.hpke);
  const { query } = exchange;
  const common = {
    tls: statementFor(exchange, state),
    requestId: exchange.id,
    heldGpus: query.get('gpus') ?? undefined,
  };
  if (!query.has('nonce') && !query.has('bind')) return answer(exchange, core, { kind: 'cached', ...common });
  const nonce = parseNonce(query.getAll('nonce'));
  if (!nonce) return exchange.refuse('bad_request', BAD_NONCE);

  let exporter: Buffer | undefined;
  if (query.has('bind')) {
    const socket = exchange.connection.socket as TLSSocket;
    if (query.getAll('bind').join() !== 'tls-exporter' || socket.getProtocol() !== 'TLSv1.3') {
      return exchange.refuse('bad_request', { message: 'The only binding is bind=tls-exporter, over TLS 1.3.' });
    }
    exporter = socket.exportKeyingMaterial(CHANNEL_BINDING.bytes, CHANNEL_BINDING.label, Buffer.alloc(0));
  }
  return answer(exchange, core, { kind: 'batched', ...common, address: addressToCharge(exchange), nonce, exporter });
};

const apiV1: Route = (exchange, { state, core }) => {
  const { headers } = exchange;
  const inQuery = exchange.query.getAll('nonce').filter(Boolean);
  const nonces = inQuery.length > 0 ? inQuery : [String(headers['x-attestation-nonce'] ?? '')].filter(Boolean);
  if (nonces.length > 0 && !parseNonce(nonces)) return exchange.refuse('bad_request', BAD_NONCE);

  const tls = statementFor(exchange, state);
  let address = addressToCharge(exchange);
  if (state.config['behind-envoy']) {
    const forwarded = headers['x-forwarded-client-cert'];
    tls.client = forwarded ? clientHash(String(forwarded)) : undefined;
    if (forwarded && !tls.client) {
      return exchange.refuse('bad_request', {
        message: 'x-forwarded-client-cert must hold one entry, with a Hash.',
      });
    }
    address = tls.client ? undefined : (originalAddress(headers) ?? address);
  }
  if (!tls.client && !tls.public) {
    const message = 'Evidence must be bound to TLS: present a client certificate, or configure a public one.';
    return exchange.refuse('bad_request', { message });
  }
  const visited = headers['x-attestation-path']?.toString();
  return answer(exchange, core, { kind: 'single', tls, requestId: exchange.id, address, nonce: nonces[0], visited });
};

/** RFC 9458, section 3.1: key id 0, X25519, the key, then one suite: HKDF-SHA256 with AES-256-GCM. */
const hpkeKeys: Route = (exchange, { state }) => {
  const config = Buffer.concat([Buffer.of(0, 0, 0x20), state.hpke.publicKey, Buffer.of(0, 4, 0, 1, 0, 2)]);
  return exchange.reply(200, ['content-type', 'application/ohttp-keys', 'cache-control', 'no-store'], config);
};

const notLocked: Route = (exchange) => exchange.refuse('not_found', { message: 'The gate is not locked.' });

function readOnly(route: Route): Route {
  return (exchange, context) => {
    exchange.addedHeaders = ANY_ORIGIN;
    if (exchange.method === 'GET' || exchange.method === 'HEAD') return route(exchange, context);
    return exchange.method === 'OPTIONS' ? answerPreflight(exchange) : exchange.refuse('method_not_allowed');
  };
}

export function routeFinder(config: Config): (path: string, exchange: Exchange) => Route | undefined {
  const routes: [string, Route][] = [
    [ATTESTATION_PATH, teegateAttestation],
    ...TINFOIL_ROUTES,
    ['/.well-known/hpke-keys', hpkeKeys],
  ];
  if (config['verification-page']) routes.push([PAGE_PATH, verificationPage()]);
  const wellKnown = new Map(config['behind-envoy'] ? [] : routes.map(([path, route]) => [path, readOnly(route)]));
  const api = readOnly(apiV1);
  const always = config.attestation['api-v1'] || config['behind-envoy'];
  return (path, exchange) => {
    if (path === API_V1_PATH) return always || peerOf(exchange).clientFingerprint ? api : undefined;
    if (path === UNLOCK_PATH) return notLocked;
    return path.startsWith('/.') ? wellKnown.get(path) : undefined;
  };
}
