/** The routes that sev-shim's and Tinfoil's clients ask. */
import { peerOf } from '../../gate/core/state.ts';
import { addressToCharge, answer, json, parseNonce, type Route, statementFor } from '../../gate/routes/documents.ts';
import { TINFOIL_PATH } from '../names.ts';

const tinfoilAttestation: Route = (exchange, { state, core }) => {
  const document = peerOf(exchange).presentation?.tinfoil;
  if (!document) {
    return exchange.refuse('not_found', {
      message: 'This format cannot carry the evidence here; use /.well-known/teegate-attestation.',
    });
  }
  const nonces = exchange.query.getAll('nonce');
  if (nonces.length === 0) return exchange.reply(200, json(), document);
  const nonce = parseNonce(nonces);
  if (nonce?.length !== 32) {
    return exchange.refuse('bad_request', { message: 'The nonce must be given once, as 32 bytes in hex.' });
  }
  const common = { tls: statementFor(exchange, state), requestId: exchange.id, address: addressToCharge(exchange) };
  return answer(exchange, core, { kind: 'tinfoil', ...common, nonce });
};

const tinfoilCertificate: Route = (exchange) => {
  const shown = peerOf(exchange).presentation;
  const [certificate] = (shown?.tinfoilCertificate ?? shown?.identity.cert)?.split(/(?=-----BEGIN)/) ?? [];
  return exchange.reply(200, json(), JSON.stringify({ certificate }));
};

export const TINFOIL_ROUTES: [string, Route][] = [
  [TINFOIL_PATH, tinfoilAttestation],
  ['/.well-known/tinfoil-certificate', tinfoilCertificate],
];
