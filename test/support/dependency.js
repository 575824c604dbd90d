import { createHash } from 'node:crypto';
import { createServer as createPlainServer } from 'node:http';
import { createServer } from 'node:https';
import { listen } from './servers.js';

/** attestation-server's document over `data`, with a simulator's evidence. `digest` is its dependencies' nonce. */
export function attestationDocument(simulator, fields, below = () => []) {
  const data = { timestamp: new Date().toISOString(), request_id: 'test', ...fields };
  const digest = createHash('sha512').update(JSON.stringify(data)).digest();
  return { evidence: simulator.evidence(digest), data, dependencies: below(digest), collateral: simulator.collateral };
}

/**
 * A service that speaks attestation-server's protocol over mutual TLS, for the current test. `respond` gets the
 * honest `data` and the response. With `sidecarClient` it speaks plain HTTP, and states that client's fingerprint.
 */
export async function startDependency(identity, respond, { sidecarClient, ...tls } = {}) {
  const requests = [];
  function handle(request, response) {
    requests.push(request);
    const client = sidecarClient ?? createHash('sha256').update(request.socket.getPeerCertificate().raw).digest('hex');
    const nonce = request.headers['x-attestation-nonce'];
    respond({ nonce, tls: { client, private: identity.fingerprint } }, response);
  }
  const server = sidecarClient
    ? createPlainServer(handle)
    : createServer({ ...identity, requestCert: true, ...tls }, handle);
  return { url: `http${sidecarClient ? '' : 's'}://127.0.0.1:${await listen(server)}`, requests };
}
