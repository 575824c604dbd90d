/** The three clients with receipts on: before real gates, and before a server that gets its receipts wrong. */
import { once } from 'node:events';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { request as httpRequest } from 'node:http';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { leafHash } from '../../src/attest/batch.ts';
import { attestedFetch as browserFetch } from '../../src/client/browser.ts';
import { attestedFetch } from '../../src/client/index.ts';
import { verify } from '../../src/verify/index.ts';
import { scratch, teegate } from '../support/cli.js';
import { openConnect } from '../support/connect.js';
import { documentOf, json } from '../support/evidence.js';
import { bearer, KEYED, openGate } from '../support/gate.js';
import { ca, openBalancer, PINNED, snp } from '../support/impostors.js';
import { CHAT, openCounting } from '../support/inference.js';
import { HEADER, newReceiptSigner } from '../support/receipts.js';
import { cutAfterFirstPiece, openRelay } from '../support/sealed.js';
import { acceptAnyCertificate } from '../support/self-signed.js';
import { listen } from '../support/servers.js';

const ON = { receipts: true };
const POST = { method: 'POST', body: '{"stream":true}' };
const [EVENT, DONE] = ['data: {"choices":[{"delta":{"content":"é"}}]}\n\n', 'data: [DONE]\n\n'];
const { offline, ...PINS } = PINNED;

function library(create, pins) {
  return async (url, options) => {
    const saved = [];
    const client = create({ ...pins, onReceipt: (one) => void saved.push(one), ...options });
    onTestFinished(client.close);
    return { call: (path, init) => client(url + path, init), saved: () => saved };
  };
}

async function connect(url) {
  const folder = join(scratch(), 'receipts');
  const port = await openConnect(url, '--allow-simulated', '--measurement', snp.measurement, '--receipts', folder);
  const saved = () => readdirSync(folder).map((name) => JSON.parse(readFileSync(join(folder, name))));
  return { call: (path, init) => fetch(port.url + path, init), saved, folder, url: port.url };
}

const CLIENTS = { 'in Node': library(attestedFetch, PINNED), 'in a browser': library(browserFetch, PINS), connect };

async function verified(saved, request, reply) {
  const bodies = { request: Buffer.from(request), reply: Buffer.from(reply) };
  return verify(json(saved), { allowSimulated: true, policy: { measurements: [snp.measurement] }, bodies });
}

/** All that a caller could read, and how that ended. */
async function readAll(replying) {
  const pieces = [];
  try {
    const { status, body } = await replying;
    for await (const piece of body ?? []) pieces.push(piece);
    return { status, bytes: Buffer.concat(pieces), failed: status === 502 };
  } catch (error) {
    return { error, bytes: Buffer.concat(pieces), failed: true };
  }
}

beforeEach(acceptAnyCertificate);

