import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import OpenAI, { toFile } from 'openai';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { attestedFetch } from '../../src/client/index.ts';
import { bearer, echo, eventually, KEYED, newKey, openGate, startUpstream } from '../support/gate.js';
import {
  ca,
  openBalancer,
  openGateWithKey,
  openImpostor,
  openSevShim,
  PINNED,
  relayTo,
  SHIM_CERTS,
} from '../support/impostors.js';
import { listen } from '../support/servers.js';

const SECRET = { method: 'POST', headers: { authorization: 'Bearer secret-key' }, body: 'secret prompt' };

/** `proofs` holds the result of each attestation. */
function client(options) {
  const proofs = [];
  const fetch = attestedFetch({ ...PINNED, onVerified: (result) => void proofs.push(result), ...options });
  onTestFinished(() => void fetch.close());
  return { fetch, proofs, read: async (...args) => (await fetch(...args)).text() };
}

function expectNothingLeaked({ heard }) {
  expect(heard()).toContain('GET /.well-known/teegate-attestation');
  expect(heard()).not.toMatch(/secret|authorization|POST/i);
}

/** Ends the balancer's connections, and gives the client a turn to notice. */
const reconnect = (balancer) => balancer.cut().then(() => sleep(20));

describe('nothing is sent', () => {
  it.each([
    ['a wrong measurement', { measurements: ['00'.repeat(48)] }, 'policy-violation'],
    ['a simulated gate without the opt-in', { allowSimulated: undefined }, 'simulated'],
    ['a self-signed gate when the Web PKI is required', { requireWebPki: true }, 'untrusted-root'],
    ['a gate that onVerified refuses', { onVerified: () => Promise.reject(new Error('no')) }, undefined],
  ])('to %s', async (_, options, code) => {
    const gate = await openGate({ verbose: true });
    const { fetch } = client(options);
    const error = await fetch(`${gate.url}/v1/chat`, SECRET).catch((thrown) => thrown);
    expect([error instanceof Error, error.code]).toEqual([true, code]);
    await gate.close();
    expect(gate.logs.filter(({ method }) => method === 'POST')).toEqual([]);
    expect(gate.upstream.requests).toEqual([]);
    expect(fetch.lastResult).toBeUndefined();
  });

  it.each(['its own key', "the gate's key"])(
    'to a man in the middle who relays real evidence under %s',
    async (key) => {
      const gate = await openGateWithKey();
      const relay = await openImpostor(key === 'its own key' ? ca.issue('relay') : gate.identity, relayTo(gate));
      const { fetch } = client();
      const outcomes = await Promise.allSettled([1, 2, 3].map(() => fetch(relay.url, SECRET)));
      expect(outcomes.map(({ reason }) => reason.code)).toEqual(Array(3).fill('binding-mismatch'));
      expectNothingLeaked(relay);
    },
  );

  it.each([
    ['another key', false, {}],
    ["the gate's key, which came from a file", true, {}],
    ["the gate's key, when every connection is attested", true, { attestEveryConnection: true }],
  ])('to a server swapped in between two requests, with %s', async (_, stolen, options) => {
    const gate = await openGateWithKey();
    const relay = await openImpostor(stolen ? gate.identity : ca.issue('relay'), relayTo(gate));
    let { port } = gate;
    const balancer = await openBalancer(() => port);
    const { read } = client(options);
    expect(await read(balancer.url, SECRET)).toContain('secret prompt');
    port = relay.port;
    await reconnect(balancer);
    await expect(read(balancer.url, SECRET)).rejects.toMatchObject({ code: 'binding-mismatch' });
    expectNothingLeaked(relay);
    port = gate.port;
    expect(await read(balancer.url, SECRET)).toContain('secret prompt');
  });

  it('to an origin that was a gate and now offers only a fallback', async () => {
    const [gate, shim] = await Promise.all([openGate(), openSevShim()]);
    let { port } = gate;
    const balancer = await openBalancer(() => port);
    const { read } = client({ certs: SHIM_CERTS });
    await read(balancer.url);
    port = shim.port;
    await reconnect(balancer);
    await expect(read(balancer.url, SECRET)).rejects.toMatchObject({ code: 'unsupported' });
    expectNothingLeaked(shim);
  });

  it('over plain HTTP, or after a redirect to an unverified origin', async () => {
    const [plain, stranger] = await Promise.all([startUpstream(), openImpostor(ca.issue('stranger'), () => undefined)]);
    const gate = await openGate({}, (req, res) => {
      if (req.url === '/here') return echo(req, res);
      res.writeHead(307, { location: decodeURIComponent(req.url.slice(2)) }).end();
    });
    const { fetch } = client();
    const redirect = (to) => fetch(`${gate.url}/?${encodeURIComponent(to)}`, SECRET);
    await expect(fetch(`http://127.0.0.1:${plain.port}`, SECRET)).rejects.toThrow('only an https: URL');
    await expect(redirect(`http://127.0.0.1:${plain.port}`)).rejects.toThrow('only an https: URL');
    await expect(redirect(stranger.url)).rejects.toMatchObject({ code: 'unsupported' });
    expect(plain.requests).toEqual([]);
    expectNothingLeaked(stranger);
    const followed = await redirect('/here');
    expect([followed.redirected, followed.url, (await followed.json()).body]).toEqual([
      true,
      `${gate.url}/here`,
      SECRET.body,
    ]);
  });
});

