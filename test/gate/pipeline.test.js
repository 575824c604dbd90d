/** What holds of the steps together, whichever of them ends a request. */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { promiseHooks, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, it, onTestFinished } from 'vitest';
import { WebSocketServer } from 'ws';
import { bearer, begin, eventually, KEYED, openGate, raw, scrape, tlsSocket } from '../support/gate.js';
import { END, headOf, ohttpClient, sealChunks } from '../support/sealed.js';
import { freePort } from '../support/servers.js';

const VLLM = { ...KEYED, upstream: { server: 'vllm' } };
const chatOf = (size) => JSON.stringify({ model: 'm', messages: [{ role: 'user', content: 'a'.repeat(size) }] });
const upgrade = (method, more = '') =>
  `${method} /ws HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n` +
  `Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n${more}\r\n`;

it('makes no promise for a chat with a known key', async () => {
  const gate = await openGate({ ...VLLM, 'rate-limit': 1e6 }, (req, res) =>
    req.resume().on('end', () => res.end('{}')),
  );
  const socket = await tlsSocket(gate.port);
  onTestFinished(() => socket.destroy());
  const body = chatOf(10);
  const head = `POST /v1/chat/completions HTTP/1.1\r\nHost: a\r\nAuthorization: ${bearer().authorization}`;
  const ask = () => socket.write(`${head}\r\nContent-Length: ${body.length}\r\n\r\n${body}`);
  ask();
  expect(String(await once(socket, 'data'))).toContain('200 OK');

  let [promises, replies] = [0, 0];
  await new Promise((resolve) => {
    onTestFinished(promiseHooks.onInit(() => promises++));
    socket.on('data', () => (++replies < 200 ? ask() : resolve()));
    ask();
  });
  // The gate's timers and the test runner make a few.
  expect(promises).toBeLessThan(100);
});

it('keeps no prompt in memory while its reply streams', async () => {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');
  async function held() {
    for (let pass = 0; pass < 3; pass++) await sleep(50, collect());
    return process.memoryUsage().arrayBuffers;
  }
  const gate = await openGate(VLLM, (req, res) => req.resume().on('end', () => res.write('data: {}\n\n')));
  const body = Buffer.from(chatOf(60_000));
  const before = await held();
  for (let count = 0; count < 50; count++) {
    const headers = { ...bearer(), 'content-length': body.length };
    const { upload, response } = begin(gate.port, '/v1/chat/completions', { method: 'POST', headers });
    upload.end(body);
    expect((await response).status).toBe(200);
  }
  expect((await held()) - before).toBeLessThan((50 * body.length) / 4);
});

it('logs and counts a sealed request that is refused by what was inside it', async () => {
  const metrics = await freePort();
  const gate = await openGate({ 'metrics-port': metrics, verbose: true });
  const stale = headOf({ method: 'GET', path: '/x', headers: { date: new Date(0).toUTCString() } });
  await (await sealChunks(await ohttpClient(gate.port), [Buffer.concat([stale, END])])).post(gate.port);
  await eventually(() => gate.logs.at(-1)).toMatchObject({ method: 'GET', status: 400, outcome: 'bad_request' });
  expect(await scrape(metrics)).toMatchObject({ sev_shim_proxy_requests_total: 1 });
});

it('does not count a refused upgrade as forwarded', async () => {
  const metrics = await freePort();
  const gate = await openGate({ 'metrics-port': metrics });
  expect(await raw(await tlsSocket(gate.port), upgrade('POST'))).toMatch(/^HTTP\/1.1 400/);
  await eventually(() => scrape(metrics)).toMatchObject({
    sev_shim_proxy_requests_total: 1,
    teegate_request_duration_seconds_count: 0,
  });
});

it('claims no subprotocol that the upstream did not choose', async () => {
  const gate = await openGate({ upstream: { headers: { 'sec-websocket-protocol': 'own' } } });
  new WebSocketServer({ server: gate.upstream.server, handleProtocols: () => false });
  const socket = await tlsSocket(gate.port);
  socket.write(upgrade('GET', 'Sec-WebSocket-Protocol: chat\r\n'));
  const head = String(await once(socket, 'data'));
  socket.destroy();
  expect([head.slice(0, 12), /protocol:/i.test(head)]).toEqual(['HTTP/1.1 101', false]);
});
