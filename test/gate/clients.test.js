/** What real clients send and expect, at the gate and through `connect` alike. */
import { once } from 'node:events';
import { request } from 'node:http';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, onTestFinished } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { configFrom } from '../../src/config/resolve.ts';
import { openConnect } from '../support/connect.js';
import { bearer, begin, echo, eventually, KEYED, newKey, openGate, raw, send, tlsSocket } from '../support/gate.js';
import { ca, openBalancer, openImpostor, relayTo, snp } from '../support/impostors.js';
import { listen } from '../support/servers.js';

const PINNED = ['--allow-simulated', '--measurement', snp.measurement];

/** Each way in gives its origin, and new sockets to it. */
const WAYS = {
  'the gate': (gate) => ({ origin: gate.url, dial: () => tlsSocket(gate.port, { allowHalfOpen: true }) }),
  async connect(gate, ...flags) {
    const { url } = await openConnect(gate.url, ...PINNED, ...flags);
    function dial() {
      const socket = connect({ port: new URL(url).port, host: '127.0.0.1', allowHalfOpen: true });
      onTestFinished(() => socket.destroy());
      return socket.on('error', () => {});
    }
    return { origin: url, dial };
  },
};

async function ask({ origin, dial }, path, { body, headers, ...options } = {}) {
  const socket = await dial();
  const sent = request({
    ...{ path, method: body ? 'POST' : 'GET', createConnection: () => socket, maxHeaderSize: 2 ** 17, ...options },
    headers: { host: new URL(origin).host, ...headers },
  });
  const [reply] = await once(sent.end(body && Buffer.from(body)), 'response');
  const text = String(Buffer.concat(await reply.toArray()));
  return { status: reply.statusCode, headers: reply.headers, text, json: text[0] === '{' && JSON.parse(text) };
}

/** Resolves to the open socket, or to the status that refused it. */
function openSocket({ origin }, protocols = [], options = {}) {
  const socket = new WebSocket(`${origin.replace('http', 'ws')}/v1/realtime`, protocols, {
    rejectUnauthorized: false,
    ...options,
  });
  onTestFinished(() => socket.terminate());
  return new Promise((resolve, reject) => {
    socket.on('open', () => resolve(socket)).on('error', reject);
    socket.on('unexpected-response', (_, { statusCode }) => resolve(statusCode));
  });
}

function echoSockets({ upstream }, options) {
  const seen = [];
  new WebSocketServer({ server: upstream.server, ...options }).on('connection', (socket, { headers }) => {
    seen.push(headers);
    socket.on('message', (message) => socket.send(message));
  });
  return seen;
}

const redirect = ({ headers }, res) => res.writeHead(307, { location: headers['x-to'] }).end();

