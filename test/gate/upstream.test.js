/** The upstream's side of the wire, byte by byte. */
import { once } from 'node:events';
import { createServer as createHttpsServer } from 'node:https';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { createServer as createTlsServer } from 'node:tls';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCa } from '../support/ca.js';
import { scratch } from '../support/cli.js';
import { begin, eventually, openGate as openAskingGate, PROTOCOLS, send } from '../support/gate.js';
import { listen } from '../support/servers.js';
import { saveIdentity } from '../support/services.js';

const OK = 'HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok';

/** These upstreams follow a script, so they are not asked which server they are. */
const openGate = (settings) =>
  openAskingGate({ ...settings, upstream: { ...settings.upstream, server: 'other' } }, null);

/** A gate before an upstream that answers `/odd` by `answer`, and anything else with `OK`. */
async function before(answer) {
  const sockets = [];
  let heard = '';
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.push(socket.on('error', () => {}));
    socket.on('data', (bytes) => {
      heard += bytes;
      if (String(bytes).includes(' /odd ')) answer(socket);
      else if (String(bytes).includes(' HTTP/1.1')) socket.write(OK);
    });
  });
  return {
    ...(await openGate({ 'upstream-port': await listen(server), upstream: { 'idle-timeout': '1m' } })),
    sockets,
    heard: () => heard,
  };
}

describe.each(PROTOCOLS)('over %s', (protocol) => {
  const many = Array.from({ length: 100 }, (_, n) => `x-${n}: ${n}\r\n`).join('');

  it.each([
    ['after 100 and 103', `HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\nlink: a\r\n\r\n${OK}`, {}, 1],
    ['with a hundred headers', OK.replace('\r\n', `\r\n${many}`), { 'x-0': '0', 'x-99': '99' }, 1],
    [
      'in chunks with trailers',
      'HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1;x=y\r\no\r\n1\r\nk\r\n0\r\nx-late: 1\r\n\r\n',
      {},
      1,
    ],
    ['that asks to close', OK.replace('\r\n', '\r\nconnection: close\r\n'), {}, 2],
    ['that is kept too briefly to reuse', OK.replace('\r\n', '\r\nKeep-Alive: timeout=0\r\n'), {}, 2],
    ['followed by another', OK + OK.replace(/ok$/, 'no'), {}, 2],
    ['followed by a stray byte', `${OK}H`, {}, 2],
  ])('a reply %s arrives, and the next caller gets its own', async (_, reply, headers, connections) => {
    const { port, sockets } = await before((socket) => socket.write(reply));
    expect(await send(port, '/odd', { protocol })).toMatchObject({ status: 200, text: 'ok', headers });
    const next = await send(port, '/', { protocol, body: 'x' });
    expect([next.text, next.headers['x-late'], next.headers['x-0'], sockets.length]).toEqual([
      'ok',
      undefined,
      undefined,
      connections,
    ]);
  });

  it('a reply that comes a byte at a time and ends by closing arrives whole', async () => {
    const { port } = await before(async (socket) => {
      for (const byte of 'HTTP/1.0 200 OK\r\nx-name: value\r\n\r\nok') await sleep(1, socket.write(byte));
      socket.end();
    });
    expect(await send(port, '/odd', { protocol })).toMatchObject({
      status: 200,
      text: 'ok',
      headers: { 'x-name': 'value' },
    });
  });

  it('a head that comes before its body keeps bytes above 127', async () => {
    const { port } = await before((socket) => socket.write('HTTP/1.1 200 OK\r\nx-name: é\r\n\r\n'));
    const { upload, response } = begin(port, '/odd', { protocol });
    upload.end();
    expect(String(Buffer.from((await response).headers['x-name'], 'latin1'))).toBe('é');
  });

  it('an HTTPS upstream is verified, and its connection is reused after back-pressure', async () => {
    const identity = createCa().issue('upstream');
    const sockets = new Set();
    const server = createHttpsServer(
      identity,
      (req, res) => sockets.add(req.socket) && res.end(Buffer.alloc(Number(req.url.slice(1)), 'a')),
    );
    const url = `https://127.0.0.1:${await listen(server)}`;
    const { port } = await openGate({ upstream: { url, 'ca-file': saveIdentity(identity).ca, 'idle-timeout': '1m' } });
    for (const size of [2 ** 24, 40_000, 70_000, 1])
      expect((await send(port, `/${size}`, { protocol })).bytes.equals(Buffer.alloc(size, 'a'))).toBe(true);
    expect(sockets.size).toBe(1);
    expect((await send((await openGate({ upstream: { url } })).port, '/1', { protocol })).status).toBe(502);
  });
});

