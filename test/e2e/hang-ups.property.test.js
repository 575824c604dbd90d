/** Requests and replies of every kind, sound or not, that either side cuts off anywhere. */
import { readdirSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectTls } from 'node:tls';
import fc from 'fast-check';
import { expect, it, onTestFinished } from 'vitest';
import { openConnect } from '../support/connect.js';
import { eventually, scrape, send, spawnGate } from '../support/gate.js';
import { seeded } from '../support/property.js';
import { freePort } from '../support/servers.js';

const LARGE = 'x'.repeat(2 ** 17);
const CHUNKS = `2\r\nab\r\n20000\r\n${LARGE}\r\n0\r\nlate: 1\r\n\r\n`;
const CHUNKED = 'transfer-encoding: chunked';
const UPGRADE = 'connection: upgrade\r\nupgrade: websocket';
const reply = (status, fields, body = '') => `HTTP/1.1 ${status} X\r\n${fields}\r\n\r\n${body}`;
const REPLIES = [
  reply(200, 'content-length: 2', 'ab'),
  reply(200, 'content-length: 1', 'surplus'),
  reply(200, `content-type: text/event-stream\r\n${CHUNKED}`, CHUNKS),
  reply(200, CHUNKED, '1\r\na\r\nno size\r\n'),
  reply(200, 'etag: a\r\netag: \xe9\r\n__proto__: a\r\nconstructor: a', LARGE),
  reply(103, 'link: a', reply(204, 'content-length: 2', 'ab')),
  reply(205, CHUNKED, CHUNKS),
  reply(302, 'location: http://['),
  ...['000', '099', '101', '999'].map((status) => reply(status, 'a: b')),
  ...['', 'frame', LARGE].map((rest) => reply(101, UPGRADE, rest)),
  'not HTTP',
];

const http1 = (line, fields = 'a: b', body = '') => `${line}\r\nhost: localhost\r\n${fields}\r\n\r\n${body}`;
const HTTP1 = [
  ...['GET', 'HEAD', 'CONNECT', 'NONE'].map((method) => (path) => http1(`${method} ${path} HTTP/1.1`)),
  ...['1.0', '1.1'].flatMap((version) => [
    (path) => http1(`POST ${path} HTTP/${version}`, `expect: 100-continue\r\ncontent-length: ${LARGE.length}`, LARGE),
    (path) => http1(`GET ${path} HTTP/${version}`, 'connection: keep-alive'),
    ...['', 'frame', LARGE].map((rest) => (path) => http1(`GET ${path} HTTP/${version}`, UPGRADE, rest)),
  ]),
  (path) => http1(`POST ${path} HTTP/1.1`, CHUNKED, CHUNKS),
  (path) => http1(`POST ${path} HTTP/1.1`, CHUNKED, '1\r\na\r\nno size\r\n'),
  (path) => http1(`POST ${path} HTTP/1.1`, `${UPGRADE}\r\n${CHUNKED}`, CHUNKS),
  (path) =>
    http1(`POST ${path} HTTP/1.1`, `ehbp-encapsulated-key: ${'09'.repeat(32)}\r\n${CHUNKED}`, '5\r\n\0\0\0\x01a\r\n'),
  (path) => http1(`GET ${path} HTTP/1.1`, 'expect: more'),
  (path) => http1(`OPTIONS ${path} HTTP/1.1`, 'origin: \xe9\r\naccess-control-request-method: \xe9'),
];

const uint32 = (value) => String.fromCharCode(value >>> 24, (value >> 16) & 255, (value >> 8) & 255, value & 255);
const frame = (type, flags, id, payload) =>
  `${uint32(payload.length).slice(1)}${String.fromCharCode(type, flags)}${uint32(id)}${payload}`;
