/** Whoever can replace a file or set a variable must not change, under the same digest, whom the gate trusts. */
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { describe, expect, it } from 'vitest';
import { createSigner } from '../../src/access/signer.ts';
import { createCollateralSource, verifyOnline } from '../../src/collateral/index.ts';
import { configDigest, publicConfig } from '../../src/config/digest.ts';
import { file, heldFile } from '../../src/config/fields.ts';
import { valueAt } from '../../src/config/layer.ts';
import { configFrom } from '../../src/config/resolve.ts';
import { SETTINGS } from '../../src/config/schema.ts';
import { collateralOptions } from '../../src/gate/core/attestation/trust.ts';
import { simulateGpus } from '../../src/testing.ts';
import { createCa } from '../support/ca.js';
import { scratch } from '../support/cli.js';
import { json, refusal } from '../support/evidence.js';
import { bearer, eventually, openGate, readiness, send, spawnGate } from '../support/gate.js';
import { freePort, listen } from '../support/servers.js';

const OWNED = { secrets: { 'owner-public-key': createSigner().publicKey } };
const settingsOf = (wanted) => [...SETTINGS].flatMap(([name, { kind }]) => (kind === wanted ? name : []));

function saved(text) {
  const path = join(scratch(), 'file');
  writeFileSync(path, text);
  return path;
}

it('every other path in a config is known to choose nobody, or to be stated in the evidence', () => {
  const stated = ['attestation.build-info', 'attestation.device-root', 'cache-dir', 'endorsements.urls-file'];
  const identities = ['mtls.cert', 'mtls.key', 'tls.cert', 'tls.key'];
  const changing = ['endorsements.tuf-cache-dir', 'revoked-keys-file', 'state-dir', 'upstream.socket'];
  expect(settingsOf(file).sort()).toEqual([...stated, ...identities, ...changing].sort());
});

describe('the digest', () => {
  const [url, jwt] = ['https://service.test', { issuer: 'i', audience: 'a' }];
  const CASES = {
    'upstream.ca-file': (path) => ({ upstream: { 'ca-file': path } }),
    'upstreams.0.ca-file': (path) => ({
      'upstream-port': undefined,
      upstreams: [{ url, models: 'm', 'ca-file': path }],
    }),
    'usage.ca-file': (path) => ({ usage: { url, 'ca-file': path } }),
    'key-server.ca-file': (path) => ({ 'key-server': { url, 'ca-file': path } }),
    'jwt.ca-file': (path) => ({ jwt: { ...jwt, 'jwks-url': url, 'ca-file': path } }),
    'redis-ca-file': (path) => ({ 'redis-url': 'rediss://redis.test', 'redis-ca-file': path }),
    'acme.ca-file': (path) => ({ acme: { 'ca-file': path } }),
    'collateral.ca-file': (path) => ({ collateral: { 'rim-url': url, 'ca-file': path } }),
    'endorsements.ca-file': (path) => ({ endorsements: { 'ca-file': path } }),
    'endorsements.trusted-root': (path) => ({ endorsements: { 'trusted-root': path } }),
    'jwt.jwks-file': (path) => ({ ...OWNED, jwt: { ...jwt, 'jwks-file': path } }),
    'mtls.ca': (path) => ({ ...OWNED, mtls: { cert: 'c', key: 'k', ca: path } }),
  };

  it.each([...settingsOf(heldFile), 'upstreams.0.ca-file'])('covers what %s holds', async (name) => {
    const path = saved('one');
    const load = () => configFrom({ 'upstream-port': 8000, ...CASES[name](path) });
    const first = await load();
    const digest = configDigest(first);
    expect(valueAt(publicConfig(first), name.split('.'))).toBe(path);
    writeFileSync(path, 'two');
    expect(configDigest(await load())).not.toBe(digest);
    writeFileSync(path, 'one');
    expect(configDigest(await load())).toBe(digest);
  });
});

/** An HTTPS server that allows everything, and whose authority the gate is not meant to trust. */
async function startStranger() {
  const [ca, seen] = [createCa('stranger'), { requests: 0, connections: 0 }];
  const server = createServer(ca.issue('service'), (_, res) => seen.requests++ + res.end('{"keys":[]}'));
  server.on('connection', (socket) => socket.on('close', () => seen.connections++));
  return { url: `https://127.0.0.1:${await listen(server)}`, pem: ca.pem, seen };
}