it.each([
  'HTTP/1.1 200 OK\r\ncontent-length: 2\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n',
  'HTTP/1.1 200 OK\r\ncontent-length: 2\r\ncontent-length: 3\r\n\r\nok',
  'HTTP/1.1 200 OK\r\nx: a\x01\r\ncontent-length: 0\r\n\r\n',
  'HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: x\r\n\r\n',
  'HTTP/1.1 200 OK\r\ntransfer-encoding: gzip, chunked\r\n\r\n0\r\n\r\n',
  'HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\t\r\n\r\n5\r\nhello\r\n',
  'HTTP/1.1 999 Odd\r\ncontent-length: 0\r\n\r\n',
  'HTTP/1.1 200 OK\r\nx: oversized\r\n\r\n',
])('%j gives 502 and closes the connection', async (reply) => {
  const { port, sockets } = await before((socket) => socket.write(reply.replace('oversized', 'a'.repeat(70_000))));
  expect((await send(port, '/odd')).status).toBe(502);
  await eventually(() => sockets[0].destroyed).toBe(true);
});

it('closes an idle connection on which the upstream speaks unasked', async () => {
  const { port, sockets } = await before();
  await send(port, '/');
  sockets[0].write(OK.replace(/ok$/, 'no'));
  await once(sockets[0], 'close');
  expect((await send(port, '/')).text).toBe('ok');
});

it('passes on an early reply, and does not reuse a connection whose upload was unfinished', async () => {
  const { port, sockets } = await before((socket) => socket.write(OK.replace('200', '413')));
  const { upload, response } = begin(port, '/odd', { method: 'POST' });
  upload.write('part');
  expect((await response).status).toBe(413);
  await eventually(() => sockets[0].destroyed).toBe(true);
});

it.each([
  ['GET', 'x'],
  ['HEAD', undefined],
])('does not trust a connection after a %s with the body %s', async (method, body) => {
  const { port, sockets, heard } = await before();
  await send(port, '/', { method, body, headers: body && { 'content-length': 1 } });
  expect(heard()).toContain('connection: close');
  await eventually(() => sockets[0].destroyed).toBe(true);
});

it.each([
  ['127.0.0.1', 200],
  ['localhost', 502],
])('an upstream at 127.0.0.1 certified for %s gives %i, upgrade or not, in any environment', async (name, status) => {
  vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0');
  onTestFinished(() => vi.unstubAllEnvs());
  const identity = createCa().issue('upstream', [name]);
  const url = `https://127.0.0.1:${await listen(createHttpsServer(identity, (_, res) => res.end()))}`;
  const { port } = await openGate({ upstream: { url, 'ca-file': saveIdentity(identity).ca } });
  for (const headers of [{ connection: 'upgrade', upgrade: 'websocket' }, {}])
    expect((await send(port, '/', { headers })).status).toBe(status);
});

