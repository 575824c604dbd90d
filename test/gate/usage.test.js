import { once } from 'node:events';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { Identity } from 'ehbp';
import { describe, expect, it, onTestFinished } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { Outbox } from '../../src/gate/core/usage/outbox.ts';
import { snapshotOf } from '../../src/gate/metrics/metric.ts';
import { createClient } from '../../src/net/http.ts';
import { silentLog } from '../../src/util/log.ts';
import {
  bearer,
  begin,
  eventually,
  KEYED,
  newKey,
  openGate,
  PROTOCOLS,
  scrape,
  send,
  spawnGate,
  startUpstream,
} from '../support/gate.js';
import {
  ask,
  CHAT,
  eventsIn,
  HELLO,
  openCounting,
  PROMPT_TOKENS,
  startModel,
  startReceiver,
} from '../support/inference.js';
import { createProbe } from '../support/probe.js';
import { freePort } from '../support/servers.js';

const EXACT = { status: 200, input_tokens: PROMPT_TOKENS, output_tokens: 9, cached_tokens: 0, estimated: false };

function beginChat(port, body, protocol) {
  const started = begin(port, CHAT, { method: 'POST', headers: bearer(), protocol });
  started.upload.end(JSON.stringify({ model: 'tiny', messages: HELLO, ...body }));
  return started;
}

describe.each(PROTOCOLS)('over %s', (protocol) => {
  it('records a whole reply with no text and no key', async () => {
    const [gate, key] = [await openCounting(), newKey()];
    const { headers, json } = await ask(gate.port, {}, { protocol, headers: bearer(key), path: `${CHAT}?secret` });
    expect(json.usage.completion_tokens).toBe(9);
    const keyId = gate.model.requests[0].headers['x-teegate-key-id'];
    const time = expect.stringMatching(/^\d{4}-.*Z$/);
    const record = {
      ...EXACT,
      customer: null,
      id: headers['x-request-id'],
      time,
      key_id: keyId,
      model: 'tiny',
      path: CHAT,
    };
    expect(await gate.recorded()).toEqual([record]);
  });

  it('counts a stream whatever its caller asks to see, and shows just that', async () => {
    const gate = await openCounting();
    const shown = async (stream_options) =>
      eventsIn((await ask(gate.port, { stream: true, stream_options }, { protocol })).text).map(
        ({ usage }) => usage?.completion_tokens,
      );
    const none = [undefined, undefined, undefined];
    for (const options of [undefined, null, {}, { include_usage: false }]) expect(await shown(options)).toEqual(none);
    expect(await shown({ include_usage: true })).toEqual([...none, 9]);
    expect(await shown({ include_usage: true, continuous_usage_stats: true })).toEqual([3, 6, 9, 9]);
    expect(await gate.recorded()).toMatchObject(Array(6).fill(EXACT));
  });

  it('passes the first event on at once, and charges a hang-up the last running count', async () => {
    const usage = { prompt_tokens: 500, completion_tokens: 300 };
    const upstream = await startUpstream((req, res) => {
      if (req.method === 'GET') return res.end();
      res.writeHead(200, { 'content-type': 'text/event-stream' });
      res.write(`data: ${JSON.stringify({ choices: [{ delta: { content: 'a' } }], usage })}\n\n`);
    });
    const gate = await openCounting({}, upstream);
    const { response, cancel } = beginChat(gate.port, { stream: true }, protocol);
    const [first] = await once((await response).stream, 'data');
    expect(String(first).replace(/^: +\n/, '')).toBe('data: {"choices":[{"delta":{"content":"a"}}]}\n\n');
    cancel();
    await eventually(() => upstream.requests[0].socket.destroyed).toBe(true);
    expect(await gate.recorded()).toMatchObject([
      { status: 200, input_tokens: 500, output_tokens: 300, estimated: true },
    ]);
  });

  it('charges an estimate to a caller who leaves before the reply', async () => {
    const gate = await openCounting({}, await startModel({ beforeReply: (_, res) => once(res, 'close') }));
    const { cancel } = beginChat(gate.port, { messages: [{ content: 'x'.repeat(4000) }] }, protocol);
    await eventually(() => gate.model.bodies.length).toBe(1);
    cancel();
    await eventually(() => gate.receiver.records).toMatchObject([{ status: 499, input_tokens: 1011, estimated: true }]);
    expect(gate.receiver.records[0].output_tokens).toBeGreaterThan(0);
  });

  it('changes no byte that it does not mean to, in a body of many pieces', async () => {
    const gate = await openCounting({ 'isolate-callers': false });
    const body = `{ "seed" : 18446744073709551615,\r\n"t":1.10,"x":"\\u00e9é\\/${'\\"'.repeat(1e5)}", "model":"tiny" }\n`;
    expect((await ask(gate.port, body, { protocol })).status).toBe(200);
    expect(gate.model.bodies).toEqual([body]);
  });
});

