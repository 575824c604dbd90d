/** The browser build's logic, run in Node. test/e2e/chromium.test.js runs it in a browser. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { attestedFetch } from '../../src/client/browser.ts';
import { bearer, eventually, KEYED, openGate, send, spawnGate } from '../support/gate.js';
import { ca, openBalancer, openImpostor, relayTo, SHIM_CERTS, snp } from '../support/impostors.js';
import { cutAfterFirstPiece, openRelay } from '../support/sealed.js';
import { acceptAnyCertificate } from '../support/self-signed.js';

const PINNED = { measurements: [snp.measurement], allowSimulated: true };
const POST = { method: 'POST', body: 'secret prompt', headers: { authorization: 'Bearer key' } };
const STALE = {
  status: 422,
  headers: { 'content-type': 'application/problem+json' },
  text: '{"type":"https://iana.org/assignments/http-problem-types#ohttp-key"}',
};

/** Ends TLS before a real gate, relays its evidence and answers the rest itself. */
async function openMiddle(reply) {
  const relay = relayTo(await openGate());
  return openImpostor(ca.issue('middle'), (url) => (url.pathname.endsWith('attestation') ? relay(url) : reply));
}

beforeEach(acceptAnyCertificate);

it('verifies once, and then seals every request and reply, a refusal included', async () => {
  const [open, keyed] = await Promise.all([openGate(), openGate(KEYED)]);
  const origins = [];
  const attested = attestedFetch({ ...PINNED, onVerified: (_, origin) => origins.push(origin) });
  const replies = [
    ...(await Promise.all([attested(open.url, POST), attested(open.url)])),
    await attested(keyed.url, POST),
  ];
  expect(replies.map(({ status, headers }) => `${status} ${headers.get('teegate-body')}`)).toEqual([
    '200 encrypted',
    '200 encrypted',
    '401 encrypted',
  ]);
  expect((await replies[0].json()).body).toBe(POST.body);
  expect(origins).toEqual([open.url, keyed.url]);
  expect(attested.lastResult.verified).toBe(true);
});

it.each([
  [{ measurements: ['00'.repeat(48)] }, 'policy-violation'],
  [{ allowSimulated: false }, 'simulated'],
])('sends nothing when %o is not met', async (options, code) => {
  const middle = await openMiddle();
  await expect(attestedFetch({ ...PINNED, ...options })(middle.url, POST)).rejects.toMatchObject({ code });
  expect(middle.heard()).not.toMatch(/POST|authorization/i);
});

it('refuses a replayed document', async () => {
  const { text } = await send((await openGate()).port, '/.well-known/teegate-attestation?nonce=00');
  const replay = await openImpostor(ca.issue('replay'), () => ({ text }));
  await expect(attestedFetch(PINNED)(replay.url, POST)).rejects.toMatchObject({ code: 'binding-mismatch' });
});

it.each(['GET', 'POST'])('shows whoever ends TLS no key, path, header or reply of a %s', async (method) => {
  const gate = await openGate({ ...KEYED, verbose: true }, (_, res) =>
    res.writeHead(418, { 'x-secret-reply': 'secret value' }).end('secret answer'),
  );
  const relay = await openRelay(gate);
  const headers = { ...bearer(), 'x-secret-name': 'secret text', cookie: 'secret=cookie' };
  const body = method === 'POST' ? 'secret prompt' : undefined;
  const reply = await attestedFetch(PINNED)(`${relay.url}/secret-path?secret=query`, { method, headers, body });
  expect([reply.status, reply.headers.get('x-secret-reply'), await reply.text()]).toEqual([
    418,
    'secret value',
    'secret answer',
  ]);
  expect(gate.upstream.requests).toMatchObject([
    { method, url: '/secret-path?secret=query', headers: { 'x-secret-name': 'secret text' } },
  ]);
  for (const text of [relay.seen(), JSON.stringify(gate.logs)]) {
    expect(text).not.toMatch(/secret[ =-]|authorization/i);
    expect(text).not.toContain(headers.authorization.slice(7));
  }
});

