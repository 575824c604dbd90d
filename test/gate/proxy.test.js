import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createTcpServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, onTestFinished } from 'vitest';
import { parseKey } from '../../src/access/keys.ts';
import { scratch } from '../support/cli.js';
import {
  bearer,
  begin,
  echo,
  eventually,
  KEYED,
  newKey,
  openGate,
  PROTOCOLS,
  raw,
  send,
  tlsSocket,
} from '../support/gate.js';
import { freePort, listen } from '../support/servers.js';

/** An upstream that hands each reply to the test. */
function held() {
  const replies = [];
  return {
    replies,
    handler: (_, res) => void replies.push(res),
    async next() {
      await eventually(() => replies.length).toBeGreaterThan(0);
      return replies.shift();
    },
  };
}

describe.each(PROTOCOLS)('over %s', (protocol) => {
  it('forwards the method, the path as sent, the query and the body', async () => {
    const { port } = await openGate();
    const path = '/v1/models/org%2Fname//x?a=%2e%2e&b=/../';
    const { json } = await send(port, path, { protocol, method: 'PUT', body: 'héllo' });
    expect(json).toMatchObject({ method: 'PUT', url: path, body: 'héllo' });
  });

  it('sets the forwarding headers itself, whatever the client claims', async () => {
    const { port } = await openGate({ ...KEYED, upstream: { headers: { 'X-Tenant': 'ours' } } });
    const key = newKey();
    const claims = [
      'x-forwarded-for',
      'x_forwarded_for',
      'x-forwarded-proto',
      'x-forwarded-client-cert',
      'forwarded',
      'x-real-ip',
    ];
    claims.push(
      'x-request-id',
      'x-teegate-key-id',
      'x-teegate-client-cert',
      'x-tenant',
      'x_tenant',
      'origin',
      'x-original-url',
    );
    const headers = {
      ...Object.fromEntries(claims.map((name) => [name, 'spoofed'])),
      ...bearer(key),
      'x-mine': 'kept',
    };
    const reply = await send(port, '/', { protocol, headers });
    expect(reply.json.headers).toEqual({
      host: 'localhost',
      connection: 'keep-alive',
      'x-forwarded-for': '127.0.0.1',
      'x-forwarded-proto': 'https',
      'x-forwarded-host': `127.0.0.1:${port}`,
      'x-request-id': reply.headers['x-request-id'],
      'x-teegate-key-id': parseKey(key).id,
      'x-tenant': 'ours',
      'x-mine': 'kept',
    });
  });

  it.each(['x-tenant', 'x_tenant', 'X.Tenant'])(
    "sends the operator's %s alone, however a client spells it",
    async (name) => {
      const { port } = await openGate({ upstream: { headers: { [name]: 'ours' } } });
      const names = ['x-tenant', 'X_Tenant', 'x.tenant', 'x~tenant', 'x.forwarded.for', 'x.teegate.key.id'];
      const headers = Object.fromEntries(names.map((spelt) => [spelt, 'spoofed']));
      const { json, text } = await send(port, '/', { protocol, headers });
      expect(json.headers[name.toLowerCase()]).toBe('ours');
      expect(text).not.toContain('spoofed');
    },
  );

  it('drops hop-by-hop reply headers and keeps repeated ones', async () => {
    const { port } = await openGate({}, (_, res) => {
      res
        .writeHead(201, {
          connection: 'x-secret',
          'x-secret': '1',
          'keep-alive': 'timeout=9',
          'set-cookie': ['a=1', 'b=2'],
          etag: ['x', 'y'],
        })
        .end();
    });
    const { status, headers } = await send(port, '/', { protocol });
    expect([status, headers['set-cookie'], headers['x-secret'], headers['keep-alive']]).toEqual([
      201,
      ['a=1', 'b=2'],
      undefined,
      undefined,
    ]);
  });

  it.each([
    ['HEAD', 200],
    ['GET', 204],
    ['GET', 304],
  ])('passes a bodiless reply to %s with %i', async (method, status) => {
    const { port } = await openGate({}, (_, res) =>
      res.writeHead(status, status === 200 ? { 'content-length': 5 } : {}).end(),
    );
    expect(await send(port, '/', { protocol, method })).toMatchObject({ status, text: '' });
  });

  it.each([204, 205])('passes a %i that wrongly states a length', async (status) => {
    const server = createTcpServer((socket) =>
      socket.once('data', () =>
        socket.end(`HTTP/1.1 ${status} x\r\ncontent-length: 1\r\n\r\n${status === 205 ? 'a' : ''}`),
      ),
    );
    const { port } = await openGate({ 'upstream-port': await listen(server) }, null);
    expect((await send(port, '/', { protocol })).status).toBe(status);
  });

  it('gives each reply its own headers when they differ from the last by a byte', async () => {
    const { port } = await openGate({}, (req, res) => res.setHeader(`X-${req.url[1]}`, req.url[2]).end());
    for (const [name, value] of ['aA', 'aB', 'bB', 'bb'])
      expect((await send(port, `/${name}${value}`, { protocol })).headers[`x-${name}`]).toBe(value);
  });

  it.each([{}, { 'content-length': 2 }])(
    'sends the head before any body, and each piece as it comes (%j)',
    async (head) => {
      const upstream = held();
      const { port } = await openGate({}, upstream.handler);
      const { upload, response } = begin(port, '/', { protocol });
      upload.end();
      const res = await upstream.next();
      res.writeHead(200, head).flushHeaders();
      const { stream } = await response;
      for (const piece of 'ab') {
        res.write(piece);
        expect(String((await once(stream, 'data'))[0])).toBe(piece);
      }
    },
  );

  it('streams both ways at once', async () => {
    const { port } = await openGate({}, (req, res) => req.pipe(res));
    const { upload, response } = begin(port, '/', { protocol, method: 'POST' });
    upload.write('one');
    const { stream } = await response;
    expect(String((await once(stream, 'data'))[0])).toBe('one');
    upload.end('two');
    expect(String((await once(stream, 'data'))[0])).toBe('two');
  });

  it.each(['before the head', 'mid-stream'])(
    'closes the upstream connection when the client leaves %s',
    async (when) => {
      const upstream = held();
      const { port } = await openGate({}, upstream.handler);
      const { upload, response, cancel } = begin(port, '/', { protocol, method: 'POST' });
      upload.end('{"stream":false}');
      const res = await upstream.next();
      if (when === 'mid-stream') {
        res.write('a');
        await response;
      }
      // The end of the request's body is not a hang-up.
      await sleep(50);
      expect(res.destroyed).toBe(false);
      cancel();
      await eventually(() => res.destroyed).toBe(true);
    },
  );

  it('never passes off a cancelled upload as complete', async () => {
    const { port, upstream } = await openGate({}, (req) => req.on('error', () => {}).resume());
    const { upload } = begin(port, '/', { protocol, method: 'POST' });
    upload.write('half a prompt');
    await eventually(() => upstream.requests.length).toBe(1);
    upload.destroy(new Error('gone'));
    await eventually(() => upstream.requests[0].destroyed).toBe(true);
    expect(upstream.requests[0].complete).toBe(false);
  });

  it.each([{}, { 'content-length': 100 }])('breaks the stream visibly when the upstream dies (%j)', async (head) => {
    const { port } = await openGate({}, (_, res) => res.writeHead(200, head).write('part', () => res.destroy()));
    await expect(send(port, '/', { protocol })).rejects.toMatchObject({
      code: expect.stringMatching(/ECONNRESET|HTTP2_STREAM_ERROR/),
    });
  });

  it('holds the upstream back for a client that does not read', async () => {
    let written = 0;
    const chunk = Buffer.alloc(2 ** 16);
    const total = 2 ** 27;
    const { port } = await openGate({}, async (_, res) => {
      for (; written < total; written += chunk.length) if (!res.write(chunk)) await once(res, 'drain');
      res.end();
    });
    const { upload, response } = begin(port, '/', { protocol });
    upload.end();
    const { stream } = await response;
    for (let before = -1; before !== written; await sleep(200)) before = written;
    expect(written).toBeLessThan(total / 2);
    let received = 0;
    for await (const piece of stream) received += piece.length;
    expect(received).toBe(total);
  });

  it('holds the client back for an upstream that does not read', async () => {
    const upstream = held();
    const { port } = await openGate({}, upstream.handler);
    const { upload, response } = begin(port, '/', { protocol, method: 'POST' });
    const total = 90 * 2 ** 20;
    let written = 0;
    void (async () => {
      for (; written < total; written += 2 ** 16) if (!upload.write(Buffer.alloc(2 ** 16))) await once(upload, 'drain');
      upload.end();
    })();
    const res = await upstream.next();
    for (let before = -1; before !== written; await sleep(200)) before = written;
    expect(written).toBeLessThan(total / 2);
    let received = 0;
    for await (const piece of res.req) received += piece.length;
    res.end();
    expect([received, (await response).status]).toEqual([total, 200]);
  });

  it('answers Expect itself, and only for a request that it admits', async () => {
    const { port } = await openGate(KEYED);
    const ask = (headers) =>
      begin(port, '/', { protocol, method: 'POST', headers: { expect: '100-continue', ...headers } });
    const admitted = ask(bearer());
    await once(admitted.upload, 'continue');
    admitted.upload.end('body');
    const seen = JSON.parse(Buffer.concat(await (await admitted.response).stream.toArray()));
    expect([seen.body, seen.headers.expect]).toEqual(['body', undefined]);
    const refused = ask();
    refused.upload.on('continue', () => expect.unreachable());
    expect((await refused.response).status).toBe(401);
  });

  it('gives a 502 that names no internals when the upstream is down', async () => {
    const { port } = await openGate({ 'upstream-port': await freePort(), upstream: { server: 'other' } }, null);
    const { status, json, headers } = await send(port, '/', { protocol, body: 'x' });
    const error = { message: 'The upstream gave no valid reply.', type: 'server_error', code: 'upstream_error' };
    expect([status, json]).toEqual([502, { error: { ...error, request_id: headers['x-request-id'] } }]);
  });

  it('does not count a slow generation against the client', async () => {
    const limits = {
      'header-timeout': '1s',
      'body-timeout': '300ms',
      'idle-timeout': '300ms',
      'send-timeout': '300ms',
    };
    const { port } = await openGate({ limits }, async (_, res) => {
      await sleep(1300);
      res.write('slow ');
      await sleep(700);
      res.end('reply');
    });
    expect((await send(port, '/', { protocol, body: 'x' })).text).toBe('slow reply');
  });
});

