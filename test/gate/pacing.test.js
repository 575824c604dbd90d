/** What the host sees of a stream, and when its events go. */
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Identity } from 'ehbp';
import { describe, expect, it } from 'vitest';
import { bearer, begin, eventually, openGate, PROTOCOLS, scrape, send, startUpstream } from '../support/gate.js';
import { CHAT, eventsIn, HELLO, openCounting } from '../support/inference.js';
import { END, GATEWAY, headOf, ohttpClient, SEALED_TYPE, sealChunks } from '../support/sealed.js';
import { freePort, listen } from '../support/servers.js';

const SSE = 'text/event-stream';
const NEVER = { 'stream-interval': '1h' };
const data = (value) => `data: ${JSON.stringify(value)}\n\n`;
const named = (type, value) => `event: ${type}\n${data({ type, ...value })}`;
const chunk = (delta, more) => data({ choices: [{ index: 0, delta }], ...more });
const unpadded = (text) => text.replace(/^: *\n|^ +/gm, '');

const KINDS = {
  'a chat': {
    type: SSE,
    preamble: [chunk({ role: 'assistant', content: '' })],
    token: (content) => chunk({ content }),
  },
  'a chat with CRLF': {
    type: `${SSE}; charset=utf-8`,
    preamble: [': ping\r\n\r\n'],
    token: (content) => chunk({ content }).replaceAll('\n', '\r\n'),
  },
  "llama.cpp's completion, with its progress": {
    type: SSE,
    preamble: [0, 1].map((processed) => data({ content: '', stop: false, prompt_progress: { processed } })),
    token: (content) => data({ content, stop: false }),
  },
  "Anthropic's messages": {
    type: SSE,
    preamble: [named('message_start'), named('content_block_start', { content_block: { text: '' } }), named('ping')],
    token: (text) => named('content_block_delta', { delta: { type: 'text_delta', text } }),
  },
  Responses: {
    type: SSE,
    preamble: ['created', 'in_progress', 'output_item.added', 'content_part.added'].map((n) => named(`response.${n}`)),
    token: (delta) => named('response.output_text.delta', { delta }),
  },
  "Ollama's NDJSON": {
    type: 'application/x-ndjson',
    preamble: [],
    token: (content) => `${JSON.stringify({ message: { role: 'assistant', content }, done: false })}\n`,
  },
};

/** Each begins a request through `port`. */
const WAYS = {
  ...Object.fromEntries(PROTOCOLS.map((protocol) => [protocol, (port) => start(port, '/', { protocol })])),
  async sealed(port, gate) {
    const { parts } = await sealChunks(await ohttpClient(gate.port), [headOf(), END]);
    return start(port, GATEWAY, { method: 'POST', headers: SEALED_TYPE }, Buffer.concat(parts));
  },
  async EHBP(port, gate) {
    const identity = await Identity.unmarshalPublicConfig((await send(gate.port, '/.well-known/hpke-keys')).bytes);
    const { request } = await identity.encryptRequestWithContext(new Request(gate.url, { method: 'POST', body: 'a' }));
    const options = { method: 'POST', headers: Object.fromEntries(request.headers) };
    return start(port, '/', options, Buffer.from(await request.arrayBuffer()));
  },
};

/** `text` is what has arrived, and `ended` says how the reply ended. */
async function start(port, path, options, body) {
  const { upload, response, cancel } = begin(port, path, options);
  upload.end(body);
  const { stream } = await response;
  const reply = { stream, cancel, text: '' };
  stream.setEncoding('latin1').on('data', (text) => {
    reply.text += text;
  });
  reply.ended = once(stream, 'end').then(
    () => 'whole',
    () => 'cut',
  );
  return reply;
}

/** An upstream's handler that leaves each stream open, in `replies`. */
function held(type = SSE) {
  const replies = [];
  const handler = (req, res) => {
    req.resume();
    res.writeHead(200, { 'content-type': type }).flushHeaders();
    replies.push(res);
  };
  return { replies, handler };
}

