/** Servers that are not a gate, honest and otherwise, for a client to meet. */
import { createHash, X509Certificate } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { connect, createServer as createTcpServer } from 'node:net';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { simulateSnp } from '../../src/testing.ts';
import { createCa } from './ca.js';
import { scratch } from './cli.js';
import { openGate, send } from './gate.js';
import { listen } from './servers.js';

export const snp = await simulateSnp();
export const ca = createCa();
/** What a client needs to accept any simulated SEV-SNP gate. */
export const PINNED = { measurements: [snp.measurement], allowSimulated: true, offline: true };

export function pemFiles({ cert, key, ca }) {
  const folder = scratch();
  const save = ([name, text]) => {
    writeFileSync(join(folder, name), text);
    return [name, join(folder, name)];
  };
  return Object.fromEntries(Object.entries({ cert, key, ca }).map(save));
}

/** A gate whose TLS key the test knows. */
export async function openGateWithKey(settings, handler) {
  const identity = ca.issue('gate');
  const { cert, key } = pemFiles(identity);
  return { ...(await openGate({ tls: { cert, key }, ...settings }, handler)), identity };
}

/** `answer(url)` gives `{ status, text, headers }`, or nothing for 404. `heard()` is every byte that clients sent. */
export async function openImpostor(tls, answer) {
  const chunks = [];
  const paths = [];
  const server = createServer(tls, async (req, res) => {
    const url = new URL(req.url, 'https://localhost');
    paths.push(url.pathname);
    const { status = 200, text, headers } = (await answer(url)) ?? { status: 404 };
    res.writeHead(status, headers).end(text);
  });
  server.on('secureConnection', (socket) => socket.on('data', (chunk) => chunks.push(chunk)));
  const port = await listen(server);
  return { port, url: `https://127.0.0.1:${port}`, paths, heard: () => String(Buffer.concat(chunks)) };
}

/** An `answer` that asks the gate the same, over a connection of its own. */
export const relayTo =
  (gate) =>
  async ({ pathname, search }) => {
    const { status, text } = await send(gate.port, pathname + search);
    return { status, text };
  };

const digest = (algorithm, data) => createHash(algorithm).update(data).digest();

/** sev-shim: a bare report over its certificate or key, and `otherwise` for every other path. */
export function openSevShim({ version = 'v1', otherwise = { status: 401 }, identity = ca.issue('shim') } = {}) {
  const spki = new X509Certificate(identity.cert).publicKey.export({ type: 'spki', format: 'der' });
  const report =
    version === 'v1' ? snp.report(Buffer.from(identity.fingerprint)) : gzipSync(snp.report(digest('sha256', spki)));
  const format = `https://tinfoil.sh/predicate/sev-snp-guest/${version}`;
  const text = JSON.stringify({ format, body: Buffer.from(report).toString('base64') });
  return openImpostor(identity, ({ pathname }) => {
    if (pathname === '/v1/models') return { text: 'models' };
    return pathname === '/.well-known/tinfoil-attestation' ? { text } : otherwise;
  });
}

/** A bare report brings no certificates. */
export const SHIM_CERTS = [snp.root, snp.ask, snp.leaf, snp.crl];

/** attestation-server, with `extra` in its `data`. */
export function openAttestationServer(extra) {
  const identity = ca.issue('attestation-server');
  return openImpostor(identity, ({ pathname, searchParams }) => {
    if (pathname !== '/api/v1/attestation') return undefined;
    const data = { nonce: searchParams.get('nonce'), tls: { public: identity.fingerprint }, ...extra };
    const evidence = snp.evidence(digest('sha512', JSON.stringify(data)));
    return { text: JSON.stringify({ evidence, data, collateral: snp.collateral }) };
  });
}

/** A TCP load balancer. `pick()` names the port for each new connection, and `cut()` ends the open ones. */
export async function openBalancer(pick) {
  const open = new Set();
  const server = createTcpServer((client) => {
    const backend = connect(pick(), '127.0.0.1');
    open.add(client.on('close', () => open.delete(client)));
    for (const [from, to] of [
      [client, backend],
      [backend, client],
    ]) {
      from.on('error', () => to.destroy()).pipe(to);
      // Bytes that nobody reads would keep the other socket from closing.
      to.on('close', () => from.resume());
    }
  });
  const url = `https://127.0.0.1:${await listen(server)}`;
  // A balancer does not wait for ever for a client to close its side.
  const end = (client) =>
    new Promise((done) =>
      client
        .on('close', done)
        .setTimeout(2000, () => client.destroy())
        .end(),
    );
  return { url, cut: () => Promise.all([...open].map(end)) };
}