describe('the upstream connection', () => {
  it('has configurable deadlines for the head and between pieces', async () => {
    const upstream = { 'headers-timeout': '200ms', 'body-timeout': '200ms' };
    const { port } = await openGate({ upstream }, (req, res) => req.url === '/body' && res.write('a'));
    expect((await send(port, '/head')).status).toBe(504);
    await expect(send(port, '/body')).rejects.toThrow('aborted');
  });

  it('is not timed while it waits for the client, nor while it keeps sending', async () => {
    const upstream = { 'headers-timeout': '1s', 'body-timeout': '1s' };
    const { port } = await openGate({ upstream }, async (req, res) => {
      await req.toArray();
      for (let n = 0; n < 8; n++) await sleep(200, res.write('a'));
      res.end();
    });
    const { upload, response } = begin(port, '/', { method: 'POST' });
    await sleep(1600, upload.write('slow'));
    upload.end();
    expect((await (await response).stream.toArray()).join('')).toBe('aaaaaaaa');
  });

  it('is replaced without a 502 after the upstream closes it while idle', async () => {
    const { port, upstream } = await openGate();
    for (let round = 0; round < 10; round++) {
      expect((await send(port, '/', { body: 'x' })).status).toBe(200);
      upstream.server.closeIdleConnections();
    }
    expect(upstream.requests).toHaveLength(10);
  });

  it('is reused, and closed by the gate before the upstream would', async () => {
    const { port, upstream } = await openGate({ upstream: { 'idle-timeout': '1s' } });
    upstream.server.keepAliveTimeout = 600_000;
    await send(port, '/');
    await send(port, '/');
    const [first, second] = upstream.requests.map(({ socket }) => socket);
    expect(first).toBe(second);
    await eventually(() => first.destroyed).toBe(true);
  });

  it.each([
    ['GET', undefined, 200, 3],
    ['POST', 'x', 502, 2],
    ['POST', undefined, 502, 2],
  ])('lost under a %s (body %s) gives %i after %i upstream requests', async (method, body, status, count) => {
    const { port, upstream } = await openGate({}, (req, res) => {
      req.socket.uses = (req.socket.uses ?? 0) + 1;
      if (req.socket.uses > 1) req.socket.destroy();
      else res.end();
    });
    await send(port, '/');
    expect([(await send(port, '/', { method, body })).status, upstream.requests.length]).toEqual([status, count]);
  });

  it('gives 502 for a reply that is not HTTP', async () => {
    const server = createTcpServer((socket) => socket.on('error', () => {}).end('secret nonsense\r\n\r\n'));
    const { port, logs } = await openGate(
      { 'upstream-port': await listen(server), upstream: { server: 'other' } },
      null,
    );
    expect((await send(port, '/')).status).toBe(502);
    expect(JSON.stringify(logs)).not.toContain('nonsense');
  });

  it('may be a Unix socket', async () => {
    const socket = join(scratch(), 'upstream.sock');
    const server = createServer(echo).listen(socket);
    onTestFinished(() => server.close().closeAllConnections());
    const { port } = await openGate({ upstream: { socket } }, null);
    expect((await send(port, '/a')).json).toMatchObject({ url: '/a', headers: { host: 'localhost' } });
  });
});