describe('options', () => {
  it.each([
    [undefined, 'say which software'],
    [{ policy: { platforms: ['snp'] }, measurements: undefined }, 'say which software'],
    [{ measurements: [] }, 'the list is empty'],
    [{ ...PINNED, requireWebPKI: true }, 'did you mean requireWebPki'],
    [{ ...PINNED, maxAge: 'soon' }, 'expected a duration'],
    [{ ...PINNED, tls: { CA: 'pem' } }, 'unknown option "tls.CA"; did you mean tls.ca'],
    [{ ...PINNED, tls: { ca: '' } }, 'tls.ca is empty'],
    [{ ...PINNED, trust: { dnsec: {} } }, 'did you mean trust.dnssec'],
    [{ ...PINNED, trust: { sigstore: { trustedRoot: 'root.json' } } }, 'did you mean trust.sigstore.trustedRootFile'],
    [{ ...PINNED, trust: { dnssec: { anchor: [] } } }, 'did you mean trust.dnssec.anchors'],
    [{ ...PINNED, timeoutMs: '30s' }, 'timeoutMs: expected'],
    [{ ...PINNED, timeoutMs: Infinity }, 'timeoutMs: expected'],
    [{ ...PINNED, trust: true }, 'trust: expected an object'],
    [{ ...PINNED, onVerified: 'x' }, 'onVerified: expected a function'],
    [{ ...PINNED, fallback: 'false' }, 'fallback: expected true or false'],
  ])('%o throws at once', (options, message) => {
    expect(() => attestedFetch(options)).toThrow(message);
  });

  it('allowAnySoftware does without a measurement', async () => {
    const { fetch } = client({ measurements: undefined, allowAnySoftware: true });
    expect((await fetch((await openGate()).url)).status).toBe(200);
    expect(fetch.lastResult.checks).not.toContainEqual(expect.objectContaining({ name: 'measurement' }));
  });
});

describe('proofs', () => {
  it('come over the connection that is then used', async () => {
    const gate = await openGate();
    const pick = vi.fn(() => gate.port);
    await client().read((await openBalancer(pick)).url, SECRET);
    expect(pick).toHaveBeenCalledTimes(1);
  });

  it('are made once for each replica, however many connections open', async () => {
    const gates = await Promise.all([openGate(), openGate()]);
    let turn = 0;
    const balancer = await openBalancer(() => gates[turn++ % 2].port);
    const { fetch, read, proofs } = client();
    await Promise.all(Array.from({ length: 12 }, () => read(balancer.url)));
    await reconnect(balancer);
    await read(balancer.url);
    expect(gates.every(({ upstream }) => upstream.requests.length >= 6)).toBe(true);
    expect(new Set(proofs.map(({ data }) => data.tls.spki)).size).toBe(2);
    expect(proofs).toHaveLength(2);
    expect(fetch.lastResult).toBe(proofs[1]);
  });

  it('are made again after maxAge, without cutting an open stream', async () => {
    let slow;
    const gate = await openGate({}, (req, res) => {
      if (req.url !== '/slow') return res.end();
      slow = res;
      res.write('a');
    });
    const { fetch, read, proofs } = client({ maxAge: '200ms' });
    const stream = await fetch(`${gate.url}/slow`);
    await eventually(() => read(gate.url).then(() => proofs.length)).toBeGreaterThan(2);
    slow.end('b');
    expect(await stream.text()).toBe('ab');
  });

  it('follow a renewal', async () => {
    const gate = await openGate({ tls: { 'self-signed-lifetime': '3s' } });
    const { read, proofs } = client();
    // undici closes the connection after a HEAD.
    await eventually(() => read(gate.url, { method: 'HEAD' }).then(() => proofs.length)).toBe(2);
    expect(proofs[0].data.tls.public).not.toBe(proofs[1].data.tls.public);
  });

  it.each([{ status: 401 }, { status: 404, headers: { connection: 'close' } }])(
    "may be sev-shim's (%o)",
    async (otherwise) => {
      const shim = await openSevShim({ otherwise });
      const { fetch, read } = client({ certs: SHIM_CERTS, fallback: true });
      expect(await read(`${shim.url}/v1/models`)).toBe('models');
      expect(fetch.lastResult.checks.at(-1)).toMatchObject({ name: 'channel-binding', status: 'skipped' });
      const strict = client({ certs: SHIM_CERTS, attestEveryConnection: true, fallback: true });
      await expect(strict.read(shim.url)).rejects.toMatchObject({ code: 'unsupported' });
    },
  );
});

