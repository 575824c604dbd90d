/** The gate's side of a sealed exchange. test/client/browser.test.js has the client's. */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import {
  bearer,
  begin,
  eventually,
  http2Session,
  KEYED,
  openGate,
  PROTOCOLS,
  scrape,
  send,
  spawnGate,
} from '../support/gate.js';
import { CHAT, eventsIn, HELLO, openCounting, startModel } from '../support/inference.js';
import { END, GATEWAY, headOf, ohttpClient, SEALED_TYPE, sealChunks, sized } from '../support/sealed.js';
import { freePort } from '../support/servers.js';

const seal = async ({ port }, ...chunks) => sealChunks(await ohttpClient(port), chunks);
const ask = async (gate, ...chunks) => (await seal(gate, ...chunks)).post(gate.port);
const start = ({ port }, protocol) => begin(port, GATEWAY, { method: 'POST', headers: SEALED_TYPE, protocol });
const BLOCK = sized('x'.repeat(16_000));

it("serves ohttp-ts's own padded request under the usual keys, padding and counting", async () => {
  const gate = await openCounting();
  const headers = { ...bearer(), date: new Date().toUTCString(), 'content-type': 'application/json' };
  const body = JSON.stringify({ model: 'tiny', messages: HELLO, stream: true });
  const client = await ohttpClient(gate.port);
  const { init, context } = await client.encapsulateRequest(
    new Request(gate.url + CHAT, { method: 'POST', headers, body }),
  );
  const sealed = Buffer.from(await new Response(init.body).arrayBuffer());
  const outer = await send(gate.port, GATEWAY, { body: sealed, headers: SEALED_TYPE });
  const reply = await context.decapsulateResponse(new Response(outer.bytes, { headers: outer.headers }));
  const text = await reply.text();
  expect([reply.status, eventsIn(text).length, text[0]]).toEqual([200, 3, ':']);
  expect(gate.model.requests.at(-1).headers).not.toHaveProperty('date');
  expect(await gate.recorded()).toMatchObject([{ status: 200, path: CHAT }]);
});

it('seals its refusals, counts and logs each request once, and frees its place', async () => {
  const port = await freePort();
  const limits = { 'concurrent-requests': 1, 'body-size': 10 };
  const gate = await openGate({
    ...KEYED,
    paths: ['/a'],
    'rate-limit': 0.01,
    'rate-burst': 3,
    limits,
    'metrics-port': port,
    verbose: true,
  });
  const headers = bearer();
  const good = [headOf({ path: '/a', headers }), END];
  const replies = [];
  for (const chunks of [[headOf(), END], [headOf({ headers }), END], good, [good[0], BLOCK, END], good, good])
    replies.push(await ask(gate, ...chunks));
  const statuses = [401, 403, 200, 413, 200, 429];
  expect(replies).toMatchObject(statuses.map((status) => ({ sealed: true, status })));
  const logged = () => gate.logs.filter(({ msg, method }) => msg === 'request' && method === 'POST');
  await eventually(() => logged().map(({ status }) => status)).toEqual(statuses);
  expect(await scrape(port)).toMatchObject({
    sev_shim_proxy_requests_total: 6,
    'teegate_requests_total{outcome="proxied"}': 2,
    teegate_open_streams: 0,
  });
});

it('believes no header outside the seal', async () => {
  const gate = await openGate(KEYED);
  const options = { headers: { ...SEALED_TYPE, ...bearer(), 'x-added': 'by a relay' } };
  const post = async (headers) => (await seal(gate, headOf({ headers }), END)).post(gate.port, undefined, options);
  expect((await post()).status).toBe(401);
  const { headers } = (await post(bearer())).json;
  expect([headers['x-added'], headers['x-forwarded-host']]).toEqual([undefined, 'gate.example']);
});

it('judges a request by the rules that hold when its head has come', async () => {
  const gate = await openGate();
  const { parts, open } = await seal(gate, headOf(), END);
  const { upload, response } = start(gate);
  upload.write(parts[0]);
  await sleep(100);
  await gate.reload({ paths: ['/other'] });
  upload.end(Buffer.concat(parts.slice(1)));
  expect((await open(Buffer.concat(await (await response).stream.toArray()))).status).toBe(403);
});

it('takes each sealed request for a caller of its own where no key is checked', async () => {
  const model = await startModel();
  const gate = await openGate({ 'upstream-port': model.port, 'isolate-callers': true }, null);
  const session = http2Session(gate.port);
  const chunks = [headOf({ path: CHAT }), sized(JSON.stringify({ model: 'tiny', messages: HELLO })), END];
  for (const _ of [1, 2]) await (await seal(gate, ...chunks)).post(gate.port, undefined, { session });
  expect(new Set(model.bodies.map((body) => JSON.parse(body).cache_salt)).size).toBe(2);
  const sockets = model.requests.filter(({ url }) => url === CHAT).map(({ socket }) => socket);
  await eventually(() => sockets.map(({ destroyed }) => destroyed)).toEqual([true, true]);
});

