/** A client dials again until a replica passes. */
import dns from 'node:dns/promises';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished, vi } from 'vitest';
import { attestedFetch, verifyServer } from '../../src/client/index.ts';
import { echo, openGate } from '../support/gate.js';
import { ca, openBalancer, openGateWithKey, openImpostor, PINNED } from '../support/impostors.js';
import { freePort, listen } from '../support/servers.js';

const SECRET = { method: 'POST', body: 'secret prompt' };

function client(options) {
  const fetch = attestedFetch({ ...PINNED, ...options });
  onTestFinished(() => void fetch.close());
  return async (url) => (await (await fetch(url, SECRET)).json()).body;
}

async function roundRobin(ports) {
  let dials = 0;
  return { ...(await openBalancer(() => ports[dials++ % ports.length])), dials: () => dials };
}

const proofsOf = ({ logs }) => logs.filter(({ msg }) => msg === 'request').length;

it('passes over replicas that are unpinned, failing, dead or hanging up', async () => {
  const [other, pinned] = await Promise.all([openGate({}, echo, 'tdx'), openGate()]);
  const failing = await openImpostor(ca.issue('failing'), () => ({ status: 503 }));
  const rude = await listen(createServer((socket) => socket.destroy()));
  const { url, dials } = await roundRobin([other.port, failing.port, await freePort(), rude, pinned.port]);
  expect(await client()(url)).toBe(SECRET.body);
  expect([dials(), other.upstream.requests]).toEqual([5, []]);
  expect(failing.heard()).not.toContain('secret');
});

it('passes over one silent replica, and gives up at the second', async () => {
  const [silent, pinned] = await Promise.all([listen(createServer((socket) => socket.resume())), openGate()]);
  expect(await client({ timeoutMs: 2000 })((await roundRobin([silent, pinned.port])).url)).toBe(SECRET.body);
  const { url, dials } = await roundRobin([silent]);
  await expect(client({ timeoutMs: 300 })(url)).rejects.toMatchObject({ code: 'collateral-unavailable' });
  expect(dials()).toBe(2);
});

it('passes over a failing replica that has the same certificate as a good one', async () => {
  const pinned = await openGateWithKey();
  const failing = await openImpostor(pinned.identity, () => ({ status: 503 }));
  expect(await client()((await roundRobin([failing.port, pinned.port])).url)).toBe(SECRET.body);
  expect(failing.heard()).not.toContain('secret');
});

it('passes over a replica that onVerified refuses, however long that verdict took', async () => {
  const gates = await Promise.all([openGate(), openGate()]);
  const { url } = await roundRobin(gates.map(({ port }) => port));
  const onVerified = vi
    .fn()
    .mockImplementationOnce(() => sleep(5100).then(() => Promise.reject(new Error('not this one'))));
  await client({ onVerified, timeoutMs: 5000 })(url);
  expect(gates.map(({ upstream }) => upstream.requests.length)).toEqual([0, 1]);
});

it('loses none of a burst when one replica in four passes', async () => {
  const others = await Promise.all([1, 2, 3].map(() => openGate({}, echo, 'tdx')));
  const { url } = await roundRobin([...others, await openGate()].map(({ port }) => port));
  const post = client();
  expect(await Promise.all(Array.from({ length: 20 }, () => post(url)))).toEqual(Array(20).fill(SECRET.body));
  expect(others.flatMap(({ upstream }) => upstream.requests)).toEqual([]);
});

it('stops after 32 dials with the refusal, having asked the replica for evidence once', async () => {
  const other = await openGate({ verbose: true }, echo, 'tdx');
  const { url, dials } = await roundRobin([other.port, await freePort()]);
  await expect(client()(url)).rejects.toMatchObject({ code: 'policy-violation' });
  expect([dials(), proofsOf(other)]).toEqual([32, 1]);
});

it('fails a whole burst with the first searches, if no replica passes', async () => {
  const gate = await openGateWithKey({ verbose: true, attestation: { 'rate-limit': 0 } });
  const post = client({ measurements: ['00'.repeat(48)], attestEveryConnection: true });
  const outcomes = await Promise.allSettled(Array.from({ length: 40 }, () => post(gate.url)));
  expect(outcomes.map(({ reason }) => reason.code)).toEqual(Array(40).fill('policy-violation'));
  expect(proofsOf(gate)).toBeLessThanOrEqual(8 * 32);
});

it("tries a name's other addresses", async () => {
  const other = await openGate({}, echo, 'tdx');
  await openGate({ 'listen-host': '127.0.0.2', 'listen-port': other.port });
  const lookup = vi.spyOn(dns, 'lookup').mockResolvedValue([{ address: '127.0.0.1' }, { address: '127.0.0.2' }]);
  onTestFinished(() => lookup.mockRestore());
  expect(await client()(`https://localhost:${other.port}`)).toBe(SECRET.body);
  expect(other.upstream.requests).toEqual([]);
});

it('is served during drain-delay by a gate that must prove each connection', async () => {
  const gate = await openGateWithKey({ 'drain-delay': '3s' });
  const closing = gate.close();
  const post = client();
  expect([await post(gate.url), await post(gate.url)]).toEqual([SECRET.body, SECRET.body]);
  await closing;
});

it('verifyServer reports the first replica that answers, and hides none behind a better one', async () => {
  const [other, pinned] = await Promise.all([openGate({}, echo, 'tdx'), openGate()]);
  const { url } = await roundRobin([await freePort(), other.port, pinned.port]);
  const { measurements, ...options } = PINNED;
  await expect(verifyServer(url, { ...options, policy: { measurements } })).rejects.toMatchObject({
    code: 'policy-violation',
  });
});
