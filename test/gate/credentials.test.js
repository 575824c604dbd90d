import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from 'jose';
import { describe, expect, it, onTestFinished } from 'vitest';
import { parseKeySet } from '../../src/access/jwks.ts';
import { parseKey } from '../../src/access/keys.ts';
import { parseSigner, serializeSigner } from '../../src/access/signer.ts';
import { run, scratch, teegate } from '../support/cli.js';
import { bearer, eventually, http2Session, KEYED, newKey, openGate, send, signer } from '../support/gate.js';
import { ROOT } from '../support/needs.js';
import { freePort, listen } from '../support/servers.js';

const status = async (port, key, path = '/') => (await send(port, path, { headers: bearer(key) })).status;

/** Answers with the status that the key spells, such as `key-402`. */
async function keyServer(delayMs = 0) {
  const asked = [];
  const server = createServer(async (req, res) => {
    const question = await json(req);
    asked.push(question);
    await sleep(delayMs);
    if (question.api_key !== 'hang')
      res
        .writeHead(Number(question.api_key.split('-')[1]) || 401, { 'retry-after': '7', location: '/' })
        .end('internal');
  });
  return { asked, url: `http://127.0.0.1:${await listen(server)}/check` };
}

describe('a key server', () => {
  it('allows with 200, passes four refusals through, and anything else fails closed', async () => {
    const { url, asked } = await keyServer();
    const { port, upstream } = await openGate({ 'key-server': { url, timeout: '1s' } });
    const answers = { 200: 200, 401: 401, 402: 402, 403: 403, 429: 429, 204: 503, 302: 503, 404: 503, 500: 503 };
    for (const [given, expected] of Object.entries(answers))
      expect(await status(port, `key-${given}`, '/a?q=1')).toBe(expected);
    expect(asked[0]).toEqual({ api_key: 'key-200', path: '/a' });
    expect((await send(port, '/', { headers: bearer('key-429') })).headers['retry-after']).toBe('7');
    expect([await status(port, 'hang'), upstream.requests.length]).toEqual([503, 1]);
  });

  it('that is down gives 503', async () => {
    const { port } = await openGate({ 'key-server': { url: `http://127.0.0.1:${await freePort()}` } });
    expect(await status(port, 'key-200')).toBe(503);
  });

  it('is asked once for concurrent and repeated requests, for each path, until the answer is old', async () => {
    const { url, asked } = await keyServer(200);
    const { port } = await openGate({ 'key-server': { url, 'cache-ttl': '3s' } });
    expect(await Promise.all(Array.from({ length: 10 }, () => status(port, 'key-200')))).toEqual(Array(10).fill(200));
    await status(port, 'key-200');
    await status(port, 'key-200', '/other');
    expect(asked.map(({ path }) => path)).toEqual(['/', '/other']);
    await eventually(async () => (await status(port, 'key-200')) && asked.length).toBe(3);
  });

  it('is spared guesses, and is still asked about a key that it has accepted', async () => {
    const { url, asked } = await keyServer();
    const { port } = await openGate({ 'key-server': { url, 'cache-ttl': 0 }, limits: { 'failed-credentials': 2 } });
    const statuses = [];
    for (const key of ['key-200', 'a', 'b', 'c', 'key-200']) statuses.push(await status(port, key));
    expect([statuses, asked.length]).toEqual([[200, 401, 401, 429, 200], 4]);
  });

  it('is asked only so often about one wrong key, whose repeats keep no new key out', async () => {
    const { url, asked } = await keyServer();
    const { port } = await openGate({ 'key-server': { url }, limits: { 'failed-credentials': 3 } });
    const session = http2Session(port);
    const repeat = async (n) => (await send(port, `/${n}`, { session, headers: bearer('wrong') })).status;
    for (let n = 0; n < 30; n++) expect(await repeat(n)).toBe(401);
    expect([asked.length < 8, await status(port, 'key-200')]).toEqual([true, 200]);
  });

  it('is asked again about a key that it has refused, which then works', async () => {
    let known = false;
    const url = `http://127.0.0.1:${await listen(createServer((_, res) => res.writeHead(known ? 200 : 401).end()))}`;
    const { port } = await openGate({ 'key-server': { url, 'cache-ttl': 0 } });
    expect([await status(port, 'new'), await status(port, 'new')]).toEqual([401, 401]);
    known = true;
    expect(await status(port, 'new')).toBe(200);
  });

  it('counts every one of the guesses that were sent together', async () => {
    const { url, asked } = await keyServer(1000);
    const { port } = await openGate({ 'key-server': { url }, limits: { 'failed-credentials': 10 } });
    const session = http2Session(port);
    await Promise.all(Array.from({ length: 60 }, (_, n) => send(port, '/', { session, headers: bearer(`guess${n}`) })));
    const { headers } = await send(port, '/', { headers: bearer('another') });
    // Six seconds for each guess over the ten allowed.
    expect(Number(headers['retry-after'])).toBeGreaterThan((asked.length - 20) * 6);
  });

  it.each([
    ['strangers', () => 'hang'],
    ['one customer', () => 'other-200'],
  ])('is still asked about an accepted key while %s crowd it', async (_, crowd) => {
    const server = createServer(async (req, res) => (await json(req)).path === '/' && res.end());
    const url = `http://127.0.0.1:${await listen(server)}`;
    const { port } = await openGate({
      'key-server': { url, 'cache-ttl': 0, timeout: '50s' },
      limits: { 'http2-streams': 1000 },
    });
    expect([await status(port, 'key-200'), await status(port, 'other-200')]).toEqual([200, 200]);
    const session = http2Session(port);
    await send(port, '/', { session });
    const flood = Array.from({ length: 520 }, (_, n) => send(port, `/${n}`, { session, headers: bearer(crowd()) }));
    expect([(await Promise.any(flood)).status, await status(port, 'key-200')]).toEqual([503, 200]);
  });

  it('and a signer from the examples work with a gate', async () => {
    const cwd = scratch();
    const account = (key, fields) => [createHash('sha256').update(key).digest('hex'), fields];
    const accounts = [account('paid', { paid: true, paths: ['/'] }), account('unpaid', { paid: false })];
    writeFileSync(join(cwd, 'accounts.json'), JSON.stringify(Object.fromEntries(accounts)));
    writeFileSync(join(cwd, 'signer.json'), serializeSigner(signer));
    const child = spawn(process.execPath, [join(ROOT, 'examples/keys/key-server.js'), 'accounts.json', '0'], { cwd });
    onTestFinished(() => child.kill());
    const { port } = await openGate({ ...KEYED, 'key-server': { url: String((await once(child.stdout, 'data'))[0]) } });
    const issued = (await run(process.execPath, [join(ROOT, 'examples/keys/signer.js')], { cwd })).stdout.trim();
    const asks = [[issued], ['paid'], ['paid', '/x'], ['unpaid'], ['other']];
    expect(await Promise.all(asks.map((ask) => status(port, ...ask)))).toEqual([200, 200, 403, 402, 401]);
  });
});

