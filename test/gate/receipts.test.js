/** The gate's half of receipts, read as docs/receipts.md says and with none of teegate's own readers. */
import { createPublicKey, randomBytes } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { compactVerify } from 'jose';
import { describe, expect, it } from 'vitest';
import { sha } from '../support/evidence.js';
import { bearer, begin, eventually, KEYED, openGate, PROTOCOLS, send, spawnGate } from '../support/gate.js';
import { ask, CHAT, openCounting, startModel, startReceiver } from '../support/inference.js';
import { HEADER } from '../support/receipts.js';

const SALT = randomBytes(32);
const ASK = { [HEADER]: SALT.toString('hex') };
const ON = { receipts: true };
const hashOf = (body) => sha(256, SALT, body).toString('hex');
const event = (content) => `data: ${JSON.stringify({ choices: [{ index: 0, delta: { content } }] })}\n\n`;
const DONE = 'data: [DONE]\n\n';
const evidenceOf = async ({ port }) => (await send(port, '/.well-known/teegate-attestation')).json.data;
const spaces = (text) =>
  [...Buffer.from(text)]
    .map((byte) =>
      byte
        .toString(2)
        .padStart(8, '0')
        .replace(/./g, (bit) => ' \t'[bit]),
    )
    .join('');

/** Gives the signed receipt, the body without it, and what followed it. */
async function open(gate, { headers, bytes }) {
  let [jws, body, after] = [headers[HEADER], bytes.toString('latin1'), undefined];
  if (!jws.includes('.')) {
    const isSse = headers['content-type'] === 'text/event-stream';
    const pattern = isSse ? `:${jws} (.*)\n` : `${spaces(`${jws} `)}((?:[ \t]{8})+?)${spaces('\n')}`;
    const { 0: line, 1: found, index } = new RegExp(pattern).exec(body);
    const toCharacter = (bits) =>
      String.fromCharCode(
        Number.parseInt(
          bits.replace(/./g, (bit) => Number(bit > '\t' ? 0 : 1)),
          2,
        ),
      );
    jws = isSse ? found : found.replace(/.{8}/g, toCharacter);
    after = body.slice(index + line.length);
    body = body.slice(0, index) + after;
  }
  const x = Buffer.from((await evidenceOf(gate)).receipt_key, 'hex').toString('base64url');
  const { payload } = await compactVerify(
    jws,
    createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x } }),
  );
  const receipt = JSON.parse(Buffer.from(payload));
  expect(receipt.reply_hash).toBe(hashOf(Buffer.from(body, 'latin1')));
  return { receipt, body, after };
}

/** All that came, also of a reply that breaks. */
async function gather({ response }) {
  const [{ stream, headers }, pieces] = [await response, []];
  stream.on('data', (piece) => pieces.push(piece));
  let isBroken = false;
  stream.on('error', () => (isBroken = true));
  await new Promise((resolve) => stream.on('close', resolve));
  return { headers, bytes: Buffer.concat(pieces), isBroken };
}

function post(gate, options) {
  const begun = begin(gate.port, CHAT, { method: 'POST', headers: ASK, ...options });
  begun.upload.end('{"stream":true}');
  return begun;
}

const streaming = (type, text) => (_, res) => res.writeHead(200, { 'content-type': type }).write(text, () => res.end());

describe.each(PROTOCOLS)('over %s', (protocol) => {
  it.each([false, true])('with stream: %s, a receipt is the usage record and covers what was sent', async (stream) => {
    const gate = await openCounting(ON);
    const body = JSON.stringify({ model: 'tiny', messages: [], stream });
    const reply = await ask(gate.port, body, { protocol, headers: { ...bearer(), ...ASK } });
    const { receipt, after } = await open(gate, reply);
    const { config_digest } = await evidenceOf(gate);
    expect(gate.model.bodies[0]).toContain('cache_salt');
    expect(JSON.stringify(gate.model.requests[0].headers)).not.toContain(ASK[HEADER]);
    expect(after).toBe(stream ? DONE : undefined);
    const [record] = await gate.recorded();
    expect(record).toMatchObject({ id: reply.headers['x-request-id'], input_tokens: 7, output_tokens: 9 });
    const hashes = { request_hash: hashOf(body), salt_hash: hashOf(''), reply_hash: expect.any(String) };
    expect(receipt).toEqual({ ...record, ...hashes, version: 1, method: 'POST', complete: true, config_digest });
  });

  it('events pass as they come, and a stream that breaks off says so and is still broken', async () => {
    let reply;
    const gate = await openGate(ON, (_, res) => {
      reply = res.writeHead(200, { 'content-type': 'text/event-stream' });
      res.write(event('first'));
    });
    const begun = post(gate, { protocol });
    const gathering = gather(begun);
    (await begun.response).stream.on('data', (piece) => piece.includes('first') && reply.destroy());
    const { isBroken, ...got } = await gathering;
    expect(isBroken).toBe(true);
    expect((await open(gate, got)).receipt).toMatchObject({ complete: false, estimated: true, output_tokens: 2 });
  });
});