it('keeps the upstream from compressing or from generating on, and estimates if it compresses all the same', async () => {
  const reply = gzipSync(JSON.stringify({ usage: { prompt_tokens: 1, completion_tokens: 1 } }));
  const headers = { 'content-type': 'application/json', 'content-encoding': 'gzip' };
  const gate = await openCounting({}, await startUpstream((_, res) => res.writeHead(200, headers).end(reply)));
  const asked = { ...bearer(), 'accept-encoding': 'gzip', 'x-conversation-id': 'a', x_conversation_id: 'a' };
  expect((await ask(gate.port, {}, { headers: asked })).bytes).toEqual(reply);
  expect(Object.keys(gate.model.requests[0].headers).join()).not.toMatch(/encoding|conversation/);
  expect(await gate.recorded()).toMatchObject([{ input_tokens: 16, output_tokens: 1, estimated: true }]);
});

it('charges nothing for an error, and records neither a refusal nor a request that runs no model', async () => {
  const gate = await openCounting(
    {},
    await startUpstream((req, res) => res.writeHead(req.url === CHAT ? 500 : 200).end()),
  );
  await ask(gate.port, { model: 'a secret' });
  await ask(gate.port, {}, { path: '/v1/messages/count_tokens' });
  await send(gate.port, '/v1/models', { headers: bearer() });
  expect((await ask(gate.port, '{"stream":1}')).json.error.code).toBe('bad_request');
  expect((await ask(gate.port, gzipSync('{}'), { headers: { ...bearer(), 'content-encoding': 'gzip' } })).text).toMatch(
    /compressed/,
  );
  expect(await gate.recorded()).toMatchObject([{ status: 500, model: 'other', input_tokens: 0, output_tokens: 0 }]);
});

it('counts another spelling of a path, and a path that it does not know, without recording either', async () => {
  const gate = await openCounting({ upstream: { server: 'other' } });
  expect((await ask(gate.port, { stream: true }, { path: '/secret/chat/completions/' })).text).not.toContain('usage');
  await ask(gate.port, {}, { path: '/invocations' });
  expect(await gate.recorded()).toMatchObject([
    { ...EXACT, path: CHAT },
    { ...EXACT, path: '/*' },
  ]);
});

it('counts an encrypted stream, with padding', async () => {
  const gate = await openCounting();
  const identity = await Identity.unmarshalPublicConfig((await send(gate.port, '/.well-known/hpke-keys')).bytes);
  const body = JSON.stringify({ model: 'tiny', stream: true, messages: [{ content: 'x'.repeat(200_000) }] });
  const { request, context } = await identity.encryptRequestWithContext(
    new Request(gate.url, { method: 'POST', body }),
  );
  const headers = { ...bearer(), ...Object.fromEntries(request.headers) };
  const { upload, response } = begin(gate.port, CHAT, { method: 'POST', headers });
  upload.end(Buffer.from(await request.arrayBuffer()));
  const sealed = await response;
  const opened = await identity.decryptResponseWithContext(
    new Response(Readable.toWeb(sealed.stream), sealed),
    context,
  );
  expect(eventsIn(await opened.text()).map(Object.keys)).toEqual(Array(3).fill(['choices']));
  expect(await gate.recorded()).toMatchObject([EXACT]);
});

