/** A WebSocket lasts only as long as its key. */
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { expect, it, onTestFinished, vi } from 'vitest';
import { parseKey } from '../../src/access/keys.ts';
import { createSigner } from '../../src/access/signer.ts';
import { scratch } from '../support/cli.js';
import { bearer, eventually, KEYED, newKey, openGate, send, spawnGate, startUpstream } from '../support/gate.js';
import { openWebSocket } from '../support/websocket.js';

const expectClosed = (socket) =>
  expect.poll(() => [socket.readyState, socket.far.readyState], { timeout: 10_000 }).toEqual([3, 3]);

async function expectOpen(socket) {
  expect(socket.readyState).toBe(socket.OPEN);
  socket.send('hello');
  expect(String((await once(socket, 'message'))[0])).toBe('hello');
}

it.each([1, 2])("a revoked key's are closed, however it was sent, and no other's, with %i workers", async (workers) => {
  const [gate, key] = [await spawnGate({ ...KEYED, workers }), newKey()];
  const kept = await openWebSocket(gate, { headers: bearer() });
  const revoked = [
    await openWebSocket(gate, { headers: bearer(key) }),
    await openWebSocket(gate, { protocols: [`openai-insecure-api-key.${key}`] }),
  ];
  gate.rewrite({ 'revoked-keys': [parseKey(key).id] });
  gate.child.kill('SIGHUP');
  for (const socket of revoked) await expectClosed(socket);
  await expectOpen(kept);
});

it.each([{}, { usage: { enabled: true } }])("an expired key's is closed, with %j", async (settings) => {
  const gate = await openGate({ ...KEYED, ...settings });
  const socket = await openWebSocket(gate, { headers: bearer(newKey({ validitySeconds: 3 })) });
  await expectOpen(socket);
  await expectClosed(socket);
});

it.each([
  ['its signer', KEYED, { 'api-signer-public-key': createSigner().publicKey }],
  ['its path', KEYED, { paths: ['/other'] }],
  ['access without a key', {}, { 'api-signer-public-key': createSigner().publicKey }],
])('one is closed when a reload takes away %s, unless its path is public', async (_, settings, changes) => {
  const gate = await openGate({ ...settings, 'public-paths': ['/public'] });
  const kept = await openWebSocket(gate, { path: '/public' });
  const socket = await openWebSocket(gate, { headers: bearer() });
  await gate.reload(changes);
  await expectClosed(socket);
  await expectOpen(kept);
});

it("a token's is closed when it expires, or its signing key is withdrawn", async () => {
  const [{ publicKey, privateKey }, file] = [await generateKeyPair('ES256'), join(scratch(), 'jwks.json')];
  writeFileSync(file, JSON.stringify({ keys: [await exportJWK(publicKey)] }));
  const gate = await openGate({ jwt: { 'jwks-file': file, issuer: 'i', audience: 'a', 'refresh-interval': '200ms' } });
  async function openFor(time) {
    const token = new SignJWT({ iss: 'i', aud: 'a' }).setProtectedHeader({ alg: 'ES256' }).setExpirationTime(time);
    return openWebSocket(gate, { headers: bearer(await token.sign(privateKey)) });
  }
  const [brief, lasting] = [await openFor('3s'), await openFor('1h')];
  await expectClosed(brief);
  await expectOpen(lasting);
  writeFileSync(file, '{"keys":[]}');
  await expectClosed(lasting);
});

async function withKeyServer(settings) {
  const answer = { status: 200 };
  const { port, requests } = await startUpstream((_, res) => res.writeHead(answer.status).end());
  const gate = await openGate({ 'key-server': { url: `http://127.0.0.1:${port}`, 'cache-ttl': 0 }, ...settings });
  return { gate, answer, requests, socket: await openWebSocket(gate, { headers: bearer('key') }) };
}

it.each([401, 402, 403])('one is closed when the key server comes to answer %i', async (status) => {
  const { answer, socket } = await withKeyServer();
  answer.status = status;
  await expectClosed(socket);
});

it('a refused key cannot keep one by having its address barred for guessing', async () => {
  const { gate, answer, socket } = await withKeyServer({ limits: { 'failed-credentials': 1 } });
  answer.status = 401;
  const statusOf = async (key) => (await send(gate.port, '/', { headers: bearer(key) })).status;
  expect([await statusOf('key'), await statusOf('key')]).toEqual([401, 429]);
  await expectClosed(socket);
});

it.each([429, 500])('one outlasts a key server that answers %i, but only for a minute', async (status) => {
  const { answer, socket, requests } = await withKeyServer();
  answer.status = status;
  const asked = requests.length;
  await eventually(() => requests.length).toBeGreaterThan(asked + 1);
  await sleep(100);
  await expectOpen(socket);
  const now = performance.now.bind(performance);
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + 60_000);
  onTestFinished(() => clock.mockRestore());
  await expectClosed(socket);
});
