import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { bearer, eventually, KEYED, openGate, raw, send, tlsSocket } from '../support/gate.js';

describe('WebSockets', () => {
  async function gateWithSockets(settings) {
    const gate = await openGate({ ...KEYED, paths: ['/ws/*'], ...settings });
    const sockets = new WebSocketServer({
      server: gate.upstream.server,
      verifyClient: ({ req }) => !req.url.includes('deny'),
    });
    const seen = [];
    sockets.on('connection', (socket, request) =>
      seen.push({ socket: socket.on('message', (data) => socket.send(data)), request }),
    );
    const open = (path, headers) =>
      new WebSocket(`wss://127.0.0.1:${gate.port}${path}`, { headers, rejectUnauthorized: false });
    async function upgrade(path, headers = {}) {
      const fields = {
        host: 'a',
        connection: 'Upgrade',
        upgrade: 'websocket',
        'sec-websocket-version': 13,
        'sec-websocket-key': `${'A'.repeat(22)}==`,
        ...headers,
      };
      const head = Object.entries(fields).map(([name, value]) => `${name}: ${value}\r\n`);
      return Number(
        (await raw(await tlsSocket(gate.port), `GET ${path} HTTP/1.1\r\n${head.join('')}\r\n`)).slice(9, 12),
      );
    }
    return { ...gate, seen, open, upgrade };
  }

  it('carry messages both ways, on exactly the path that was checked, with our headers', async () => {
    const { open, seen } = await gateWithSockets({ limits: { 'idle-timeout': '200ms' } });
    const client = open('/ws//a%2Fb?x=//1', { ...bearer(), 'x-forwarded-for': '192.0.2.1' });
    await once(client, 'open');
    await sleep(500);
    client.send('hello');
    expect(String((await once(client, 'message'))[0])).toBe('hello');
    const { url, headers } = seen[0].request;
    expect([url, headers.host, headers['x-forwarded-for'], headers.authorization]).toEqual([
      '/ws//a%2Fb?x=//1',
      'localhost',
      '127.0.0.1',
      undefined,
    ]);
    seen[0].socket.terminate();
    await once(client, 'close');
  });

  it('obey the same key, path and origin rules', async () => {
    const { upgrade, seen } = await gateWithSockets({ cors: { origins: ['https://app.test'] } });
    expect(await upgrade('/ws/a')).toBe(401);
    expect(await upgrade('/other', bearer())).toBe(403);
    expect(await upgrade('/ws/a', { ...bearer(), origin: 'https://evil.test' })).toBe(403);
    for (const path of ['/ws/../x', '/ws/%2e%2e/x', '/ws/..\\x']) expect(await upgrade(path, bearer())).toBe(400);
    expect(await upgrade('/ws/deny', bearer())).toBe(401);
    expect(seen).toEqual([]);
  });

  it("lose the upstream's CORS headers, and a refusal that stalls is cut off", async () => {
    const { upstream, port } = await openGate({ upstream: { 'body-timeout': '200ms' } });
    upstream.server.on('upgrade', (req, socket) => {
      const rest = 'access-control-allow-origin: *\r\nx-kept: 1\r\n\r\n';
      if (req.url === '/yes') socket.end(`HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: websocket\r\n${rest}`);
      else socket.write(`HTTP/1.1 403 No\r\ncontent-length: 9\r\n${rest}a`);
    });
    for (const path of ['/yes', '/no']) {
      const reply = await raw(
        await tlsSocket(port),
        `GET ${path} HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n`,
      );
      expect(['x-kept', 'x-request-id', 'access-control'].map((name) => reply.includes(name))).toEqual([
        true,
        true,
        false,
      ]);
    }
  });

  it('hold a place under the limit until the client leaves, which closes the upstream side', async () => {
    const { open, upgrade, seen, port } = await gateWithSockets({ limits: { 'concurrent-requests': 1 } });
    const headers = bearer();
    const client = open('/ws/a', headers);
    await once(client, 'open');
    expect(await upgrade('/ws/a', headers)).toBe(429);
    client.terminate();
    await once(seen[0].socket, 'close');
    await eventually(async () => (await send(port, '/ws/a', { headers })).status).toBe(200);
  });

  it('get 502 when the upstream is down and 504 when it hangs, and a hang-up while waiting is seen', async () => {
    const { upgrade, upstream, open, reload } = await gateWithSockets({ upstream: { 'headers-timeout': '2s' } });
    const waiting = [];
    upstream.server
      .removeAllListeners('upgrade')
      .on('upgrade', (_, socket) => waiting.push(socket.resume().on('error', () => {})));
    expect(await upgrade('/ws/a', bearer())).toBe(504);
    await reload();
    const client = open('/ws/a', bearer()).on('error', () => {});
    await eventually(() => waiting.length).toBe(2);
    client.terminate();
    await eventually(() => waiting[1].readableEnded || waiting[1].destroyed).toBe(true);
    upstream.server.close();
    expect(await upgrade('/ws/a', bearer())).toBe(502);
  });
});