const literal = (text) => String.fromCharCode(text.length) + text;
function head(id, ends, method, path, more) {
  const fields = Object.entries({ ':method': method, ':scheme': 'https', ':authority': 'a', ':path': path, ...more });
  const block = fields.map(([name, value]) => (value === undefined ? '' : `\0${literal(name)}${literal(value)}`));
  return frame(1, ends ? 5 : 4, id, block.join(''));
}
const PREFACE = `PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n${frame(4, 0, 0, '')}`;
const HTTP2 = [
  ...['GET', 'HEAD', 'get', 'A B', 'CONNECT'].map((method) => (path, id) => head(id, true, method, path)),
  (_, id) => head(id, false, 'CONNECT', undefined, { ':scheme': undefined }),
  (path, id) => head(id, false, 'CONNECT', path, { ':protocol': 'websocket' }),
  (path, id) => head(id, true, 'GET', path, { ':status': '200' }),
  (path, id) => head(id, true, 'GET', `${path}?\xe9`, { origin: '\xe9', constructor: 'a' }),
  (path, id) => head(id, false, 'POST', path, { expect: '100-continue' }) + frame(0, 0, id, 'a') + frame(0, 1, id, 'b'),
  (path, id) => head(id, false, 'POST', path, { 'content-length': '1' }) + frame(0, 0, id, 'a') + frame(0, 1, id, 'b'),
  (path, id) => head(id, false, 'POST', path) + frame(0, 0, id, 'a') + frame(3, 0, id, uint32(2)),
  (path, id) => head(id, true, 'GET', path) + frame(7, 0, 0, uint32(0) + uint32(id - 1)),
  (path, id) => head(id, true, 'GET', path) + frame(8, 0, 0, uint32(0)),
];

const ENDINGS = ['end', 'destroy', 'resetAndDestroy', 'cork'];
/** How much is sent, as a percentage, and what is done how many milliseconds later. `cork` is to fall silent. */
const cut = fc.tuple(
  fc.oneof(fc.constant(100), fc.nat(100)),
  fc.oneof(fc.nat(20), fc.nat(300)),
  fc.constantFrom(...ENDINGS),
);
const path = fc.oneof(
  { weight: 6, arbitrary: fc.tuple(fc.nat(REPLIES.length - 1), cut).map((plan) => `/${plan.flat().join('/')}`) },
  fc.constantFrom('/.well-known/teegate-attestation?nonce=00&bind=tls-exporter', '/api/v1/attestation', '//', '*'),
);
const visit = fc.record({
  way: fc.constantFrom('http/1.1', 'http/1.1', 'h2', 'connect', 'metrics', 'no TLS'),
  requests: fc.array(fc.tuple(fc.nat(999), path), { minLength: 1, maxLength: 3 }),
  reads: fc.boolean(),
  cut,
});

/** A sound request that waits for its reply. Few random visits get that far, so these go among them. */
const soundVisit = (reply) => ({
  way: 'http/1.1',
  requests: [[0, `/${reply}/100/0/end`]],
  reads: true,
  cut: [100, 300, 'end'],
});

async function play(socket, tcp, text, [percent, delay, ending], answered) {
  socket.write(text.slice(0, Math.ceil((text.length * percent) / 100)), 'latin1');
  await answered;
  await sleep(Number(delay));
  if (!socket.destroyed) (ending === 'resetAndDestroy' ? tcp : socket)[ending]();
}

async function startUpstream(track) {
  const server = createServer((socket) => {
    track(socket).on('data', (bytes) => {
      const [index, ...plan] = /^\w+ \/(\d+\/\d+\/\d+\/\w+)/.exec(bytes)?.[1].split('/') ?? [];
      if (index) play(socket, socket, REPLIES[index], plan);
    });
  });
  onTestFinished(() => server.close());
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  return server.address().port;
}