it('fails a stream that a relay ends cleanly before its end', async () => {
  const relay = await openRelay(await openGate({}, (_, res) => res.write('half')), cutAfterFirstPiece);
  const reading = attestedFetch(PINNED)(relay.url, POST).then((reply) => reply.text());
  await expect(reading).rejects.toMatchObject({ code: 'binding-mismatch', message: expect.stringContaining('cut') });
});

it('fails a stream that the upstream breaks off', async () => {
  let upstream;
  const gate = await openGate({}, (_, res) => {
    upstream = res;
    res.write('half');
  });
  const reply = await attestedFetch(PINNED)(gate.url, POST);
  upstream.destroy();
  await expect(reply.text()).rejects.toThrow('cut short');
});

it('does not take the reply to one request for the reply to another', async () => {
  let first;
  const relay = await openRelay(await openGate(), async ({ res, ask }) => {
    const { headers, stream } = await ask();
    first ??= Buffer.concat(await stream.toArray());
    res.writeHead(200, headers).end(first);
  });
  const attested = attestedFetch(PINNED);
  expect((await (await attested(relay.url, POST)).json()).body).toBe(POST.body);
  await expect(attested(relay.url, POST)).rejects.toMatchObject({ code: 'binding-mismatch' });
});

const CLAIMS_SEAL = { 'content-type': 'message/ohttp-chunked-res', 'teegate-body': 'encrypted' };

it.each([
  [{ text: 'forged' }, 'binding-mismatch', 'answered 200 without a seal'],
  [{ status: 401, text: 'forged' }, 'binding-mismatch', 'must be upgraded'],
  [{ status: 204, headers: CLAIMS_SEAL }, 'binding-mismatch', 'answered 204 without a seal'],
  [{ headers: { 'ehbp-response-nonce': '00'.repeat(32) } }, 'binding-mismatch', 'without a seal'],
  [{ headers: CLAIMS_SEAL }, 'binding-mismatch', 'cut short or changed'],
  [{ headers: CLAIMS_SEAL, text: '\0'.repeat(49) }, 'binding-mismatch', 'cut short or changed'],
  [{ status: 429 }, 'collateral-unavailable', 'busy or failing'],
  [{ status: 502 }, 'collateral-unavailable', 'busy or failing'],
])('rejects the unsealed reply %j, and tries nothing weaker', async (reply, code, message) => {
  const middle = await openMiddle(reply);
  const asking = attestedFetch({ ...PINNED, fallback: true })(middle.url, POST);
  await expect(asking).rejects.toMatchObject({ code, message: expect.stringContaining(message) });
  expect(middle.paths).toEqual(['/.well-known/teegate-attestation', '/.well-known/teegate-sealed']);
});

it.each([
  ['POST', 200],
  ['POST', 204],
  ['GET', 304],
  ['HEAD', 200],
])('seals the empty reply to a %s with status %i', async (method, status) => {
  const gate = await openGate({}, (_, res) => res.writeHead(status).end());
  const reply = await attestedFetch(PINNED)(gate.url, { method });
  expect([reply.status, reply.headers.get('teegate-body'), await reply.text()]).toEqual([status, 'encrypted', '']);
});

it('follows no redirect', async () => {
  const gate = await openGate({}, (_, res) => res.writeHead(307, { location: '/elsewhere' }).end());
  await expect(attestedFetch(PINNED)(gate.url, POST)).rejects.toThrow('a redirect (307)');
  expect(gate.upstream.requests).toHaveLength(1);
});

it('carries megabytes in both directions, and a form', async () => {
  const gate = await openGate({}, (req, res) => req.pipe(res.setHeader('content-type', req.headers['content-type'])));
  const [body, bytes] = [new FormData(), randomBytes(3 * 2 ** 20)];
  body.set('file', new Blob([bytes]));
  const form = await (await attestedFetch(PINNED)(gate.url, { method: 'PUT', body })).formData();
  expect(bytes.equals(Buffer.from(await form.get('file').arrayBuffer()))).toBe(true);
});