describe('CORS', () => {
  const preflight = (origin) => ({
    method: 'OPTIONS',
    headers: { origin, 'access-control-request-method': 'POST', 'access-control-request-headers': 'authorization' },
  });
  const generous = (_, res) => res.writeHead(200, { 'access-control-allow-origin': '*' }).end();

  it('answers preflights without a key, and lets listed origins read replies and refusals', async () => {
    const { port, upstream } = await openGate({ ...KEYED, cors: { origins: ['https://App.test/'] } }, generous);
    const origin = 'https://app.test';
    const allowed = { 'access-control-allow-origin': origin, vary: 'origin' };
    expect(await send(port, '/', preflight(origin))).toMatchObject({
      status: 204,
      headers: { ...allowed, 'access-control-allow-headers': 'authorization' },
    });
    expect(await send(port, '/', { headers: { origin } })).toMatchObject({ status: 401, headers: allowed });
    expect(await send(port, '/', { headers: { origin, ...bearer() } })).toMatchObject({
      status: 200,
      headers: allowed,
    });
    expect(upstream.requests).toHaveLength(1);
  });

  it('allows no other origin, whatever the upstream says', async () => {
    const { port } = await openGate({ cors: { origins: ['https://app.test'] } }, generous);
    expect((await send(port, '/', preflight('https://app.test.evil.test'))).status).toBe(403);
    expect((await send(port, '/', { headers: { origin: 'null' } })).headers).not.toHaveProperty(
      'access-control-allow-origin',
    );
  });
});

describe('the PROXY protocol', () => {
  const v2 = (command, family, body) =>
    Buffer.concat([Buffer.from('\r\n\r\n\0\r\nQUIT\n'), Buffer.of(command, family, 0, body.length), body]);
  const V1 = 'PROXY TCP4 192.0.2.7 192.0.2.1 5000 443\r\n';

  async function through(port, header, { localAddress, split } = {}) {
    const socket = connect({ host: '127.0.0.1', port, localAddress }).on('error', () => {});
    const closed = new Promise((_, reject) => socket.on('close', () => reject(new Error('closed'))));
    closed.catch(() => {});
    await once(socket, 'connect');
    for (const part of split ? [header.slice(0, 3), header.slice(3)] : [header])
      await sleep(split ? 30 : 0, socket.write(part));
    const secure = await Promise.race([closed, tlsSocket(port, { socket })]);
    return (await send(port, '/', { createConnection: () => secure })).json.headers['x-forwarded-for'];
  }

  it.each([
    [V1, '192.0.2.7'],
    ['PROXY TCP6 2001:DB8:0::7 ::1 5000 443\r\n', '2001:db8::7'],
    ['PROXY UNKNOWN\r\n', '127.0.0.1'],
    [v2(0x21, 0x11, Buffer.from('c0000209c000020113880000040001ff', 'hex')), '192.0.2.9'],
    [v2(0x21, 0x21, Buffer.from(`20010db8${'0'.repeat(23)}9${'0'.repeat(40)}`, 'hex')), '2001:db8::9'],
    [v2(0x20, 0, Buffer.alloc(0)), '127.0.0.1'],
  ])('names the client (%#)', async (header, address) => {
    const { port } = await openGate({ 'proxy-protocol-from': ['127.0.0.1/32'] });
    expect([await through(port, header), await through(port, header, { split: true })]).toEqual([address, address]);
  });

  it('is required from listed addresses and refused from all others', async () => {
    const { port } = await openGate({ 'proxy-protocol-from': ['127.0.0.1'] });
    await expect(send(port, '/')).rejects.toThrow();
    await expect(through(port, V1, { localAddress: '127.0.0.2' })).rejects.toThrow();
    expect((await send(port, '/', { localAddress: '127.0.0.2' })).json.headers['x-forwarded-for']).toBe('127.0.0.2');
  });
});