describe('HTTP/1.1', () => {
  it('strips hop-by-hop headers and a hostile Host, and Connection cannot remove ours', async () => {
    const { port, upstream } = await openGate();
    const head =
      'Host: evil/?\r\nConnection: close, x-a, x-forwarded-for\r\nX-A: 1\r\nKeep-Alive: 5\r\nTE: trailers\r\nUpgrade: x';
    await raw(
      await tlsSocket(port),
      `POST / HTTP/1.1\r\n${head}\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n`,
    );
    const { headers } = upstream.requests[0];
    expect(headers).toMatchObject({ host: 'localhost', 'x-forwarded-for': '127.0.0.1' });
    expect(['x-a', 'keep-alive', 'te', 'upgrade', 'x-forwarded-host'].filter((name) => name in headers)).toEqual([]);
  });

  it('cancels every pipelined request when the client leaves', async () => {
    const upstream = held();
    const { port } = await openGate({}, upstream.handler);
    const socket = await tlsSocket(port);
    socket.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(3));
    await eventually(() => upstream.replies.length).toBe(3);
    socket.destroy();
    await eventually(() => upstream.replies.every((res) => res.destroyed)).toBe(true);
  });
});

describe('HTTP/1.0', () => {
  it('is sent no 100 Continue', async () => {
    const request = 'POST / HTTP/1.0\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\na';
    expect(await raw(await tlsSocket((await openGate()).port), request)).toMatch(/^HTTP\/1.1 200/);
  });

  it('is sent no chunks, even if it offers to take them', async () => {
    const { port } = await openGate({}, (_, res) => res.write('one ', () => res.end('two')));
    const reply = await raw(await tlsSocket(port), 'GET / HTTP/1.0\r\nTE: chunked\r\n\r\n');
    expect(reply).not.toMatch(/transfer-encoding/i);
    expect(reply).toMatch(/\r\n\r\none two$/);
  });

  it('is reset when the upstream dies, since a close would mark the end of the reply', async () => {
    const upstream = held();
    const socket = await tlsSocket((await openGate({}, upstream.handler)).port);
    socket.write('GET / HTTP/1.0\r\n\r\n');
    const res = await upstream.next();
    res.write('part');
    await once(socket, 'data');
    res.destroy();
    await expect(once(socket, 'end')).rejects.toMatchObject({ code: 'ECONNRESET' });
  });
});

it('forwards Authorization only when the gate does not consume it, or is told to', async () => {
  const headers = bearer();
  const seen = async (settings) =>
    (await send((await openGate(settings)).port, '/', { headers })).json.headers.authorization;
  expect(await seen(KEYED)).toBeUndefined();
  expect(await seen({})).toBe(headers.authorization);
  expect(await seen({ ...KEYED, upstream: { 'forward-authorization': true } })).toBe(headers.authorization);
});