it.each([
  ['204 x\r\ncontent-length: 4', 2],
  ['304 x\r\ntransfer-encoding: chunked', 2],
  ['204 x\r\ncontent-length: 0', 1],
  ['200 x\r\ncontent-length: 0\r\nconnection: close\t', 2],
])('after %j, the next request goes on connection %i', async (head, connections) => {
  const { port, sockets } = await before((socket) => socket.write(`HTTP/1.1 ${head}\r\n\r\n`));
  expect((await send(port, '/odd')).status).toBe(Number.parseInt(head, 10));
  expect([(await send(port, '/')).text, sockets.length]).toEqual(['ok', connections]);
});

it('passes on the reply of an upstream that hangs up on an upload', async () => {
  const socket = join(scratch(), 'upstream.sock');
  const server = createServer((accepted) =>
    accepted.once('data', () => accepted.pause().write(OK.replace('200', '413'), () => accepted.destroy())),
  );
  onTestFinished(() => server.close());
  await once(server.listen(socket), 'listening');
  const { port } = await openGate({ upstream: { socket } });
  const reply = await send(port, '/', { protocol: 'h2', body: Buffer.alloc(2 ** 22) });
  expect([reply.status, reply.text]).toEqual([413, 'ok']);
});

describe('an event that comes in the same turn as what follows it', () => {
  const CHUNKED = 'HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n';
  const chunk = (text) => `${text.length.toString(16)}\r\n${text}\r\n`;

  /** Starts a request, and resolves once the client has the head that `server` answers it with. */
  async function started(server, event, upstream, head) {
    const sockets = [];
    server.on(event, (socket) => {
      sockets.push(socket.on('error', () => {}));
      socket.on('data', (bytes) => socket.write(String(bytes).includes(' /odd ') ? head : OK));
    });
    const { port } = await openGate({ upstream: { ...upstream, 'idle-timeout': '1m' } });
    const { upload, response } = begin(port, '/odd');
    upload.end();
    const { stream } = await response;
    let text = '';
    const ending = once(
      stream.on('data', (bytes) => (text += bytes)),
      'end',
    );
    const outcome = ending
      .then(
        () => 'whole',
        () => 'cut',
      )
      .then((state) => [text, state]);
    return { port, sockets, outcome };
  }

  // A Unix socket reports its last bytes and its close together.
  it.each([
    ['ends a reply of no length', 'HTTP/1.1 200 OK\r\n\r\n', 'ok', 'whole'],
    ['follows the last chunk', CHUNKED, `${chunk('ok')}0\r\n\r\n`, 'whole'],
    ['cuts the reply short', CHUNKED, chunk('ok'), 'cut'],
  ])('is passed on before a close that %s', async (_, head, rest, state) => {
    const [server, socket] = [createServer(), join(scratch(), 'upstream.sock')];
    onTestFinished(() => server.close());
    await once(server.listen(socket), 'listening');
    const { port, sockets, outcome } = await started(server, 'connection', { socket }, head);
    sockets[0].write(rest);
    sockets[0].destroy();
    expect(await outcome).toEqual(['ok', state]);
    expect((await send(port, '/', { body: 'x' })).text).toBe('ok');
  });

  // TLS hands over each record as a read of its own.
  it.each([
    ['the end of the reply', '', 1],
    ['a reply that nobody asked for', OK.replace(/ok$/, 'no'), 2],
  ])('keeps its place before further records and %s', async (_, stray, connections) => {
    const identity = createCa().issue('upstream');
    const server = createTlsServer({ ...identity, noDelay: true });
    const upstream = { url: `https://127.0.0.1:${await listen(server)}`, 'ca-file': saveIdentity(identity).ca };
    const { port, sockets, outcome } = await started(server, 'secureConnection', upstream, CHUNKED);
    const pieces = ['a', 'b'.repeat(16_500), 'c'];
    sockets[0].setMaxSendFragment(512);
    sockets[0].write(`${pieces.map(chunk).join('')}0\r\n\r\n${stray}`);
    expect(await outcome).toEqual([pieces.join(''), 'whole']);
    expect([(await send(port, '/', { body: 'x' })).text, sockets.length]).toEqual(['ok', connections]);
  });
});
