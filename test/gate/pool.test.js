/** Idle connections: how many are kept, and when they give way. */
import { createServer as createHttpServer } from 'node:http';
import { createServer } from 'node:net';
import { describe, expect, it } from 'vitest';
import {
  bearer,
  echo,
  eventually,
  http2Session,
  KEYED,
  keepLoading,
  openGate,
  send,
  spawnGate,
  startUpstream,
} from '../support/gate.js';
import { freePort, listen } from '../support/servers.js';

/** Like llama-server, it gives each connection a thread until it closes, and the others wait their turn. */
async function startThreaded(threads) {
  const [queue, served] = [[], new Set()];
  const upstream = { checks: 0, served };
  const http = createHttpServer({ keepAliveTimeout: 0 }, (req, res) => {
    if (req.url === '/health') upstream.checks++;
    setTimeout(echo, req.url === '/busy' ? 100 : 0, req, res);
  });
  function next() {
    while (served.size < threads && queue.length > 0) {
      const socket = queue.shift();
      served.add(socket.on('close', () => served.delete(socket) && next()));
      http.emit('connection', socket);
      socket.resume();
    }
  }
  const server = createServer({ pauseOnConnect: true }, (socket) => queue.push(socket) && next());
  return Object.assign(upstream, { port: await listen(server) });
}

const settings = ({ port }, more) => ({
  ...KEYED,
  'upstream-port': port,
  upstream: { 'idle-timeout': '1h', server: 'other', ...more },
});

describe('before a server with four threads', () => {
  /** One key's requests, without a pause, on as many connections as the server has threads. */
  async function keepBusy(port, upstream) {
    const [headers, session] = [bearer(), http2Session(port)];
    const load = keepLoading(() => send(port, '/busy', { headers, session, body: '{}' }), 4);
    await eventually(() => upstream.served.size === 4 && load.seen[200] > 8).toBe(true);
    return load;
  }

  it.each([1, 2])(
    'a busy key keeps no other waiting, and each gets its own reply, with %i workers',
    async (workers) => {
      const upstream = await startThreaded(4);
      const { port, logs } = await spawnGate({ ...settings(upstream), workers }, null);
      const load = await keepBusy(port, upstream);
      for (let turn = 0; turn < 20; turn++) {
        const body = `{"from":${turn}}`;
        expect((await send(port, '/', { headers: bearer(), body })).json.body).toBe(body);
      }
      expect(Object.keys(await load.stop())).toEqual(['200']);
      expect(logs().filter(({ msg }) => msg.includes('takes no new connection'))).toHaveLength(1);
    },
  );

  it('idle connections do not make it fail its health check', async () => {
    const upstream = await startThreaded(4);
    const gate = await openGate(
      { ...settings(upstream, { 'health-path': '/health' }), 'metrics-port': await freePort() },
      null,
    );
    await eventually(() => upstream.checks).toBeGreaterThan(0);
    for (let turn = 0; turn < 4; turn++) await send(gate.port, '/', { headers: bearer(), body: '{}' });
    const before = upstream.checks;
    await eventually(() => upstream.checks).toBeGreaterThan(before + 1);
    expect(gate.logs.filter(({ msg }) => msg.includes('not healthy'))).toEqual([]);
  });
});

it("leaves other keys' idle connections open during a slow reply", async () => {
  const upstream = await startUpstream((req, res) =>
    req.url === '/slow' ? setTimeout(echo, 1500, req, res) : echo(req, res),
  );
  const { port } = await openGate(settings(upstream), null);
  const keys = [bearer(), bearer(), bearer()];
  for (const headers of keys) await send(port, '/', { headers, body: '{}' });
  await send(port, '/slow', { headers: bearer(), body: '{}' });
  for (const headers of keys) await send(port, '/', { headers, body: '{}' });
  const sockets = upstream.requests.map(({ socket }) => socket);
  expect(sockets.map((socket) => sockets.indexOf(socket))).toEqual([0, 1, 2, 3, 0, 1, 2]);
  expect(upstream.questions).toHaveLength(1);
});

it('keeps 2,048 idle connections for all upstreams together', async () => {
  const upstreams = [await startUpstream(), await startUpstream()];
  for (const { server } of upstreams) server.keepAliveTimeout = 0;
  const entries = upstreams.map(({ port }) => ({
    url: `http://127.0.0.1:${port}`,
    models: ['a'],
    server: 'vllm',
    'idle-timeout': '1h',
  }));
  const { port } = await openGate({ ...KEYED, upstreams: entries }, null);
  const session = http2Session(port);
  const chat = () => send(port, '/v1/completions', { session, headers: bearer(), body: '{"model":"a"}' });
  for (let turn = 0; turn < 70; turn++) await Promise.all(Array.from({ length: 32 }, chat));
  const open = () => upstreams.flatMap(({ requests }) => requests).filter(({ socket }) => !socket.destroyed).length;
  await eventually(open).toBe(2048);
});