/** The bytes that a TCP relay sees for each write of the upstream's. */
async function sizesOnTheWire(settings, { type }, way, writes) {
  const { replies, handler } = held(type);
  const gate = await openGate(settings, handler);
  let seen = 0;
  const relay = createServer((client) => {
    const server = connect(gate.port, '127.0.0.1').on('data', (bytes) => {
      seen += bytes.length;
    });
    for (const socket of [client, server]) socket.setNoDelay().on('error', () => {});
    client.pipe(server).pipe(client);
  });
  const { stream } = await WAYS[way](await listen(relay), gate);
  const sizes = [];
  // The first two also carry what remains of the handshake and the head.
  for (const text of [writes[0], writes[0], ...writes]) {
    const before = seen;
    replies[0].write(text);
    await once(stream, 'data');
    sizes.push(seen - before);
  }
  return sizes.slice(2);
}

describe.each(Object.entries(KINDS))('the stream of %s', (_, kind) => {
  const LENGTHS = [1, 17, 2, 64, 5, 200, 3, 31];
  const tokens = LENGTHS.map((length) => kind.token('a'.repeat(length)));

  it.each(Object.keys(WAYS))('shows a relay no length of a token, over %s', async (way) => {
    const triples = tokens.map((token) => token.repeat(3));
    const sizes = await sizesOnTheWire({}, kind, way, [...tokens, ...triples]);
    expect(sizes).toEqual([...tokens.map(() => sizes[0]), ...triples.map(() => sizes.at(-1))]);
  });

  it('shows every length without padding', async () => {
    const sizes = await sizesOnTheWire({ 'sse-padding': false }, kind, 'h2', tokens);
    expect(sizes.map((size) => size - sizes[0] + 1)).toEqual(LENGTHS);
  });

  it('goes at once up to its first token and at its end, and waits in between', async () => {
    const { replies, handler } = held(kind.type);
    const reply = await start((await openGate(NEVER, handler)).port, '/');
    let written = '';
    for (const event of [...kind.preamble, tokens[0]]) {
      replies[0].write(event);
      written += event;
      await eventually(() => unpadded(reply.text)).toBe(written);
    }
    for (const token of tokens) await sleep(10, replies[0].write(token));
    expect(unpadded(reply.text)).toBe(written);
    replies[0].end();
    expect([await reply.ended, unpadded(reply.text)]).toEqual(['whole', written + tokens.join('')]);
    expect(reply.text.endsWith(tokens.join(''))).toBe(true);
  });
});

it('sends at once the blank line that ends the first token', async () => {
  const { replies, handler } = held();
  const reply = await start((await openGate(NEVER, handler)).port, '/');
  const event = chunk({ content: 'a' });
  replies[0].write(event.slice(0, -1));
  await eventually(() => unpadded(reply.text)).toBe(event.slice(0, -1));
  replies[0].write('\n');
  await eventually(() => unpadded(reply.text)).toBe(event);
});

it('shows no length of a token whose event the upstream wrote in parts', async () => {
  const { replies, handler } = held();
  const reply = await start((await openGate({ 'stream-interval': 0 }, handler)).port, '/');
  for (const [at, content] of ['a', 'abcdefgh', 'abc'].entries()) {
    const event = chunk({ content });
    await sleep(20, replies[0].write(event.slice(0, -8)));
    expect(reply.text).toHaveLength(512 * at);
    replies[0].write(event.slice(-8));
    await eventually(() => reply.text.length).toBe(512 * (at + 1));
  }
});

it.each(PROTOCOLS)('lets a fast stream through without waiting, and hardly larger, over %s', async (protocol) => {
  const events = chunk({ content: 'a' }).repeat(100_000);
  const { replies, handler } = held();
  const reply = await start((await openGate(NEVER, handler)).port, '/', { protocol });
  replies[0].write(events);
  await eventually(() => reply.text.length).toBeGreaterThan(events.length);
  replies[0].end();
  await reply.ended;
  expect(unpadded(reply.text) === events).toBe(true);
  expect(reply.text.length).toBeLessThan(1.1 * events.length);
});

it.each([
  ['a JSON reply', { 'content-type': 'application/json' }],
  ['a file of NDJSON', { 'content-type': 'application/x-ndjson', 'content-length': 3 }],
])('leaves %s as it is', async (_, headers) => {
  const { port } = await openGate({}, (_, res) => res.writeHead(200, headers).end('{}\n'));
  expect((await send(port, '/')).text).toBe('{}\n');
});