it('opens a WebSocket only where it is no way round the count', async () => {
  const model = await startModel();
  new WebSocketServer({ server: model.server });
  const opens = async ({ port }, path) => {
    const socket = new WebSocket(`wss://127.0.0.1:${port}${path}`, { rejectUnauthorized: false, headers: bearer() });
    return once(socket, 'open').then(() => socket.terminate() ?? 'open', String);
  };
  const gate = await openCounting({}, model);
  expect(await opens(gate, '/v1/realtime')).toBe('open');
  expect(await opens(gate, '/v1/responses')).toContain('403');
  expect(await opens(await openCounting({ limits: { 'tokens-per-day': 1e6 } }, model), '/v1/realtime')).toContain(
    '403',
  );
  expect(await gate.recorded()).toMatchObject([{ status: 101, output_tokens: 0, estimated: true }]);
});

it('labels metrics only with models that the upstream lists, and asks it once', async () => {
  const metrics = await freePort();
  const gate = await openCounting(
    { 'metrics-port': metrics },
    await startModel({ models: ['a', 'b:latest'], pauseMs: 5 }),
  );
  for (const model of ['a', 'b', 'made-up-1', 'made-up-2']) await ask(gate.port, { model, stream: true });
  await eventually(() => scrape(metrics)).toMatchObject({
    'teegate_tokens_total{model="a",direction="input"}': 7,
    'teegate_tokens_total{model="b:latest",direction="output"}': 9,
    'teegate_tokens_total{model="other",direction="output"}': 18,
    'teegate_time_to_first_token_seconds_count{model="a"}': 1,
    'teegate_time_per_output_token_seconds_count{model="a"}': 1,
  });
  expect(Object.keys(await scrape(metrics)).join()).not.toContain('made-up');
  // The first question is which server it is.
  expect(gate.model.questions).toHaveLength(2);
  expect((await gate.recorded()).map(({ model }) => model)).toEqual(['a', 'b:latest', 'other', 'other']);
});

it("bounds the bodies that one key holds, leaves room for another's, and gives the memory back", async () => {
  const [gate, greedy] = [await openCounting(), bearer()];
  const piece = Buffer.alloc(70 * 2 ** 20, ' ');
  const uploads = [0, 1].map(() => begin(gate.port, CHAT, { method: 'POST', headers: greedy }));
  for (const { upload } of uploads) upload.write(piece);
  expect((await Promise.race(uploads.map(({ response }) => response))).status).toBe(503);
  expect((await ask(gate.port)).status).toBe(200);
  for (const { cancel } of uploads) cancel();
  const large = `{"x":"${piece}"}`;
  await eventually(async () => (await ask(gate.port, large, { headers: greedy })).status).toBe(200);
  expect((await ask(gate.port, large, { headers: greedy })).status).toBe(200);
});

it('keeps no copy of a prompt while its reply streams', async () => {
  const [model, probe] = [await startModel({ pauseMs: 100 }), createProbe()];
  const gate = await spawnGate({ ...KEYED, 'upstream-port': model.port, usage: { enabled: true } }, null, probe);
  const body = { model: 'meta-llama/Llama-3.1-70B', stream: true, max_tokens: 1e6, prompt: 'x'.repeat(10 * 2 ** 20) };
  const live = async () => (await probe.read(gate.child.pid)).live;
  const before = await live();
  for (let turn = 0; turn < 10; turn++) await beginChat(gate.port, body).response;
  expect((await live()) - before).toBeLessThan(40 * 2 ** 20);
});