describe.each(Object.entries(CLIENTS))('%s', (name, open) => {
  it("gets a receipt for each of the upstream's replies, and the gate's own answers as they are", async () => {
    const gate = await openCounting(ON);
    const client = await open(gate.url);
    for (const stream of [true, false]) {
      const [body, known] = [JSON.stringify({ model: 'tiny', stream }), client.saved().map(({ jws }) => jws)];
      const { bytes } = await readAll(client.call(`${CHAT}?a=1`, { method: 'POST', body, headers: bearer() }));
      const saved = client.saved().find(({ jws }) => !known.includes(jws));
      expect((await verified(saved, body, bytes)).receipt).toMatchObject({ complete: true, output_tokens: 9 });
    }
    expect((await client.call(CHAT, POST)).status).toBe(401);
    expect((await client.call('/.well-known/teegate-attestation')).status).toBe(200);
    expect(client.saved()).toHaveLength(2);
  });

  it('reads exactly what the upstream wrote, of any kind and size', async () => {
    const replies = [
      [200, 'application/x-ndjson', '{"done":false}\n{"done":true}\n'],
      [200, 'text/event-stream', `: a.b.c\n${EVENT}data: {"type":"response.completed","a":"${'b'.repeat(3e6)}"}\n\n`],
      [200, 'audio/wav', Buffer.alloc(3e6, '\xff \t\0', 'latin1')],
      [200, 'text/plain', ' \t'.repeat(9000)],
      [500, 'application/json', '{"error":"no"}'],
      [204, 'text/plain', ''],
    ];
    const gate = await openGate({ ...ON, 'sse-padding': false }, ({ url }, res) => {
      const [status, type, body] = replies[url.slice(1)];
      res.writeHead(status, { 'content-type': type }).write(body, () => res.end());
    });
    const client = await open(gate.url);
    for (const [at, [status, , body]] of replies.entries()) {
      const known = client.saved().map(({ jws }) => jws);
      const got = await readAll(client.call(`/${at}`, POST));
      expect([at, got.error, got.status, got.bytes.equals(Buffer.from(body))]).toEqual([at, undefined, status, true]);
      const saved = client.saved().find(({ jws }) => !known.includes(jws));
      expect((await verified(saved, POST.body, body)).receipt.status).toBe(status);
    }
  });

  it("covers a form's bytes, and a large upload", async () => {
    const client = await open((await openGate(ON)).url);
    const form = new FormData();
    form.append('file', new Blob(['x'.repeat(2e6)]));
    const { bytes } = await readAll(client.call('/upload', { method: 'POST', body: form }));
    expect((await verified(client.saved()[0], JSON.parse(bytes).body, bytes)).verified).toBe(true);
  });

  it('gets events as they come, and for a stream that breaks off an error and a receipt that says so', async () => {
    let reply;
    const gate = await openGate(ON, (_, res) => {
      reply = res.writeHead(200, { 'content-type': 'text/event-stream' });
      res.write(EVENT);
    });
    const client = await open(gate.url);
    const pieces = [];
    const { body } = await client.call(CHAT, POST);
    const reading = (async () => {
      for await (const piece of body) reply.destroy(void pieces.push(piece));
    })();
    await expect(reading).rejects.toThrow();
    const { receipt } = await verified(client.saved()[0], POST.body, Buffer.concat(pieces));
    expect(receipt).toMatchObject({ complete: false, estimated: true });
  });

  it('has the receipt before an error event, at which an SDK stops reading', async () => {
    const text = `${EVENT}data: {"error":{"message":"no"}}\n\n${DONE}`;
    const gate = await openGate(ON, (_, res) => res.writeHead(200, { 'content-type': 'text/event-stream' }).end(text));
    const client = await open(gate.url);
    const reader = (await client.call(CHAT, POST)).body.getReader();
    for (let read = ''; !read.includes('"error"'); ) read += Buffer.from((await reader.read()).value);
    expect(client.saved()).toHaveLength(1);
  });

  it('sends nothing to a gate that signs no receipts', async () => {
    const gate = await openGate();
    const { error, bytes } = await readAll((await open(gate.url)).call(CHAT, POST));
    expect([error?.message ?? String(bytes), gate.upstream.requests]).toEqual([
      expect.stringContaining('receipts: true'),
      [],
    ]);
  });

  it("saves with each receipt its own replica's evidence, with its GPUs", async () => {
    const gates = await Promise.all([1, 2].map(() => openGate({ ...ON, attestation: { gpus: 1 } })));
    let chosen;
    const balancer = await openBalancer(() => chosen.port);
    const client = await open(balancer.url, name === 'in Node' ? { attestEveryConnection: true } : {});
    for (chosen of [...gates, ...gates]) {
      await balancer.cut();
      expect((await readAll(client.call(CHAT, POST))).status).toBe(200);
    }
    const results = await Promise.all(client.saved().map((one) => verify(json(one), { allowSimulated: true })));
    expect(results.map(({ gpus }) => gpus.length)).toEqual([1, 1, 1, 1]);
    expect(new Set(results.map(({ data }) => data.receipt_key)).size).toBe(2);
  });
});

/** It proves its key as a gate does. `answer` gets what an honest gate would send, and gives what to send. */
async function openSigning(answer, serve) {
  const [identity, signer] = [ca.issue('server'), newReceiptSigner()];
  const server = createServer(identity, async (req, res) => {
    const { pathname, searchParams } = new URL(req.url, 'https://localhost');
    if (pathname !== CHAT) {
      const exporter = req.socket.exportKeyingMaterial(32, 'EXPORTER-Channel-Binding');
      const root = Buffer.from(leafHash(Buffer.from(searchParams.get('nonce'), 'hex'), exporter)).toString('hex');
      const data = { batch_root: root, tls: { public: identity.fingerprint }, ...signer.data };
      return res.end(json(documentOf(snp, data, { batch: { index: 0, size: 1, path: [] } })));
    }
    if (serve) return serve(req, res, signer);
    const [salt, request] = [req.headers[HEADER], Buffer.concat(await req.toArray())];
    const sign = (changes, by = signer, header = undefined) => by.sign(salt, request, EVENT + DONE, changes, header);
    const { header = 'tag', body } = await answer({
      sign,
      signer,
      line: async (...how) => `:tag ${await sign(...how)}\n`,
    });
    res.writeHead(200, { 'content-type': 'text/event-stream', ...(header && { [HEADER]: header }) });
    for (const byte of Buffer.from(body)) await new Promise((resolve) => res.write(Buffer.of(byte), resolve));
    res.end();
  });
  return `https://127.0.0.1:${await listen(server)}`;
}

const streamWith =
  (...how) =>
  async ({ line }) => ({ body: EVENT + (await line(...how)) + DONE });
const ZEROS = '00'.repeat(32);
const FAULTS = {
  'no header': () => ({ header: '', body: EVENT + DONE }),
  'no line': () => ({ body: EVENT + DONE }),
  'half a line': async ({ line }) => ({ body: EVENT + (await line()).slice(0, 99) }),
  'bytes after it': async ({ line }) => ({ body: EVENT + (await line()) + DONE + EVENT }),
  'a second line': async ({ line }) => ({ body: EVENT + (await line()).repeat(2) + DONE }),
  'a missing event': async ({ line }) => ({ body: (await line()) + DONE }),
  'a missing end': async ({ line }) => ({ body: EVENT + (await line()) }),
  'a header for another body': async ({ sign }) => ({ header: await sign(), body: DONE }),
  'an unproven key': streamWith({}, newReceiptSigner()),
  "another key's signature": (given) =>
    streamWith({}, newReceiptSigner(), { kid: given.signer.data.receipt_key })(given),
  'another request': streamWith({ request_hash: ZEROS }),
  'another salt': streamWith({ salt_hash: ZEROS }),
  'another path': streamWith({ path: '/v1/messages' }),
  'another method': streamWith({ method: 'PUT' }),
  'another status': streamWith({ status: 201 }),
  'another day': streamWith({ time: '2020-01-01T00:00:00Z' }),
  'a path for an id': streamWith({ id: '../receipt' }),
};