async function call({ way, requests, reads, cut }, ports, track) {
  const tcp = track(connect(ports[way] ?? ports.gate, '127.0.0.1'));
  const until = (socket, event) => new Promise((resolve) => socket.on(event, resolve) && tcp.on('close', resolve));
  const kinds = way === 'h2' ? HTTP2 : HTTP1;
  let text = requests.map(([kind, path], at) => kinds[kind % kinds.length](path, 2 * at + 1)).join('');
  let socket = tcp;
  await until(tcp, 'connect');
  const proxyLine = 'PROXY TCP4 127.0.0.1 127.0.0.1 1 1\r\n';
  if (way === 'no TLS') text = `${proxyLine}\x16\x03\x01\x02\0`;
  else if (!ports[way]) {
    if (ports.proxied) await new Promise((resolve) => tcp.write(proxyLine, resolve));
    if (tcp.destroyed) return;
    socket = track(connectTls({ socket: tcp, rejectUnauthorized: false, ALPNProtocols: [way] }));
    await until(socket, 'secureConnect');
  }
  if (reads) socket.resume();
  // These time their cut from the reply, so that a slow machine also gets as far as cutting replies.
  const patient = reads && way === 'http/1.1' && cut[0] === 100;
  await play(socket, tcp, way === 'h2' ? PREFACE + text : text, cut, patient && until(socket, 'data'));
}

it.each([
  ['one process', {}],
  ['workers behind a balancer', { workers: 2, 'proxy-protocol-from': ['127.0.0.1'] }],
])('leave nothing behind in %s', async (_, settings) => {
  const sockets = new Set();
  function track(socket) {
    sockets.add(socket);
    return socket.on('error', () => {}).on('close', () => sockets.delete(socket));
  }
  const closeAll = () => sockets.forEach((socket) => void socket.destroy());
  onTestFinished(closeAll);
  const metrics = await freePort();
  const timeouts = { 'body-timeout': '500ms', 'idle-timeout': '500ms' };
  const gate = await spawnGate(
    {
      ...settings,
      'upstream-port': await startUpstream(track),
      'metrics-port': metrics,
      // The upstream shares this busy process, which accepts one connection in each turn.
      upstream: { ...timeouts, 'headers-timeout': '3s', server: 'other' },
      limits: { ...timeouts, 'send-timeout': '500ms', 'connections-per-address': 0 },
      attestation: { 'api-v1': true },
      cors: { origins: ['*'] },
      verbose: true,
    },
    null,
  );
  const proxied = 'proxy-protocol-from' in settings;
  const proxy = proxied ? undefined : await openConnect(gate.url, '--allow-simulated', '--allow-any-software');
  const ports = { gate: gate.port, metrics, proxied, connect: proxy && new URL(proxy.url).port };
  const pids = [gate.child.pid, ...gate.logs().flatMap(({ msg, pid }) => (msg === 'worker started' ? [pid] : []))];
  const descriptors = () => pids.flatMap((pid) => readdirSync(`/proc/${pid}/fd`)).length;
  await scrape(metrics);
  const before = descriptors();

  const visits = fc
    .sample(visit, seeded(200))
    .filter(({ way }) => proxy || way !== 'connect')
    .flatMap((random, at) => (at % 5 ? [random] : [random, soundVisit(at % 10 ? 0 : REPLIES.length - 1)]));
  const caller = async () => {
    while (visits.length > 0) await call(visits.pop(), ports, track);
  };
  await Promise.all(Array.from({ length: 24 }, caller));
  closeAll();

  expect(proxy?.child.exitCode ?? null, proxy?.notes()).toBe(null);
  proxy?.child.kill();
  expect(gate.output()).not.toMatch(/^\s+at |a worker died|a request failed/m);
  await eventually(() => scrape(metrics)).toMatchObject({ teegate_open_streams: 0, teegate_open_connections: 0 });
  const counts = await scrape(metrics);
  for (const outcome of ['proxied', 'cancelled', 'upstream_error'])
    expect(counts[`teegate_requests_total{outcome="${outcome}"}`], outcome).toBeGreaterThan(0);
  await eventually(descriptors).toBeLessThanOrEqual(before);
  if (!proxied) expect((await send(gate.port, '/0/100/0/end')).text).toBe('ab');
});
