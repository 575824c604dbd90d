/** A TLS key that has been outside the VM proves nothing by itself. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { attestedFetch, verifyServer } from '../../src/client/index.ts';
import { scratch } from '../support/cli.js';
import { openConnect } from '../support/connect.js';
import { echo, openGate, send } from '../support/gate.js';
import {
  ca,
  openBalancer,
  openGateWithKey,
  openImpostor,
  openSevShim,
  PINNED,
  pemFiles,
  relayTo,
  SHIM_CERTS,
  snp,
} from '../support/impostors.js';

const SECRET = { method: 'POST', body: 'secret prompt' };
const OPTIONS = { allowSimulated: true, offline: true };

function client(options) {
  const proofs = [];
  const fetch = attestedFetch({ ...PINNED, onVerified: (result) => void proofs.push(result), ...options });
  onTestFinished(() => void fetch.close());
  const post = (url, init) =>
    fetch(url, { ...SECRET, ...init }).then(
      (reply) => reply.text().then(() => reply.status),
      ({ code }) => code,
    );
  return { fetch, post, proofs };
}

/** Holds its replies until `count` requests have come, so that each needs a connection of its own. */
function together(count) {
  const waiting = [];
  return (req, res) => {
    if (waiting.push(() => echo(req, res)) === count) for (const answer of waiting) answer();
  };
}

it('a client pinned to one of two replicas that share a key sends nothing to the other', async () => {
  const { cert, key } = pemFiles(ca.issue('shared'));
  const gates = [await openGate({ tls: { cert, key } }), await openGate({ tls: { cert, key }, 'rate-limit': 999 })];
  const { data } = await verifyServer(gates[0].url, OPTIONS);
  let turn = 0;
  const { url } = await openBalancer(() => gates[turn++ % 2].port);
  const { post } = client({ policy: { validation_rules: { 'data.config_digest': data.config_digest } } });
  const outcomes = [];
  // undici closes the connection after a HEAD.
  for (let sent = 0; sent < 10; sent++) outcomes.push(await post(url, { method: 'HEAD', body: undefined }));
  expect(new Set(outcomes)).toEqual(new Set([200]));
  expect(await Promise.all(Array.from({ length: 10 }, () => post(url)))).toEqual(Array(10).fill(200));
  expect(gates[1].upstream.requests).toEqual([]);
});

describe('of two replicas that share a key', () => {
  /** Two callers at once, behind a round-robin balancer. In each round the first to connect meets the bad replica. */
  async function inStep(bad, good, options) {
    let dials = 0;
    const { url } = await openBalancer(() => [bad, good][dials++ % 2].port);
    const { post } = client(options);
    return Promise.all([post(url), post(url)]);
  }

  it('one that is unpinned fails no connection but its own', async () => {
    const good = await openGateWithKey();
    const { cert, key } = pemFiles(good.identity);
    const bad = await openGate({ tls: { cert, key } }, echo, 'tdx');
    expect(await inStep(bad, good)).toEqual([200, 200]);
    expect(bad.upstream.requests).toEqual([]);
  });

  it.each([503, 400])('one that answers %i fails no connection but its own', async (status) => {
    const good = await openGateWithKey();
    const bad = await openImpostor(good.identity, () => ({ status }));
    expect(await inStep(bad, good)).toEqual([200, 200]);
  });

  it('one that onVerified refuses fails no connection but its own', async () => {
    const good = await openGateWithKey();
    const { cert, key } = pemFiles(good.identity);
    const bad = await openGate({ tls: { cert, key } });
    const { data: pinned } = await verifyServer(good.url, OPTIONS);
    const onVerified = ({ data }) => expect(data.config_digest).toBe(pinned.config_digest);
    expect(await inStep(bad, good, { onVerified })).toEqual([200, 200]);
    expect(bad.upstream.requests).toEqual([]);
  });
});