it('sends what has gathered before it breaks a stream whose upstream has died', async () => {
  const { replies, handler } = held();
  const reply = await start((await openGate(NEVER, handler)).port, '/');
  for (const content of 'ab') await sleep(20, replies[0].write(chunk({ content })));
  replies[0].destroy();
  expect([await reply.ended, eventsIn(reply.text).length]).toEqual(['cut', 2]);
});

const counted = (count) => chunk({ content: 'a' }, { usage: { prompt_tokens: 7, completion_tokens: count } });
const CHATTING = JSON.stringify({ model: 'tiny', messages: HELLO, stream: true });
const chat = ({ port }, headers = bearer()) => start(port, CHAT, { method: 'POST', headers }, CHATTING);
const VLLM = { upstream: { server: 'vllm' } };

it('charges a caller who leaves for the tokens that were waiting', async () => {
  const { replies, handler } = held();
  const gate = await openCounting({ ...VLLM, ...NEVER }, await startUpstream(handler));
  const reply = await chat(gate);
  for (const count of [1, 2, 3]) await sleep(50, replies[0].write(counted(count)));
  expect(eventsIn(reply.text)).toHaveLength(1);
  reply.cancel();
  await once(replies[0], 'close');
  expect(await gate.recorded()).toMatchObject([{ output_tokens: 3 }]);
});

describe('with enough streams that each is read once in an interval', () => {
  const [STREAMS, TOKENS] = [24, 80];
  async function writeTokens(replies, event) {
    for (let count = 1; count <= TOKENS; count++, await sleep(5)) for (const res of replies) res.write(event(count));
  }

  it('passes and counts every token, and uses the connections again', async () => {
    const [{ replies, handler }, metrics, headers] = [held(), await freePort(), bearer()];
    const gate = await openCounting({ ...VLLM, 'metrics-port': metrics }, await startUpstream(handler));
    for (let round = 0; round < 2; round++) {
      const callers = await Promise.all(Array.from({ length: STREAMS }, () => chat(gate, headers)));
      await writeTokens(replies, counted);
      const total = data({ choices: [], usage: { prompt_tokens: 7, completion_tokens: TOKENS } });
      for (const res of replies.splice(0)) res.end(`${total}data: [DONE]\n\n`);
      for (const caller of callers) {
        expect(await caller.ended).toBe('whole');
        expect(unpadded(caller.text)).toBe(`${chunk({ content: 'a' }).repeat(TOKENS)}data: [DONE]\n\n`);
      }
    }
    expect(new Set(gate.model.requests.map(({ socket }) => socket)).size).toBe(STREAMS);
    await eventually(() => scrape(metrics)).toMatchObject({
      'teegate_tokens_total{model="other",direction="output"}': 2 * STREAMS * TOKENS,
      'teegate_time_per_output_token_seconds_count{model="other"}': 2 * STREAMS,
    });
  });

  it('tells a reset from the close that ends a reply, and goes on after a silence', async () => {
    const sockets = [];
    const upstream = await startUpstream(({ socket }) => {
      socket.write(`HTTP/1.1 200 OK\r\ncontent-type: ${SSE}\r\n\r\n`);
      sockets.push(socket);
    });
    const { port } = await openGate({ 'upstream-port': upstream.port }, null);
    const callers = [];
    while (callers.length < STREAMS) callers.push(await start(port, '/'));
    await writeTokens(sockets, () => 'data: 1\n\n');
    await sleep(200);
    await writeTokens(sockets, () => 'data: 2\n\n');
    for (const [at, socket] of sockets.entries()) socket[at % 2 ? 'end' : 'resetAndDestroy']();
    expect(await Promise.all(callers.map(({ ended }) => ended))).toEqual(
      callers.map((_, at) => (at % 2 ? 'whole' : 'cut')),
    );
    expect(unpadded(callers[1].text)).toBe('data: 1\n\n'.repeat(TOKENS) + 'data: 2\n\n'.repeat(TOKENS));
  });
});

it.each(PROTOCOLS)('keeps every byte of a padded stream, over %s', async (protocol) => {
  const [{ replies, handler }, event] = [held(), chunk({ content: 'é日本🙂' })];
  const reply = await start((await openGate({}, handler)).port, '/', { protocol });
  for (let count = 0; count < 3; count++) await sleep(60, replies[0].write(event));
  replies[0].end();
  await reply.ended;
  expect(String(Buffer.from(unpadded(reply.text), 'latin1'))).toBe(event.repeat(3));
});