it('refuses, inside the seal, a request that Node would not parse or that is out of bounds', async () => {
  const gate = await openGate();
  const heads = [
    ...['CONNECT', 'get', 'GET / HTTP/1.1\r\n', 'BREW', ''].map((method) => ({ method })),
    ...['', '*', 'https://a/', '/a b', '/?a\r\nb: c', '/\xff', '/a/../b', `${GATEWAY}?a`].map((path) => ({ path })),
    { scheme: 'http' },
    ...[
      ...['a b', 'a:', ':path', 'a\r\nb'].map((name) => ({ [name]: 'x' })),
      ...['a\r\nb: c', 'a\0', 'a\x01', 'a\x7f', 'x'.repeat(16_330)].map((a) => ({ a })),
      ...['-1', '0x0', '0, 0', '1'].map((length) => ({ 'content-length': length })),
      { 'transfer-encoding': 'chunked' },
      { Upgrade: 'websocket' },
      { expect: '100-continue' },
      { 'ehbp-encapsulated-key': '00'.repeat(32) },
    ].map((headers) => ({ headers })),
  ];
  const cases = [
    ...heads.map(headOf).map((head) => [head.subarray(0, 30), head.subarray(30), END]),
    [headOf({ headers: { 'content-length': '1' } }), sized('ab'), END],
    [Buffer.from('0140c8', 'hex')],
    [headOf(), END, Buffer.of(1)],
    [headOf(), END, ...Array(6).fill(Buffer.alloc(16_384))],
    [...headOf({ headers: { a: 'x'.repeat(100) } })].map((byte) => Buffer.of(byte)),
  ];
  for (const chunks of cases) {
    const reply = await ask(gate, ...chunks);
    expect(reply, JSON.stringify(String(Buffer.concat(chunks)).slice(0, 120))).toMatchObject({
      sealed: true,
      status: 400,
    });
  }
  expect(gate.upstream.requests).toEqual([]);
  expect(gate.logs.filter(({ level }) => level === 'error')).toEqual([]);
});

