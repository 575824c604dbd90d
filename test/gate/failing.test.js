/** Replicas that fail, and servers with few threads. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { bearer, KEYED, openGate } from '../support/gate.js';
import { ask, startModel } from '../support/inference.js';
import { freePort, listen } from '../support/servers.js';

const replicas = (models) =>
  openGate({ ...KEYED, upstreams: models.map(({ url }) => ({ url, models: ['tiny'], server: 'vllm' })) }, null);
const leftOut = ({ logs }) => logs.filter(({ msg }) => msg.includes('left out')).map(({ upstream }) => upstream);
const failure = (status) => (_, res) => once(res.writeHead(status).end('{}'), 'close');

async function statuses(port, count, headers) {
  const seen = [];
  for (let turn = 0; turn < count; turn++) {
    seen.push(await ask(port, {}, { headers }).then(({ status }) => status, String));
  }
  return seen;
}
const failures = async (...args) => (await statuses(...args)).filter((status) => status !== 200).length;

/** A model that does what `fault` says instead of answering, while that is set. */
async function startFaulty(fault) {
  const model = await startModel({ beforeReply: (req, res) => model.fault?.(req, res) });
  return Object.assign(model, { fault });
}

describe('a failing replica', () => {
  it.each([
    ['resets connections', (req) => req.socket.resetAndDestroy()],
    ['answers 500', failure(500)],
    ['answers 429', failure(429)],
    ['cuts its replies', (_, res) => new Promise((resolve) => res.write('{', resolve)).then(() => res.destroy())],
  ])('is left out and logged if it %s', async (_, fault) => {
    const gate = await replicas([await startFaulty(fault), await startModel(), await startModel()]);
    vi.useFakeTimers({ toFake: ['performance'] });
    onTestFinished(vi.useRealTimers);
    expect([await failures(gate.port, 30), leftOut(gate)]).toEqual([3, [0]]);
  });

  it('is tried again after a pause that doubles, and is taken back once it answers', async () => {
    const faulty = await startFaulty(failure(500));
    const { port } = await replicas([faulty, await startModel()]);
    vi.useFakeTimers({ toFake: ['performance'] });
    onTestFinished(vi.useRealTimers);
    const after = (ms) => vi.advanceTimersByTime(ms) && failures(port, 8);
    expect([await after(0), await after(5001), await after(5001), await after(5001)]).toEqual([3, 1, 0, 1]);
    faulty.fault = undefined;
    expect([await after(30_000), faulty.bodies.length]).toEqual([0, 5 + 4]);
  });

  it('stays in service if it is the last', async () => {
    const [broken, last] = [await startFaulty(failure(500)), await startFaulty(failure(500))];
    const gate = await replicas([broken, last]);
    expect(await statuses(gate.port, 12)).toEqual(Array(12).fill(500));
    last.fault = undefined;
    expect([await failures(gate.port, 4), leftOut(gate)]).toEqual([0, [0]]);
  });

  it('still serves other keys if one key alone has made it fail', async () => {
    const models = [await startFaulty(failure(500)), await startFaulty(failure(500))];
    const { port } = await replicas(models);
    await statuses(port, 12, bearer());
    for (const model of models) Object.assign(model, { fault: undefined }).bodies.length = 0;
    expect([await failures(port, 4), ...models.map(({ bodies }) => bodies.length)]).toEqual([0, 2, 2]);
  });

  it('is still tried when the others cannot be reached', async () => {
    const [faulty, other] = [await startFaulty(failure(500)), await startModel()];
    const gate = await replicas([faulty, other]);
    await statuses(gate.port, 6);
    faulty.fault = undefined;
    other.server.close().closeAllConnections();
    expect([await failures(gate.port, 6), leftOut(gate)[0]]).toEqual([0, 0]);
  });
});

describe.each([
  ['refuses connections', async () => `http://127.0.0.1:${await freePort()}`],
  ['speaks no TLS', async () => (await startModel()).url.replace('http', 'https')],
  ['has an untrusted certificate', async () => (await openGate()).url],
  ['resets a handshake', async () => `https://127.0.0.1:${await listen(createServer((one) => one.resetAndDestroy()))}`],
])('a replica that %s', (_, start) => {
  it('hands its requests on whole', async () => {
    const good = await startModel();
    const { port } = await replicas([{ url: await start() }, good]);
    for (const seed of [0, 1, 2]) expect((await ask(port, { seed })).status).toBe(200);
    expect(good.bodies.map((body) => JSON.parse(body).seed)).toEqual([0, 1, 2]);
  });

  it('hands its WebSockets on', async () => {
    const good = await startModel();
    new WebSocketServer({ server: good.server }).on('connection', (socket) => socket.send('hello'));
    const { port } = await replicas([{ url: await start() }, good]);
    const url = `wss://127.0.0.1:${port}/v1/realtime?model=tiny`;
    const socket = new WebSocket(url, { rejectUnauthorized: false, headers: bearer() });
    onTestFinished(() => socket.terminate());
    expect(String((await once(socket, 'message'))[0])).toBe('hello');
  });
});