it('counts for a receipt where nothing else is counted, in workers too', async () => {
  const [model, receiver] = [await startModel(), await startReceiver()];
  for (const usage of [undefined, { url: receiver.url }]) {
    const gate = await spawnGate({ ...ON, workers: 2, 'upstream-port': model.port, usage }, null);
    for (const stream of [true, false, true, false]) {
      const { receipt } = await open(gate, await ask(gate.port, { stream }, { headers: ASK }));
      expect(receipt).toMatchObject({ model: 'tiny', input_tokens: 7, output_tokens: 9, estimated: false });
    }
  }
});

it.each([
  ['text/event-stream', `${event('a')}event: message_stop\ndata: {"type":"message_stop"}\n\n`, true, /^event: mess/],
  ['text/event-stream', `${event('a')}data: {"type":"response.completed"}\r\n\r\n: bye\n`, true, /^data: .*completed/],
  ['text/event-stream', `${event('a')}data: [DONE]`, true, /^data: \[DONE\]$/],
  ['text/event-stream', event('a'), false, /^$/],
  ['text/event-stream', `${event('a')}data: {"cho`, false, /^data: \{"cho$/],
  ['text/event-stream', `${event('a')}data: {"error":{"message":"no"}}\n\n`, false, /^data: \{"error/],
  ['text/event-stream', `${event('a')}data: {"error":{"message":"no"}}\n\n${DONE}`, false, /^data: \[DONE/],
  ['text/event-stream', `${DONE}${event('a')}`, false, /^$/],
  ['application/x-ndjson', '{"done":false}\n{"done":true}\n', true, /^ *\{"done":true\}\n$/],
  ['application/x-ndjson', '{"arguments":{"done":true},"done":false}\n', false, /^$/],
])('the receipt of %s %j has complete: %s', async (type, text, complete, rest) => {
  const gate = await openGate(ON, streaming(type, text));
  const reply = await gather(post(gate));
  const { receipt, after } = await open(gate, reply);
  expect([receipt.complete, after]).toEqual([complete, expect.stringMatching(rest)]);
  if (type.includes('ndjson'))
    expect(
      String(reply.bytes)
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
    ).toHaveLength(text.split('\n').length - 1);
});

it('a stream that is not counted is not whole either after an error', async () => {
  const text = `data: {"error":"no"}\n\n${event('a')}${DONE}`;
  const gate = await openGate(ON, streaming('text/event-stream', text));
  const { receipt } = await open(gate, await send(gate.port, '/thing', { headers: ASK }));
  expect(receipt).toMatchObject({ model: null, complete: false });
});

it.each([
  [2 ** 18, true],
  [2 ** 18 + 1, false],
  [20 * 2 ** 20, false],
])(
  'a whole reply of %i bytes is still JSON, and whether its receipt is in the header is %s',
  async (size, isHeaded) => {
    const text = JSON.stringify(['x'.repeat(size - 4)]);
    const gate = await openGate(ON, (_, res) => res.setHeader('content-type', 'application/json').end(text));
    const reply = await ask(gate.port, {}, { headers: ASK });
    const { receipt, body, after } = await open(gate, reply);
    expect([receipt.complete, body === text, after, reply.json.length]).toEqual([
      true,
      true,
      isHeaded ? undefined : '',
      1,
    ]);
  },
);

it.each([
  ['GET', 404],
  ['HEAD', 200],
  ['DELETE', 204],
])("the upstream's answer to a %s with %i has a receipt without tokens", async (method, status) => {
  const gate = await openGate(ON, (_, res) => res.writeHead(status).end('no'));
  const { receipt } = await open(gate, await send(gate.port, '/thing?secret', { method, headers: ASK }));
  expect(receipt).toMatchObject({ method, status, path: '/thing', model: null, output_tokens: 0, complete: true });
});

it("a caller who does not ask gets nothing, and the upstream's own header never passes", async () => {
  const gate = await openGate({ ...ON, 'sse-padding': false }, (req, res) => {
    res.setHeader(HEADER, 'a.b.c');
    streaming('text/event-stream', `:${req.headers['x-request-id']} a.b.c\n${DONE}`)(req, res);
  });
  const { headers, text } = await ask(gate.port);
  expect([headers[HEADER], text]).toEqual([undefined, `:${headers['x-request-id']} a.b.c\n${DONE}`]);
  expect((await open(gate, await gather(post(gate)))).body).toContain(' a.b.c\n');
});

it('asks for no compression, and refuses a reply that is compressed all the same', async () => {
  const gate = await openGate({ ...ON, 'sse-padding': false }, (_, res) =>
    res.setHeader('content-encoding', 'gzip').end(gzipSync('hello')),
  );
  const { status, json } = await send(gate.port, '/thing', { headers: { ...ASK, 'accept-encoding': 'gzip' } });
  expect([status, json.error.message]).toEqual([502, expect.stringContaining('compressed')]);
  expect(gate.upstream.requests[0].headers['accept-encoding']).toBeUndefined();
});

it.each([
  [{}, ASK, 400, 'receipts: true'],
  [ON, { [HEADER]: '' }, 400, '32 random bytes'],
  [ON, { [HEADER]: 'ab'.repeat(31) }, 400, '32 random bytes'],
  [ON, { ...ASK, 'ehbp-encapsulated-key': 'ab'.repeat(32) }, 400, 'EHBP'],
  [ON, { ...ASK, connection: 'upgrade', upgrade: 'websocket' }, 400, 'WebSocket'],
  [{ ...ON, ...KEYED }, ASK, 401, 'API key'],
])('with %j, the headers %j get an unsigned %i, and nothing is forwarded', async (settings, asked, refused, words) => {
  const gate = await openGate(settings);
  const { status, headers, text } = await send(gate.port, '/thing', { headers: asked });
  expect([status, headers[HEADER], text, gate.upstream.requests]).toEqual([
    refused,
    undefined,
    expect.stringContaining(words),
    [],
  ]);
});

it('a short reply that breaks off gives no head and no receipt', async () => {
  const gate = await openGate(ON, (_, res) =>
    res.writeHead(200, { 'content-length': 9 }).write('half', () => res.destroy()),
  );
  await expect(post(gate).response).rejects.toThrow('socket hang up');
});

it('a caller cannot have its own name for the model signed', async () => {
  const gate = await openGate(ON);
  const { receipt } = await open(gate, await ask(gate.port, { model: 'the-best' }, { headers: ASK }));
  expect(receipt).toMatchObject({ status: 200, model: 'other' });
});

it('a caller who hangs up is charged as any other', async () => {
  const gate = await openCounting(ON, await startModel({ pauseMs: 50 }));
  const { upload, response, cancel } = begin(gate.port, CHAT, { method: 'POST', headers: { ...bearer(), ...ASK } });
  upload.end('{"model":"tiny","stream":true,"max_tokens":9000}');
  (await response).stream.once('data', cancel);
  await eventually(() => gate.receiver.records).toMatchObject([{ status: 200, estimated: true }]);
});

it('a page may read the header', async () => {
  const gate = await openGate({ ...ON, cors: { origins: ['*'] } });
  const { headers } = await send(gate.port, '/thing', { headers: { ...ASK, origin: 'https://app.example' } });
  expect(headers['access-control-expose-headers']).toContain(HEADER);
});

it('the key is new at each start and outlasts a reload, and a receipt names the config in force', async () => {
  const [gate, other, off] = [await openGate(ON), await openGate(ON), await openGate()];
  const before = await evidenceOf(gate);
  await gate.reload({ 'stream-interval': '10ms' });
  const after = await evidenceOf(gate);
  expect([after.receipt_key, (await evidenceOf(off)).receipt_key]).toEqual([before.receipt_key, undefined]);
  expect((await evidenceOf(other)).receipt_key).not.toBe(before.receipt_key);
  expect(after.config_digest).not.toBe(before.config_digest);
  const { receipt } = await open(gate, await send(gate.port, '/thing', { headers: ASK }));
  expect(receipt.config_digest).toBe(after.config_digest);
});

it.each([{ usage: { enabled: false } }, { 'behind-envoy': true }])('refuses to start with %j', (settings) =>
  expect(openGate({ ...ON, ...settings })).rejects.toThrow('receipts'),
);