describe('a burst of connections', () => {
  it('is proven one by one, and outlasts both the rate limit and its own timeout', async () => {
    const gate = await openGateWithKey({ attestation: { 'rate-limit': 10 } }, together(90));
    const { post, proofs } = client({ timeoutMs: 6000 });
    expect(await Promise.all(Array.from({ length: 90 }, () => post(gate.url)))).toEqual(Array(90).fill(200));
    expect(proofs).toHaveLength(90);
  });

  it('does so through connect', async () => {
    const gate = await openGateWithKey({ attestation: { 'rate-limit': 10 } }, together(30));
    const proxy = await openConnect(gate.url, '--allow-simulated', '--measurement', snp.measurement);
    const replies = await Promise.all(Array.from({ length: 30 }, () => fetch(proxy.url, SECRET)));
    expect(replies.map(({ status }) => status)).toEqual(Array(30).fill(200));
  });

  it('keeps asking for a proof that is throttled while others get through', async () => {
    const gate = await openGateWithKey({ attestation: { 'rate-limit': 1 } }, together(6));
    const { post } = client({ timeoutMs: 3500 });
    expect(await Promise.all(Array.from({ length: 6 }, () => post(gate.url)))).toEqual(Array(6).fill(200));
  });

  it('ends if the server goes on throttling', async () => {
    const { url, heard } = await openImpostor(ca.issue('busy'), () => ({
      status: 429,
      headers: { 'retry-after': '1' },
    }));
    const { post } = client({ timeoutMs: 2500, attestEveryConnection: true });
    expect(await post(url)).toBe('collateral-unavailable');
    expect(await Promise.all(Array.from({ length: 20 }, () => post(url)))).not.toContain(200);
    expect(heard()).not.toContain('secret');
  });
});

it.each(['public', 'private'])('a gate behind Envoy, with its %s key, is asked on each connection', async (role) => {
  const identity = ca.issue('envoy');
  const { cert, key } = pemFiles(identity);
  const keys =
    role === 'public' ? { tls: { cert, key }, mtls: pemFiles(ca.issue('own')) } : { mtls: pemFiles(identity) };
  const gate = await openGate({ 'behind-envoy': true, ...keys }, null);
  const envoy = await openImpostor(identity, async ({ pathname, search }) => {
    if (pathname === '/v1/chat') return { text: 'answer', headers: { connection: 'close' } };
    const headers = { 'x-forwarded-client-cert': `Hash=${'ab'.repeat(32)}` };
    const reply = await fetch(`http://127.0.0.1:${gate.port}${pathname}${search}`, { headers });
    return { status: reply.status, text: await reply.text() };
  });
  const { post, proofs } = client();
  expect([await post(`${envoy.url}/v1/chat`), await post(`${envoy.url}/v1/chat`)]).toEqual([200, 200]);
  expect(proofs.map(({ data }) => data.behind_envoy)).toEqual([true, true]);
});

describe.each(['v1', 'v2'])("an impostor with the key of a gate that has Tinfoil's format %s", (format) => {
  const TINFOIL = '/.well-known/tinfoil-attestation';
  const open = () => openGateWithKey({ attestation: { 'tinfoil-format': format } });

  it('gets nothing for a saved document, unless the fallback is asked for', async () => {
    const gate = await open();
    const { text } = await send(gate.port, TINFOIL);
    const { url, heard } = await openImpostor(gate.identity, ({ pathname }) =>
      pathname === TINFOIL ? { text } : undefined,
    );
    // A bare report brings no certificates, so an impostor would leave the client to fetch them.
    const certs = JSON.parse((await send(gate.port, '/.well-known/teegate-attestation')).text).collateral.certs;
    const options = { certs: certs.map((der) => Buffer.from(der, 'base64')) };
    await expect(client(options).fetch(url, SECRET)).rejects.toThrow(/ignores the nonce.*fallback: true/);
    expect((await verifyServer(url, { ...OPTIONS, ...options })).verified).toBe(true);
    expect(heard()).not.toContain('secret');
    expect(await client({ ...options, fallback: true }).post(url)).toBe(404);
  });

  it('gets nothing for a fresh document that it relays', async () => {
    const gate = await open();
    const { url, heard } = await openImpostor(gate.identity, (asked) =>
      asked.pathname === TINFOIL ? relayTo(gate)(asked) : undefined,
    );
    expect(await client().post(url)).toBe('binding-mismatch');
    expect(heard()).not.toContain('secret');
  });
});

it('connect sends to sev-shim only with --fallback', async () => {
  const [shim, certs] = [await openSevShim(), scratch()];
  for (const [index, der] of SHIM_CERTS.entries()) writeFileSync(join(certs, `${index}.der`), der);
  async function status(...flags) {
    const proxy = await openConnect(
      shim.url,
      '--allow-simulated',
      '--measurement',
      snp.measurement,
      '--certs',
      certs,
      ...flags,
    );
    return (await fetch(`${proxy.url}/v1/models`)).status;
  }
  expect([await status(), await status('--no-fallback'), await status('--fallback')]).toEqual([502, 502, 200]);
});