async function issuer(alg = 'ES256', kid = crypto.randomUUID()) {
  const { publicKey, privateKey } = await generateKeyPair(alg);
  const claims = { iss: 'https://login.test', aud: 'api', sub: 'user', exp: Math.floor(Date.now() / 1000) + 600 };
  const sign = (changes) =>
    new SignJWT({ ...claims, ...changes }).setProtectedHeader({ alg, ...(kid && { kid }) }).sign(privateKey);
  return { jwk: { ...(await exportJWK(publicKey)), ...(kid && { kid }) }, sign, claims };
}

async function jwtGate(issuers, jwt = {}, settings = {}) {
  const published = { issuers, fetches: 0, down: false };
  const server = createServer((_, res) => {
    published.fetches++;
    res.writeHead(published.down ? 500 : 200).end(JSON.stringify({ keys: published.issuers.map(({ jwk }) => jwk) }));
  });
  const source = {
    ...(!jwt['jwks-file'] && { 'jwks-url': `http://127.0.0.1:${await listen(server)}` }),
    issuer: 'https://login.test',
    audience: 'api',
  };
  return { ...(await openGate({ jwt: { ...source, ...jwt }, ...settings })), published };
}

describe('a JWT', () => {
  it('needs a listed algorithm, the issuer, the audience and an expiry', async () => {
    const [good, unlisted] = [await issuer(), await issuer('ES384')];
    const { port } = await jwtGate([good, unlisted]);
    expect(await status(port, await good.sign())).toBe(200);
    const changes = [
      { iss: 'x' },
      { iss: undefined },
      { aud: 'x' },
      { aud: undefined },
      { exp: undefined },
      { exp: 1 },
      { nbf: 4e9 },
    ];
    changes.push({ paths: '/a' }, { rate_limit: 0 }, { rate_limit: '5' }, { rate_burst: -1 });
    const bad = await Promise.all([
      ...changes.map(good.sign),
      unlisted.sign(),
      (await issuer('ES256', good.jwk.kid)).sign(),
      new UnsecuredJWT(good.claims).encode(),
      new SignJWT(good.claims).setProtectedHeader({ alg: 'HS256', kid: good.jwk.kid }).sign(Buffer.from(good.jwk.x)),
    ]);
    for (const token of bad) expect(await status(port, token)).toBe(401);
  });

  it('may come from a clock up to a minute ahead, but does not outlive its expiry', async () => {
    const one = await issuer();
    const { port } = await jwtGate([one]);
    const now = Math.floor(Date.now() / 1000);
    const statuses = [];
    for (const claims of [{ iat: now + 5, nbf: now + 5 }, { nbf: now + 60 }, { nbf: now + 120 }, { exp: now }])
      statuses.push(await status(port, await one.sign(claims)));
    expect(statuses).toEqual([200, 200, 401, 401]);
  });

  it('names its audience in jwt.audience-claim and nowhere else', async () => {
    const one = await issuer();
    const { port } = await jwtGate([one], { 'audience-claim': 'client_id' });
    const statuses = [];
    for (const id of ['api', ['other', 'api'], 'other', 'api2', [['api']], '', undefined])
      statuses.push(await status(port, await one.sign({ aud: id === 'api' ? undefined : 'api', client_id: id })));
    expect(statuses).toEqual([200, 200, 401, 401, 401, 401, 401]);
  });

  it('can narrow its paths but not widen them, and set its rate', async () => {
    const one = await issuer();
    const { port } = await jwtGate([one], {}, { paths: ['/a', '/b'], 'rate-limit': 100 });
    const token = await one.sign({ paths: ['/a', '/admin'], rate_limit: 0.01, rate_burst: 2 });
    const statuses = [];
    for (const path of ['/b', '/admin', '/a', '/a', '/a']) statuses.push(await status(port, token, path));
    expect(statuses).toEqual([403, 403, 200, 200, 429]);
  });

  it('is limited and revoked by its subject, however its signature is spelt', async () => {
    const one = await issuer('EdDSA');
    const { port, reload } = await jwtGate([one], {}, { 'rate-limit': 0.01 });
    const token = await one.sign();
    const respelt = token.slice(0, -1) + String.fromCharCode(token.charCodeAt(token.length - 1) + 1);
    const statuses = [];
    for (const text of [token, respelt, await one.sign({ jti: '2' }), await one.sign({ sub: 'other' })])
      statuses.push(await status(port, text));
    expect(statuses).toEqual([200, 429, 429, 200]);
    await reload({ 'revoked-keys': [JSON.parse((await teegate(['keys', 'inspect', token, '--json'])).stdout).id] });
    expect([await status(port, token), await status(port, respelt)]).toEqual([401, 401]);
  });

  it('follows rotation: a new key works, a removed one stops even for a cached token, and guesses cause few fetches', async () => {
    const [old, fresh, unknown] = [await issuer(), await issuer(), await issuer()];
    const { port, published } = await jwtGate([old]);
    const [oldToken, freshToken, guess] = [await old.sign(), await fresh.sign(), await unknown.sign()];
    expect(await status(port, oldToken)).toBe(200);
    published.issuers = [fresh];
    await sleep(1100);
    expect([await status(port, freshToken), await status(port, oldToken)]).toEqual([200, 401]);
    await Promise.all(Array.from({ length: 30 }, () => status(port, guess)));
    expect(published.fetches).toBeLessThan(10);
  });

  it('outlasts a short outage of the key set, fails closed after a long one, and recovers', async () => {
    const one = await issuer();
    const { port, published } = await jwtGate([one], { 'refresh-interval': '100ms', 'max-stale': '2s' });
    published.down = true;
    await eventually(() => published.fetches).toBeGreaterThan(2);
    const token = await one.sign();
    expect(await status(port, token)).toBe(200);
    await eventually(() => status(port, token)).toBe(503);
    published.down = false;
    await eventually(() => status(port, token)).toBe(200);
  });

  it('still works after a reload during an outage of the key set, unless that names another set', async () => {
    const one = await issuer();
    const { port, published, reload } = await jwtGate([one]);
    published.down = true;
    await reload({ paths: ['/'] });
    expect(await status(port, await one.sign())).toBe(200);
    await reload({
      jwt: { 'jwks-url': `http://127.0.0.1:${await freePort()}`, issuer: one.claims.iss, audience: 'api' },
    });
    expect(await status(port, await one.sign())).toBe(503);
  });

  it('stops working at a reload once its key has left the file', async () => {
    const [leaked, fresh] = [await issuer(), await issuer()];
    const file = join(scratch(), 'jwks.json');
    writeFileSync(file, JSON.stringify({ keys: [leaked.jwk] }));
    const { port, reload } = await jwtGate([], { 'jwks-file': file });
    const token = await leaked.sign();
    expect(await status(port, token)).toBe(200);
    writeFileSync(file, JSON.stringify({ keys: [fresh.jwk] }));
    await reload({});
    expect(await status(port, token)).toBe(401);
  });

  it('works from a file of keys without ids, beside signed keys and a key server', async () => {
    const issuers = [await issuer('RS256', ''), await issuer('RS256', '')];
    const file = join(scratch(), 'jwks.json');
    writeFileSync(file, `\ufeff${JSON.stringify({ keys: issuers.map(({ jwk }) => jwk) })}`);
    const { url, asked } = await keyServer();
    const { port } = await jwtGate([], { 'jwks-file': file }, { ...KEYED, 'key-server': { url } });
    const expired = newKey({ issuedAt: new Date(0) });
    const statuses = [];
    for (const key of [await issuers[1].sign(), newKey(), 'key-200', expired]) statuses.push(await status(port, key));
    expect([statuses, asked.length]).toEqual([[200, 200, 200, 401], 1]);
  });
});

it('a client that retries with an expired or revoked key does not keep a new key out', async () => {
  const [expired, revoked] = [newKey({ issuedAt: new Date(0) }), newKey()];
  const { port } = await openGate({
    ...KEYED,
    'revoked-keys': [parseKey(revoked).id],
    limits: { 'failed-credentials': 3 },
  });
  const statuses = [];
  for (const key of [expired, revoked, expired, revoked, expired, newKey()]) statuses.push(await status(port, key));
  expect(statuses).toEqual([401, 401, 401, 401, 401, 200]);
});

it('blames neither the shape of a JWKS nor the version of a signer for a slip in the JSON', () => {
  expect(() => parseKeySet('{"keys":[],}', 'jwks.json')).toThrow('expected valid JSON');
  expect(parseSigner(serializeSigner(signer).replace('"version": 1', '"version": "1"')).publicKey).toBe(
    signer.publicKey,
  );
});