async function expectRefused({ seen }) {
  const before = seen.connections;
  await eventually(() => seen.connections + seen.requests).toBeGreaterThan(before + 1);
  expect(seen.requests).toBe(0);
}

it("an upstream's replaced ca-file counts for no health check, and for no new worker", async () => {
  const [stranger, path, metrics] = [await startStranger(), saved(createCa().pem), await freePort()];
  const upstream = { url: stranger.url, 'ca-file': path, 'health-path': '/health' };
  const gate = await spawnGate({ upstream, workers: 2, verbose: true, 'metrics-port': metrics }, null);
  writeFileSync(path, stranger.pem);
  const started = () => gate.logs().filter(({ msg }) => msg === 'worker started');
  for (const { pid } of started()) process.kill(pid, 'SIGKILL');
  await eventually(() => started().length).toBe(4);
  await expectRefused(stranger);
  expect(await readiness(metrics)).toContain('not ready');
  expect((await send(gate.port, '/')).status).toBeGreaterThanOrEqual(500);
  expect(stranger.seen.requests).toBe(0);
});

it("with an owner, a key set's file is read once, and a reload states its new content", async () => {
  const [{ publicKey, privateKey }, path] = [await generateKeyPair('ES256'), saved('{"keys":[]}')];
  const gate = await openGate({
    ...OWNED,
    jwt: { 'jwks-file': path, issuer: 'i', audience: 'a', 'refresh-interval': '100ms' },
  });
  const token = new SignJWT({ iss: 'i', aud: 'a' }).setProtectedHeader({ alg: 'ES256' }).setExpirationTime('1h');
  const headers = bearer(await token.sign(privateKey));
  const stated = async () => (await send(gate.port, '/.well-known/teegate-attestation')).json.data.config_digest;
  const before = await stated();
  writeFileSync(path, JSON.stringify({ keys: [await exportJWK(publicKey)] }));
  await new Promise((resolve) => setTimeout(resolve, 300));
  expect((await send(gate.port, '/', { headers })).status).toBe(401);
  await gate.reload({});
  expect((await send(gate.port, '/', { headers })).status).toBe(200);
  expect(await stated()).not.toBe(before);
});

it.each([
  ['the upstream', (url) => ({ 'upstream-port': undefined, upstream: { url } })],
  ['the key server', (url) => ({ 'key-server': { url } })],
  ['the key set', (url) => ({ jwt: { 'jwks-url': url, issuer: 'i', audience: 'a' } })],
  ['the billing service', (url) => ({ usage: { url }, 'state-dir': scratch() })],
])('the environment adds no authority for %s', async (_, settings) => {
  const stranger = await startStranger();
  const env = { NODE_EXTRA_CA_CERTS: saved(stranger.pem), NODE_TLS_REJECT_UNAUTHORIZED: '0' };
  const known = { upstream: { server: 'vllm' } };
  const gate = await spawnGate({ ...known, ...settings(stranger.url) }, undefined, { env });
  const headers = { ...bearer('key'), 'content-type': 'application/json' };
  await send(gate.port, '/v1/chat/completions', { headers, body: '{"model":"m","messages":[]}' });
  await eventually(() => stranger.seen.connections + stranger.seen.requests).toBeGreaterThan(0);
  expect(stranger.seen.requests).toBe(0);
});

it("NVIDIA's key goes only to servers under the authorities that the gate names", async () => {
  const [stranger, gpus] = [await startStranger(), await simulateGpus()];
  const collateral = { 'nvidia-key': 'key', 'rim-url': stranger.url, 'ocsp-url': stranger.url };
  const options = collateralOptions(await configFrom({ 'upstream-port': 8000, collateral }));
  expect(options.nvidiaCa).toBe(rootCertificates.join('\n'));
  const source = createCollateralSource({ ...options, nvidiaCa: stranger.pem });
  const { message } = await refusal(verifyOnline(json(gpus.evidence()), { source, allowSimulated: true }));
  expect(stranger.seen.requests, message).toBeGreaterThan(0);
});