it('answers without a seal what it cannot open', async () => {
  const [gate, other] = await Promise.all([openGate(), openGate()]);
  const { post, parts } = await seal(other, headOf(), END);
  expect(await post(gate.port)).toMatchObject({ status: 422, json: { type: expect.stringMatching(/#ohttp-key$/) } });
  for (const body of ['', parts[0], Buffer.concat([parts[0], Buffer.from('80ffffff', 'hex')])])
    expect(await post(gate.port, body)).toMatchObject({ sealed: false, status: 400 });
  // A page of any origin could send this type without asking.
  const simple = { headers: { 'content-type': 'text/plain' } };
  expect(await post(other.port, undefined, simple)).toMatchObject({ sealed: false, status: 400 });
  expect([gate.upstream.requests, other.upstream.requests]).toEqual([[], []]);
});

it('runs a request once, whichever workers get its copies', async () => {
  const gate = await spawnGate({ workers: 2 });
  const { post } = await seal(gate, headOf(), END);
  const replies = await Promise.all(Array.from({ length: 8 }, () => post(gate.port)));
  expect(replies.map(({ status }) => status).sort()).toEqual([200, ...Array(7).fill(400)]);
  expect(gate.upstream.requests).toHaveLength(1);
});

it.each([undefined, 'soon', new Date(Date.now() - 400_000).toUTCString(), 'Fri, 01 Jan 2100 00:00:00 GMT'])(
  'refuses a request with date %#',
  async (date) => {
    const gate = await openGate();
    const reply = await ask(gate, headOf({ headers: { date } }), END);
    expect(reply).toMatchObject({ sealed: true, status: 400, json: { type: expect.stringMatching(/#date$/) } });
    expect(gate.upstream.requests).toEqual([]);
  },
);

it('limits the key exchanges of an address, but not those of admitted requests', async () => {
  const gate = await openGate(KEYED);
  const [client, session, headers] = [await ohttpClient(gate.port), http2Session(gate.port), bearer()];
  const post = async (head) => (await sealChunks(client, [head, END])).post(gate.port, undefined, { session });
  // The clock stands still for the gate, so that the allowance does not refill.
  const now = vi.spyOn(performance, 'now').mockReturnValue(performance.now());
  onTestFinished(() => now.mockRestore());
  for (let sent = 0; sent < 199; sent++) await send(gate.port, GATEWAY, { body: 'x', headers: SEALED_TYPE, session });
  const replies = [];
  for (const head of [{ headers }, { headers }, {}, {}]) replies.push(await post(headOf(head)));
  expect(replies.map(({ sealed, status }) => `${sealed} ${status}`)).toEqual([
    'true 200',
    'true 200',
    'true 401',
    'false 429',
  ]);
});

describe.each(PROTOCOLS)('over %s', (protocol) => {
  it.each([
    ['no content', { method: 'GET' }, []],
    ['a declared length', { headers: { 'content-length': '2' } }, [sized('ab')]],
    ['a long declared length', { headers: { 'content-length': '640000' } }, Array(40).fill(BLOCK)],
    ['no declared length', {}, [BLOCK, BLOCK]],
  ])('a request with %s that lacks its final chunk is never whole', async (_, head, content) => {
    let whole = 0;
    const gate = await openGate({}, (req, res) => req.resume().on('end', () => res.end(String(++whole))));
    const { parts, open } = await seal(gate, headOf(head), ...content, END);
    const { upload, response } = start(gate, protocol);
    upload.write(Buffer.concat(parts.slice(0, -1)));
    await sleep(200);
    upload.end();
    const reply = await open(Buffer.concat(await (await response).stream.toArray()));
    expect([reply.status, reply.json.error.message, whole]).toEqual([400, expect.stringContaining('cut'), 0]);
  });

  it('frees all that a request holds, wherever its client hangs up', async () => {
    const port = await freePort();
    const settings = { ...KEYED, limits: { 'concurrent-requests': 1 }, 'metrics-port': port };
    const gate = await openGate(settings, (req, res) => (req.url === '/last' ? res.end('{}') : res.write('more')));
    const headers = bearer();
    for (const count of [1, 2, 3, 4, 5]) {
      for (const waitMs of [0, 2, 5, 30]) {
        const { parts } = await seal(gate, headOf({ headers }), BLOCK, END);
        const { upload, cancel } = start(gate, protocol);
        await new Promise((done) => upload[count === 5 ? 'end' : 'write'](Buffer.concat(parts.slice(0, count)), done));
        await sleep(waitMs);
        if (count === 5 && waitMs === 30) await eventually(() => gate.upstream.requests.length).toBeGreaterThan(0);
        cancel();
      }
    }
    await eventually(async () => (await scrape(port)).teegate_open_streams).toBe(0);
    await eventually(() => gate.upstream.requests.filter(({ socket }) => !socket.destroyed).length).toBe(0);
    await eventually(async () => (await ask(gate, headOf({ path: '/last', headers }), END)).status).toBe(200);
    expect(gate.logs.filter(({ level }) => level === 'error')).toEqual([]);
  });

  it('times out a head, and then a body, that stop coming', async () => {
    const gate = await openGate({ limits: { 'body-timeout': '400ms' } });
    const { parts, open } = await seal(gate, headOf(), END);
    const [early, late] = [1, 2].map((count) => {
      const { upload, response } = start(gate, protocol);
      upload.write(Buffer.concat(parts.slice(0, count)));
      return response;
    });
    expect((await early).status).toBe(408);
    const [bytes] = await once((await late).stream, 'data');
    expect((await open(bytes)).status).toBe(408);
  });

  it('gets an early refusal to a client that sends all of a large body first', async () => {
    const gate = await openGate(KEYED);
    const { parts, open } = await seal(gate, headOf(), ...Array(500).fill(BLOCK), END);
    const { upload, response } = start(gate, protocol);
    const reading = response.then(({ stream }) => stream.toArray());
    await new Promise((done) => upload.end(Buffer.concat(parts), done));
    expect((await open(Buffer.concat(await reading))).status).toBe(401);
  });

  it('stops reading a reply that the client does not take, and breaks it at send-timeout', async () => {
    let [written, closed] = [0, false];
    const gate = await openGate({ limits: { 'send-timeout': '1s' }, verbose: true }, (_, res) => {
      const fill = () => {
        do written += BLOCK.length;
        while (res.write(BLOCK));
      };
      res.on('drain', fill).on('close', () => {
        closed = true;
      });
      fill();
    });
    start(gate, protocol).upload.end(Buffer.concat((await seal(gate, headOf(), END)).parts));
    await eventually(() => closed).toBe(true);
    // The kernel's buffers on the way hold some megabytes.
    expect(written).toBeLessThan(32 * 2 ** 20);
    expect(gate.logs.at(-1)).toMatchObject({ status: 200, outcome: 'broken' });
  });

  it('stops reading a body that the upstream does not take, and times the upstream out', async () => {
    const gate = await openGate({ upstream: { 'headers-timeout': '1s' } }, () => {});
    const { parts, open } = await seal(gate, headOf(), ...Array(3000).fill(BLOCK), END);
    const { upload, response } = start(gate, protocol);
    let [sent, sentBeforeReply] = [0];
    const reading = response.then(({ stream }) => {
      sentBeforeReply = sent;
      return once(stream, 'data');
    });
    for (const part of parts) {
      if (!upload.write(part)) await Promise.race([once(upload, 'drain'), response]);
      if (sentBeforeReply) break;
      sent += part.length;
    }
    expect((await open((await reading)[0])).status).toBe(504);
    expect(sentBeforeReply).toBeLessThan(32 * 2 ** 20);
  });
});