describe('records', () => {
  it('wait out an outage, and go with the configured credentials', async () => {
    const [receiver, metrics] = [await startReceiver(), await freePort()];
    receiver.status = 503;
    const usage = { url: receiver.url.replace('//', '//gate:p%40ss@'), headers: { 'x-site': 'a' } };
    const gate = await openCounting({ usage, 'metrics-port': metrics });
    const ids = [(await ask(gate.port)).headers['x-request-id']];
    await eventually(() => receiver.requests.length).toBe(1);
    ids.push((await ask(gate.port)).headers['x-request-id']);
    await eventually(() => scrape(metrics)).toMatchObject({ teegate_usage_records_queued: 2 });
    receiver.status = 200;
    await eventually(() => scrape(metrics)).toMatchObject({
      teegate_usage_records_sent_total: 2,
      teegate_usage_records_queued: 0,
    });
    expect(receiver.records.map(({ id }) => id)).toEqual(ids);
    expect(receiver.requests[0].headers).toMatchObject({ authorization: `Basic ${btoa('gate:p@ss')}`, 'x-site': 'a' });
  });

  it('include a stream that shutdown cuts', async () => {
    const gate = await openCounting({}, await startModel({ pauseMs: 50 }));
    await once((await beginChat(gate.port, { stream: true, max_tokens: 1e6 }).response).stream, 'data');
    expect(await gate.recorded()).toMatchObject([{ status: 200, input_tokens: PROMPT_TOKENS, estimated: true }]);
  });

  async function outboxTo(receiver) {
    const client = createClient({});
    onTestFinished(client.close);
    return { outbox: new Outbox(client, receiver.url, {}, () => {}, silentLog) };
  }

  it.each([400, 403, 409, 413, 422, 500])('are not held up by those that get %i, which are kept', async (status) => {
    let bad = [0, 500, 501, 1999];
    const statusFor = (batch) => (batch.some(({ id }) => bad.includes(id)) ? status : 200);
    const receiver = Object.assign(await startReceiver(), { statusFor });
    const { outbox } = await outboxTo(receiver);
    for (let id = 0; id < 2000; id++) outbox.add({ id });
    await eventually(async () => (await snapshotOf(outbox.metrics())).map(({ values }) => values[0].value)).toEqual([
      4, 1996, 4,
    ]);
    bad = [];
    expect(await outbox.flush()).toBe(0);
    expect(receiver.records.map(({ id }) => id).sort((a, b) => a - b)).toEqual([...Array(2000).keys()]);
  });

  it('are not held up by a long run of refused ones', async () => {
    const receiver = Object.assign(await startReceiver(), { statusFor: (batch) => (batch[0].id < 900 ? 400 : 200) });
    const { outbox } = await outboxTo(receiver);
    for (let id = 0; id < 900; id++) outbox.add({ id });
    await eventually(() => receiver.requests.length).toBeGreaterThan(0);
    outbox.add({ id: 900 });
    await eventually(() => receiver.records).toEqual([{ id: 900 }]);
    receiver.statusFor = undefined;
    expect(await outbox.flush()).toBe(0);
  });

  it('go in smaller batches to a receiver that limits bodies', async () => {
    const receiver = Object.assign(await startReceiver(), { statusFor: (batch) => (batch.length > 300 ? 413 : 200) });
    const { outbox } = await outboxTo(receiver);
    for (let id = 0; id < 1000; id++) outbox.add({ id });
    await outbox.flush();
    expect(receiver.records.map(({ id }) => id)).toEqual([...Array(1000).keys()]);
  });
});

it('reads no body unless it is set to', async () => {
  const model = await startModel();
  const gate = await openGate({ 'upstream-port': model.port, usage: { enabled: false }, 'sse-padding': false }, null);
  const body = '{"stream":true,"stream":true}';
  await ask(gate.port, body, { headers: { 'accept-encoding': 'gzip' } });
  expect([model.bodies, model.requests[0].headers['accept-encoding']]).toEqual([[body], 'gzip']);
});