it('runs a request once although a relay claims that the key is stale after it has run', async () => {
  const relay = await openRelay(await openGate(), async ({ res, ask, pass }) => {
    const reply = await ask();
    if (relay.posts.length > 1) return pass(reply);
    await reply.stream.toArray();
    res.writeHead(STALE.status, STALE.headers).end(STALE.text);
  });
  await expect(attestedFetch(PINNED)(relay.url, POST)).rejects.toThrow('may have run once');
  expect([relay.posts.length, relay.gate.upstream.requests.length]).toEqual([2, 1]);
});

it("dates a request by the gate's clock, and attests again once either clock has been set", async () => {
  const gate = await spawnGate();
  const attested = attestedFetch({ ...PINNED, maxAge: '1h' });
  onTestFinished(() => vi.useRealTimers());
  const statuses = [];
  for (const minutes of [10, 10, 0]) {
    vi.setSystemTime(Date.now() + minutes * 60_000);
    statuses.push(
      await attested(gate.url, POST).then(
        ({ status }) => status,
        ({ code }) => code,
      ),
    );
  }
  expect([statuses, gate.upstream.requests.length]).toEqual([[200, 'binding-mismatch', 200], 2]);
});

it('attests again when the gate has a new key, but not for ever', async () => {
  const [before, after] = await Promise.all([openGate(), openGate()]);
  let { port } = before;
  const balancer = await openBalancer(() => port);
  const attested = attestedFetch(PINNED);
  await (await attested(balancer.url, POST)).text();
  port = after.port;
  await balancer.cut();
  expect((await (await attested(balancer.url, POST)).json()).body).toBe(POST.body);
  expect(after.upstream.requests).toHaveLength(1);

  const stubborn = await openMiddle(STALE);
  await expect(attested(stubborn.url, POST)).rejects.toThrow('does not hold the key');
});

it('lets a relay that lies about keys have a request run by no more than three replicas, each once', async () => {
  const gates = await Promise.all([1, 2, 3, 4, 5].map(() => openGate()));
  const relay = await openRelay(gates[0], async ({ res, ask }) => {
    for (relay.gate of gates) await (await ask()).stream.toArray();
    relay.gate = gates[(relay.posts.length >> 1) % gates.length];
    res.writeHead(STALE.status, STALE.headers).end(STALE.text);
  });
  await expect(attestedFetch(PINNED)(relay.url, POST)).rejects.toThrow('in 64 tries');
  expect(gates.map(({ upstream }) => upstream.requests.length)).toEqual([1, 1, 1, 0, 0]);
  expect([relay.posts.length, new Set(relay.posts.map((bytes) => bytes.toString('hex'))).size]).toEqual([64, 3]);
});

it.each([
  ['before it arrives', 3, false, 'secret prompt', 1],
  ['again and again', 4, false, 'fetch failed', 0],
  ['after it has run', 1, true, 'may have run once', 1],
])('resends the same bytes if the connection breaks %s', async (_, breaks, runs, outcome, times) => {
  const relay = await openRelay(await openGate(), async ({ res, ask, pass }) => {
    if (relay.posts.length > breaks) return pass(await ask());
    if (runs) await (await ask()).stream.toArray();
    res.destroy();
  });
  expect(await attestedFetch(PINNED)(relay.url, POST).then((reply) => reply.text(), String)).toContain(outcome);
  expect([relay.gate.upstream.requests.length, relay.posts.at(-1)]).toEqual([times, relay.posts[0]]);
});