describe('as a standard fetch', () => {
  it("streams, uploads and aborts for OpenAI's client", async () => {
    let generation;
    const gate = await openGate(KEYED, (req, res) => {
      res.setHeader('content-type', req.url === '/v1/files' ? 'application/json' : 'text/event-stream');
      if (req.url === '/v1/files') return echo(req, res);
      generation = once(res, 'close');
      res.write(`data: ${JSON.stringify({ choices: [{ delta: { content: 'Hello' } }] })}\n\n`);
    });
    const openai = new OpenAI({ baseURL: `${gate.url}/v1`, apiKey: newKey(), fetch: client().fetch, maxRetries: 0 });
    const file = await openai.files.create({ file: await toFile(Buffer.from('contents'), 'a.txt'), purpose: 'batch' });
    expect(file.body).toMatch(/filename="a.txt".*contents/s);
    const stream = await openai.chat.completions.create({ model: 'm', messages: [], stream: true });
    const { value } = await stream[Symbol.asyncIterator]().next();
    expect(value.choices[0].delta.content).toBe('Hello');
    stream.controller.abort();
    await generation;
  });

  it('takes a Request and a streamed body, and gives a Response', async () => {
    const gate = await openGate(KEYED);
    const { fetch } = client();
    const response = await fetch(new Request(gate.url, { method: 'PUT', body: 'one', headers: bearer() }));
    expect(response).toBeInstanceOf(Response);
    expect(await response.clone().json()).toMatchObject({ method: 'PUT', body: 'one' });
    const copy = new Response(response.body, response);
    expect([response.ok, copy.headers.has('x-request-id'), (await copy.json()).body]).toEqual([true, true, 'one']);
    expect(response.bodyUsed).toBe(true);
    const streamed = (headers) => ({ method: 'POST', body: new Blob(['two']).stream(), duplex: 'half', headers });
    expect((await (await fetch(new URL(gate.url), streamed(bearer()))).json()).body).toBe('two');
    expect((await fetch(gate.url, streamed())).status).toBe(401);
  });

  it("gives a Response that the runtime's own code can read", async () => {
    const gate = await openGate();
    const response = await client().fetch(gate.url, SECRET);
    expect([Object.getPrototypeOf(response), response.clone().url]).toEqual([Response.prototype, `${gate.url}/`]);
    expect(await Response.prototype.json.call(response)).toMatchObject({ body: SECRET.body });
  });

  it("keeps a Request's length, and sends its body again after a 307", async () => {
    const gate = await openGate({}, (req, res) =>
      req.url === '/' ? res.writeHead(307, { location: '/next' }).end() : echo(req, res),
    );
    const seen = await (await client().fetch(new Request(gate.url, SECRET))).json();
    expect(seen).toMatchObject({ url: '/next', body: SECRET.body, headers: { 'content-length': '13' } });
  });

  it('streams a Request that was made from a stream', async () => {
    const gate = await openGate({}, (req, res) => req.once('data', (piece) => res.end(piece)));
    const body = new ReadableStream({ start: (controller) => controller.enqueue(Buffer.from('never ends')) });
    expect(await client().read(new Request(gate.url, { method: 'POST', body, duplex: 'half' }))).toBe('never ends');
  });

  it('does not count a slow onVerified against timeoutMs', async () => {
    const { read } = client({ timeoutMs: 2000, onVerified: () => sleep(2200) });
    const { url } = await openGate();
    expect(await Promise.all([read(url, SECRET), read(url, SECRET)])).toEqual(
      Array(2).fill(expect.stringContaining('secret')),
    );
  });

  it('gives a code when a server is silent, before or after the handshake', async () => {
    const mute = await openImpostor(ca.issue('mute'), () => new Promise(() => {}));
    for (const port of [mute.port, await listen(createServer((socket) => socket.resume()))]) {
      const request = client({ timeoutMs: 200 }).fetch(`https://127.0.0.1:${port}`, SECRET);
      await expect(request).rejects.toMatchObject({ name: 'VerificationError', code: 'collateral-unavailable' });
    }
  });

  it('aborts while it is still attesting', async () => {
    const control = new AbortController();
    const mute = await openImpostor(ca.issue('mute'), () => new Promise(() => control.abort()));
    const request = client().fetch(mute.url, { ...SECRET, signal: control.signal });
    await expect(request).rejects.toMatchObject({ name: 'AbortError' });
  });

  it('does not depend on the global fetch', async () => {
    const replaced = vi.spyOn(globalThis, 'fetch');
    onTestFinished(() => replaced.mockRestore());
    await client().read((await openGate()).url);
    expect(replaced).not.toHaveBeenCalled();
  });
});