describe.each(Object.entries(WAYS))('through %s', (_, wayTo) => {
  it("a redirect to the upstream's own address leads back", async () => {
    const gate = await openGate({}, redirect);
    const way = await wayTo(gate);
    const { port } = gate.upstream;
    for (const own of [
      'http://localhost',
      'https://LOCALHOST:443',
      `http://127.0.0.1:${port}`,
      `//localhost:${port}`,
    ]) {
      const { headers } = await ask(way, '/v1/models/', { headers: { 'x-to': `${own}//v1/mod%65ls?a=\xe9#b` } });
      expect(headers.location).toBe(`${way.origin}//v1/mod%65ls?a=\xe9#b`);
    }
  });

  it.each(['x-api-key', 'api-key', 'x-goog-api-key'])(
    'a key in %s is taken, and kept from the upstream',
    async (name) => {
      const way = await wayTo(await openGate(KEYED));
      const key = newKey();
      for (const others of [{}, bearer(key), { authorization: 'Bearer' }]) {
        const { status, text } = await ask(way, '/', { headers: { [name]: key, ...others } });
        expect([status, text.includes(key)]).toEqual([200, false]);
      }
      expect((await ask(way, '/', { headers: { [name]: 'wrong' } })).json.error.code).toBe('invalid_api_key');
    },
  );

  it.each([
    ['chooses one', (offered) => [...offered][0], 'realtime'],
    ['chooses none', () => false, expect.stringMatching(/^openai-insecure/)],
  ])("a key in a WebSocket's subprotocol is taken too, if the upstream %s", async (_, handleProtocols, chosen) => {
    const gate = await openGate(KEYED);
    const seen = echoSockets(gate, { handleProtocols });
    const way = await wayTo(gate);
    const socket = await openSocket(way, ['realtime', `openai-insecure-api-key.${newKey()}`, 'beta']);
    socket.send('hello');
    expect([String((await once(socket, 'message'))[0]), socket.protocol]).toEqual(['hello', chosen]);
    expect(seen[0]['sec-websocket-protocol']).toBe('realtime, beta');
    expect(await openSocket(way, ['openai-insecure-api-key.wrong'])).toBe(401);
  });

  it('a WebSocket opens from its own origin, and not from a foreign one', async () => {
    const gate = await openGate({ cors: { origins: ['https://app.test'] } });
    echoSockets(gate);
    const way = await wayTo(gate);
    expect(await openSocket(way, [], { origin: way.origin })).toBeInstanceOf(WebSocket);
    for (const origin of ['https://evil.test', 'null']) expect(await openSocket(way, [], { origin })).toBe(403);
  });

  it.each(['tauri://localhost', 'app://obsidian.md', 'chrome-extension://abcdefghijklmnop'])(
    "%s may be an allowed origin, and sees the upstream's exposed headers with the gate's",
    async (origin) => {
      const exposing = (_, res) => res.writeHead(200, { 'access-control-expose-headers': 'x-tokens' }).end();
      const way = await wayTo(await openGate({ cors: { origins: [origin] } }, exposing), '--allow-origin', origin);
      const { headers } = await ask(way, '/', { headers: { origin } });
      expect(headers['access-control-allow-origin']).toBe(origin);
      expect(headers['access-control-expose-headers'].split(', ')).toEqual(
        expect.arrayContaining(['x-tokens', 'x-request-id']),
      );
    },
  );

  it('an offer of h2c is served as HTTP/1.1, body and all, on a connection that goes on', async () => {
    const way = await wayTo(await openGate());
    const socket = await way.dial();
    const offer = 'Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA';
    for (const [line, rest, body] of [
      ['GET', '\r\n', ''],
      ['POST', 'Content-Length: 2\r\n\r\n{}', '{}'],
      ['POST', 'Transfer-Encoding: chunked\r\n\r\n2\r\n[]\r\n0\r\n\r\n', '[]'],
    ]) {
      socket.write(`${line} / HTTP/1.1\r\nHost: localhost\r\n${offer}\r\n${rest}`);
      const reply = String((await once(socket, 'data'))[0]);
      expect(reply).toMatch(/^HTTP\/1.1 200/);
      expect(reply).toContain(`"body":"${body}"`);
      expect(reply).not.toMatch(/h2c|http2-settings/i);
    }
  });

  it('header bytes outside ASCII, large reply headers and the request id pass unchanged', async () => {
    const name = Buffer.from('résumé 文.txt').toString('latin1');
    const large = 'x'.repeat(60_000);
    const gate = await openGate({}, (req, res) =>
      res.writeHead(200, { 'x-name': req.headers['x-name'], 'x-large': large }).end(Buffer.from('ok')),
    );
    const { headers } = await ask(await wayTo(gate), '/', { headers: { 'x-name': name }, body: '{}' });
    const id = gate.upstream.requests[0].headers['x-request-id'];
    expect(headers).toMatchObject({ 'x-name': name, 'x-large': large, 'x-request-id': id });
  });

  it('a small body of any bytes passes unchanged', async () => {
    const gate = await openGate({}, async (req, res) => res.end(Buffer.concat(await req.toArray()).toString('hex')));
    const way = await wayTo(gate);
    for (const size of [1, 256, 2048, 2049]) {
      const body = Buffer.from(Array.from({ length: size }, (_, at) => 255 - at));
      expect((await ask(way, '/', { body })).text).toBe(body.toString('hex'));
    }
  });

  it('a refused upload of 8 s gets its answer, though the client writes before it reads', async () => {
    const way = await wayTo(await openGate(KEYED));
    async function upload(connection) {
      const socket = (await way.dial()).pause();
      socket.write(`POST / HTTP/1.1\r\nHost: localhost\r\nConnection: ${connection}\r\nContent-Length: 160000\r\n\r\n`);
      for (let piece = 0; piece < 16; piece++) {
        await sleep(500);
        expect(await new Promise((resolve) => socket.write('x'.repeat(10_000), resolve))).toBeFalsy();
      }
      let reply = '';
      socket.resume().on('data', (chunk) => {
        reply += chunk;
      });
      await eventually(() => reply).toMatch(/^HTTP\/1.1 401.*missing_api_key/s);
    }
    await Promise.all(['keep-alive', 'close'].map(upload));
  });

  it.each([
    ['a length', 'content-length: 9\r\n\r\ntoo large'],
    ['chunks', 'transfer-encoding: chunked\r\n\r\n9\r\ntoo large\r\n0\r\n\r\n'],
    ['neither', '\r\ntoo large'],
  ])("an upstream's early 413 with %s comes whole while the upload is still open", async (_, rest) => {
    const upstream = createServer((socket) =>
      socket.once('data', () => {
        socket.pause().write(`HTTP/1.1 413 No\r\nconnection: close\r\n${rest}`);
        setTimeout(() => socket.resetAndDestroy(), 200);
      }),
    );
    const way = await wayTo(await openGate({ 'upstream-port': await listen(upstream) }, null));
    for (const connection of ['keep-alive', 'close']) {
      const socket = await way.dial();
      const headers = { host: 'localhost', connection, 'content-length': 2 ** 26 };
      const sent = request({ method: 'POST', headers, createConnection: () => socket }).on('error', () => {});
      // It never falls silent, so the reply must end by itself.
      const trickle = setInterval(() => sent.write('{'.repeat(2 ** 14)), 50);
      onTestFinished(() => clearInterval(trickle));
      const [reply] = await once(sent, 'response');
      expect([reply.statusCode, String(Buffer.concat(await reply.toArray()))]).toEqual([413, 'too large']);
    }
  });
});