it('seals nothing to a key that a refusal names until that key has been verified', async () => {
  const [pinned, other] = await Promise.all([openGate(), openGate({}, undefined, 'tdx')]);
  const relay = await openRelay(pinned);
  const attested = attestedFetch(PINNED);
  await (await attested(relay.url, POST)).text();
  relay.gate = other;
  await expect(attested(relay.url, POST)).rejects.toMatchObject({ code: 'policy-violation' });
  expect(other.upstream.requests).toEqual([]);
});

it.each([
  [1, 12],
  [2, 24],
  [5, 48],
])('gives up with the first refusal if none of %i replicas passes, after asking %i times', async (size, asks) => {
  const gates = await Promise.all(Array.from({ length: size }, () => openGate()));
  let turn = 0;
  const relay = Object.defineProperty(await openRelay(), 'gate', { get: () => gates[turn++ % size] });
  const asking = attestedFetch({ ...PINNED, measurements: ['00'.repeat(48)] })(relay.url, POST);
  await expect(asking).rejects.toMatchObject({ code: 'policy-violation' });
  expect([turn, relay.posts]).toEqual([asks, []]);
});

it('aborts a stream, and attests again after maxAge', async () => {
  const closed = [];
  const gate = await openGate({}, (_, res) => closed.push(once(res, 'close')) && res.write('token'));
  let proofs = 0;
  const attested = attestedFetch({ ...PINNED, maxAge: '50ms', onVerified: () => proofs++ });
  await eventually(async () => {
    const control = new AbortController();
    await attested(gate.url, { ...POST, signal: control.signal });
    control.abort();
    await closed.at(-1);
    return proofs;
  }).toBeGreaterThan(1);
});

describe("with fallback, before a server that shows only Tinfoil's document", () => {
  /** A gate in Tinfoil's own format stands in for one of its servers. */
  async function openTinfoil(reply) {
    const gate = await openGate({ attestation: { 'tinfoil-format': 'v2' } });
    const server = await openRelay(
      gate,
      reply && (({ res }) => res.writeHead(reply.status, reply.headers).end(reply.text)),
    );
    server.hidden = '/.well-known/teegate-attestation';
    return attestedFetch({ ...PINNED, certs: SHIM_CERTS, fallback: true }).bind(null, server.url);
  }
  const NONCE = { 'ehbp-response-nonce': '00'.repeat(32) };

  it('encrypts bodies with EHBP, and says which replies are protected', async () => {
    const ask = await openTinfoil();
    const replies = [await ask(POST), await ask()];
    expect(replies.map(({ headers }) => headers.get('teegate-body'))).toEqual(['encrypted', 'unauthenticated']);
    expect((await replies[0].json()).body).toBe(POST.body);
  });

  it.each([
    { status: 200, headers: NONCE },
    { status: 204, headers: NONCE },
    { status: 500, text: 'forged', headers: { 'teegate-body': 'encrypted' } },
  ])("does not label %j as the server's", async (reply) => {
    expect((await (await openTinfoil(reply))(POST)).headers.get('teegate-body')).toBe('unauthenticated');
  });

  it.each([
    [{ status: 200, text: 'forged' }, 'is not encrypted'],
    [{ status: 200, headers: NONCE, text: `\0\0\0\x14${'\0'.repeat(20)}` }, 'Decryption failed'],
    [{ ...STALE, text: '{"type":"urn:ietf:params:ehbp:error:key-config"}' }, 'does not hold the key'],
  ])('fails on %j', async (reply, message) => {
    await expect((await openTinfoil(reply))(POST).then((answer) => answer.text())).rejects.toThrow(message);
  });
});

it('refuses what a browser cannot check', async () => {
  const endorsements = { repository: 'owner/name', workflow: 'release.yml' };
  expect(() => attestedFetch({ policy: { endorsements } })).toThrow('cannot be checked in a browser');
  expect(() => attestedFetch({ ...PINNED, attestEveryConnection: true })).toThrow('unknown option');
  await expect(attestedFetch(PINNED)('http://127.0.0.1:1', POST)).rejects.toThrow('only an https: URL');
});