describe.each(['in Node', 'connect'])('%s, before a server that errs', (name) => {
  it('fails each reply before its final event, and saves nothing', async () => {
    let answer;
    const client = await CLIENTS[name](await openSigning((given) => answer(given)));
    for (const [fault, faulty] of Object.entries(FAULTS)) {
      answer = faulty;
      const { failed, bytes } = await readAll(client.call(CHAT, POST));
      expect([fault, failed, bytes.includes('[DONE]'), client.saved()]).toEqual([fault, true, false, []]);
    }
    answer = streamWith();
    const { error, bytes } = await readAll(client.call(CHAT, POST));
    expect([error, String(bytes), client.saved().length]).toEqual([undefined, EVENT + DONE, 1]);
  });
});

it('connect fails a reply without its receipt, though all of its declared length has come', async () => {
  const port = await connect(await openSigning(undefined, (_, res) => res.setHeader(HEADER, 'tag').end('{}')));
  expect((await readAll(port.call(CHAT, POST))).failed).toBe(true);
});

it('connect outlives a receipt that comes before the end of the request', async () => {
  const early = async ({ headers }, res, signer) =>
    res.setHeader(HEADER, await signer.sign(headers[HEADER], 'half', '')).end();
  const port = await connect(await openSigning(undefined, early));
  const upload = httpRequest(port.url + CHAT, { method: 'POST' }).on('error', () => {});
  upload.write('half');
  const [reply] = await once(upload, 'response');
  await new Promise((resolve) => upload.end('more', resolve));
  await reply.toArray();
  expect((await port.call('/.well-known/teegate-attestation?nonce=00')).status).toBe(200);
});

it('connect does not start with a folder that can hold no receipt', async () => {
  const file = join(scratch(), 'file');
  writeFileSync(file, 'kept');
  // Linux allows a path 4096 bytes, so this folder can be made, and a receipt in it cannot.
  const deep = `${scratch()}${`/${'a'.repeat(49)}`.repeat(90)}`.slice(0, 4070);
  for (const folder of ['', file, join(file, 'below'), deep]) {
    const flags = ['--offline', '--allow-any-software', '--receipts', folder];
    const { status, stderr } = await teegate(['connect', 'https://127.0.0.1:1', ...flags, '--', 'true']);
    expect([status, stderr]).toEqual([2, expect.stringContaining('--receipts: cannot write')]);
  }
  expect(readFileSync(file, 'utf8')).toBe('kept');
});

it('nothing is sent if the receipt would be too large to verify', async () => {
  const gate = await openGate(ON);
  const rim = (at, size) => Buffer.from(`<SoftwareIdentity name="${at}">`.padEnd(size));
  for (const certs of [Array.from({ length: 257 }, (_, at) => rim(at, 99)), [rim(1, 2e6), rim(2, 2e6)]]) {
    const client = await CLIENTS['in Node'](gate.url, { certs });
    await expect(client.call(CHAT, POST)).rejects.toThrow('only the collateral');
  }
  expect(gate.upstream.requests).toEqual([]);
});

it('a reply fails if its receipt cannot be kept', async () => {
  const { url } = await openGate(ON);
  const client = await CLIENTS['in Node'](url, { onReceipt: () => Promise.reject(new Error('the disk is full')) });
  await expect(client.call(CHAT, POST)).rejects.toThrow('the disk is full');
  const port = await connect(url);
  rmSync(port.folder, { recursive: true });
  const reply = await port.call(CHAT, POST);
  expect([reply.status, (await reply.json()).error.message]).toEqual([
    502,
    expect.stringContaining('no saved receipt'),
  ]);
});

it('a relay before a browser sees neither the ask nor the receipt, and a reply that it cuts gets none', async () => {
  const relay = await openRelay(await openGate({ ...ON, ...KEYED }, (_, res) => res.write('half')));
  const client = await CLIENTS['in a browser'](relay.url);
  relay.meddle = cutAfterFirstPiece;
  expect((await readAll(client.call(CHAT, { ...POST, headers: bearer() }))).failed).toBe(true);
  expect([client.saved(), relay.seen().includes(HEADER)]).toEqual([[], false]);
});

it('connect opens no WebSocket, which could have no receipt', async () => {
  const gate = await openGate(ON);
  const [error] = await once(new WebSocket(`${(await connect(gate.url)).url}/socket`), 'error');
  expect([error.message, gate.upstream.requests]).toEqual([expect.stringContaining('400'), []]);
});