describe('at the gate', () => {
  it('a redirect to another host or port is left alone', async () => {
    const gate = await openGate({}, redirect);
    for (const to of [
      'http://localhost:1/a',
      'https://cdn.test/a',
      'http://localhost@evil.test/',
      'http://localhost.test',
      '/a',
    ]) {
      expect((await send(gate.port, '/', { headers: { 'x-to': to } })).headers.location).toBe(to);
    }
  });

  it('a redirect leads back over HTTP/2, and for a client that names no host', async () => {
    const gate = await openGate({}, redirect);
    const headers = { 'x-to': 'http://localhost//a' };
    expect((await send(gate.port, '/', { protocol: 'h2', headers })).headers.location).toBe(`${gate.url}//a`);
    const reply = await raw(await tlsSocket(gate.port), 'GET / HTTP/1.0\r\nx-to: http://localhost//a\r\n\r\n');
    expect(reply).toContain('location: /.//a\r\n');
  });

  it('the upstream gets the Host that it needs, and its redirects to that host lead back', async () => {
    const gate = await openGate({ upstream: { 'host-header': 'model.internal:11434' } }, redirect);
    const { headers } = await send(gate.port, '/', { headers: { 'x-to': 'http://model.internal:11434/a' } });
    expect([gate.upstream.requests[0].headers.host, headers.location]).toEqual([
      'model.internal:11434',
      `${gate.url}/a`,
    ]);
  });

  it.each([
    ['checks no keys', {}, {}],
    ['is told to forward them', { ...KEYED, upstream: { 'forward-authorization': true } }, {}],
    ['has been given its own in Authorization', KEYED, bearer()],
  ])('keys in other headers go on if it %s', async (_, settings, others) => {
    const key = newKey();
    const { json } = await send((await openGate(settings)).port, '/', { headers: { 'x-api-key': key, ...others } });
    expect(json.headers['x-api-key']).toBe(key);
  });

  it.each(['null', 'file://', 'file://host', 'app://', 'tauri://localhost/page', 'https://a@b.test'])(
    '%s is refused as an origin',
    (origin) => expect(configFrom({ 'upstream-port': 1, cors: { origins: [origin] } })).rejects.toThrow('an origin'),
  );

  it('a refused upload is read for as long as it goes on over HTTP/2, and not once it falls silent', async () => {
    const gate = await openGate(KEYED);
    const { upload, response } = begin(gate.port, '/', { protocol: 'h2', method: 'POST' });
    const socket = await tlsSocket(gate.port);
    const silent = raw(socket, 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n{');
    for (let piece = 0; piece < 14; piece++) await sleep(500, upload.write('x'));
    expect([(await response).status, upload.closed]).toEqual([401, false]);
    expect(await silent).toMatch(/^HTTP\/1.1 401/);
  });
});

describe('at connect', () => {
  it('--allow-host lets a container in, and no other name', async () => {
    const gate = await openGate({}, echo);
    echoSockets(gate);
    const way = await WAYS.connect(gate, '--allow-host', 'Host.Docker.Internal');
    const statusFor = async (host) => (await ask(way, '/', { headers: { host } })).status;
    expect([await statusFor('host.docker.internal:8080'), await statusFor('rebound.test')]).toEqual([200, 403]);
    expect(await openSocket(way, [], { headers: { host: 'rebound.test' } })).toBe(403);
  });

  it('a WebSocket goes nowhere without a proof, and follows no redirect to another server', async () => {
    const gate = await openGate({}, redirect);
    const relay = await openImpostor(ca.issue('relay'), relayTo(gate));
    expect(await openSocket(await WAYS.connect(relay), ['openai-insecure-api-key.secret'])).toBe(502);
    expect(relay.heard()).not.toContain('secret');
    expect(await openSocket(await WAYS.connect(gate), [], { headers: { 'x-to': 'https://127.0.0.1:1/' } })).toBe(502);
  });

  it('an idle connection outlasts the five seconds that Node would give it, on both sides', async () => {
    const sockets = [];
    const gate = await openGate();
    const counter = createServer((socket) => {
      const inner = connect(gate.port, '127.0.0.1').on('error', () => {});
      sockets.push(
        socket
          .on('error', () => {})
          .pipe(inner)
          .pipe(socket),
      );
    });
    const socket = await (await WAYS.connect({ url: `https://127.0.0.1:${await listen(counter)}` })).dial();
    for (const wait of [0, 7000]) {
      await sleep(wait);
      socket.write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
      expect(String((await once(socket, 'data'))[0])).toMatch(/^HTTP\/1.1 200/);
    }
    // The other is for the verdict that connect prints as it starts.
    expect(sockets).toHaveLength(2);
  });

  it('proves the server again after --max-age', async () => {
    const gate = await openGate();
    const relay = await openImpostor(ca.issue('relay'), relayTo(gate));
    let { port } = gate;
    const way = await WAYS.connect(await openBalancer(() => port), '--max-age', '200ms');
    expect((await ask(way, '/')).status).toBe(200);
    port = relay.port;
    await eventually(async () => (await ask(way, '/')).json.error?.code).toBe('binding-mismatch');
  });
});
