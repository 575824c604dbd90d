import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { expect, it, onTestFinished, vi } from 'vitest';
import { Budgets } from '../../src/access/budgets.ts';
import { scratch } from '../support/cli.js';
import { bearer, eventually, newKey, openGate, send } from '../support/gate.js';
import { ask, openCounting, startModel } from '../support/inference.js';

const limited = (limits, upstream) => openCounting({ limits }, upstream);

async function issuer() {
  const [{ publicKey, privateKey }, file] = [await generateKeyPair('ES256'), join(scratch(), 'jwks.json')];
  writeFileSync(file, JSON.stringify({ keys: [await exportJWK(publicKey)] }));
  const sign = (claims) =>
    new SignJWT({ iss: 'us', aud: 'gate', sub: JSON.stringify(claims), ...claims })
      .setProtectedHeader({ alg: 'ES256' })
      .setExpirationTime('1h')
      .sign(privateKey);
  const holding = async (claims) => ({ headers: bearer(await sign(claims)) });
  return { jwt: { 'jwks-file': file, issuer: 'us', audience: 'gate' }, holding };
}

/** A model that answers nothing until `release` is called. */
async function heldModel() {
  let release;
  const released = new Promise((resolve) => {
    release = resolve;
  });
  return Object.assign(await startModel({ beforeReply: () => released }), { release });
}

it('tells a key what is left of its minute, refuses it when that is spent, and leaves other keys alone', async () => {
  const gate = await openCounting({ limits: { 'tokens-per-minute': 200 }, cors: { origins: ['*'] } });
  const options = { headers: { ...bearer(), origin: 'https://app.example' } };
  const replies = [];
  for (let turn = 0; turn < 3; turn++) replies.push(await ask(gate.port, { max_tokens: 93 }, options));
  expect(replies.map(({ status, headers }) => [status, headers['x-ratelimit-remaining-tokens']])).toEqual([
    [200, '180'],
    [200, '80'],
    [429, '0'],
  ]);
  const { json, headers } = replies[2];
  expect(json.error).toMatchObject({ code: 'rate_limit_exceeded', message: expect.stringContaining('minute') });
  expect(headers).toMatchObject({
    'x-ratelimit-limit-tokens': '200',
    'x-ratelimit-reset-tokens': expect.stringMatching(/^(1m0|\d+)s$/),
  });
  expect(Number(headers['retry-after'])).toBe(Math.ceil(headers['retry-after-ms'] / 1000));
  expect(headers['x-should-retry']).toBeUndefined();
  expect(headers['access-control-expose-headers']).toMatch(/x-ratelimit-remaining-tokens.*retry-after-ms/);
  expect((await ask(gate.port)).status).toBe(200);
  expect((await send(gate.port, '/v1/models', options)).status).toBe(200);
});

it('tells a key whose day is spent not to retry, until a reload raises the budget', async () => {
  const [gate, options] = [await limited({ 'tokens-per-day': 10, 'tokens-per-minute': 10 }), { headers: bearer() }];
  await ask(gate.port, {}, options);
  const { status, json, headers } = await ask(gate.port, {}, options);
  expect([status, json.error.type, json.error.code]).toEqual([429, 'insufficient_quota', 'insufficient_quota']);
  expect(headers).toMatchObject({
    'x-should-retry': 'false',
    'x-ratelimit-reset-tokens': expect.stringMatching(/^2[34]h\d+m\d+s$/),
  });
  await gate.reload({ limits: { 'tokens-per-day': 1000 } });
  expect((await ask(gate.port, {}, options)).status).toBe(200);
});

it.each([
  ['with a limit on output', { max_tokens: 200 }, 4],
  ['without one', {}, 4],
  ['for several answers', { max_tokens: 200, n: 3 }, 2],
])(
  'admits parallel requests %s only while their holds leave room, and then gives back what they did not use',
  async (_, body, most) => {
    const [gate, options] = [await limited({ 'tokens-per-day': 1000 }, await heldModel()), { headers: bearer() }];
    const refusals = [];
    const replies = Array.from({ length: 20 }, () =>
      ask(gate.port, body, options).then((reply) => reply.status === 429 && refusals.push(reply)),
    );
    await eventually(() => refusals.length + gate.model.bodies.length).toBe(20);
    expect(gate.model.bodies).toHaveLength(most);
    expect(refusals.map(({ headers }) => [headers['retry-after'], headers['x-should-retry']])).toEqual(
      Array(20 - most).fill(['1', undefined]),
    );
    gate.model.release();
    await Promise.all(replies);
    const left = (await ask(gate.port, {}, options)).headers['x-ratelimit-remaining-tokens'];
    expect(Number(left)).toBe(1000 - (gate.model.generated - 16) - 16);
  },
);

it('refuses answers that together could use more than the whole budget', async () => {
  const gate = await limited({ 'tokens-per-minute': 1000 });
  const { status, headers } = await ask(gate.port, { n: 16_384, max_tokens: 100 });
  expect([status, headers['x-should-retry'], gate.model.bodies]).toEqual([429, 'false', []]);
});

it('starts each window afresh, and gives nothing back to the wrong one', async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(vi.useRealTimers);
  const budgets = new Budgets({ spend() {} });
  const reserve = (tokens) => budgets.reserve('a', { minute: 100 }, tokens);
  const long = await reserve(5000);
  expect((await reserve(1)).standing.refused).toBe('held');
  vi.setSystemTime(Date.now() + 61_000);
  budgets.settle(await reserve(100), 100);
  budgets.settle(long, 10);
  expect((await reserve(1)).standing.refused).toBe('minute');
});

it("takes a JWT's budgets in place of the gate's, and its models", async () => {
  const { jwt, holding } = await issuer();
  const gate = await openCounting({ jwt, limits: { 'tokens-per-minute': 5 } });
  const twice = async (claims, body) => {
    const options = await holding(claims);
    return [(await ask(gate.port, body, options)).status, (await ask(gate.port, body, options)).status];
  };
  expect(await twice({})).toEqual([200, 429]);
  expect(await twice({ tokens_per_minute: 1000 })).toEqual([200, 200]);
  expect(await twice({ tokens_per_minute: 1000, tokens_per_day: 5 })).toEqual([200, 429]);
  expect(await twice({ tokens_per_day: 0 })).toEqual([429, 429]);
  expect(await twice({ models: ['tiny'] })).toEqual([200, 429]);
  expect(await twice({ models: ['tiny', 'b'] }, { lora_path: 'secret' })).toEqual([400, 400]);
  expect((await send(gate.port, '/v1/models', await holding({ models: ['b'] }))).json.data).toMatchObject([
    { id: 'b' },
  ]);
  expect(await twice({ models: ['other'] })).toEqual([404, 404]);
  expect(await twice({ models: [] })).toEqual([404, 404]);
  expect(await twice({ models: ['x'] }, { model: undefined })).toEqual([400, 400]);
  for (const claims of [{ models: 'tiny' }, { tokens_per_day: '5' }, { tokens_per_minute: null }]) {
    expect(await twice(claims)).toEqual([401, 401]);
  }
});

it("lists only a JWT's models", async () => {
  const [{ jwt, holding }, { url }] = [await issuer(), await startModel()];
  const gate = await openCounting({ jwt, upstreams: [{ url, models: ['a', 'b'] }] });
  const { json } = await send(gate.port, '/v1/models', await holding({ models: ['b', 'c'] }));
  expect(json.data.map(({ id }) => id)).toEqual(['b']);
  expect((await ask(gate.port, { model: 'c' }, await holding({ models: ['b', 'c'] }))).status).toBe(404);
});

it('has no upstream for a JWT that names no known model', async () => {
  const [{ jwt, holding }, { url }] = [await issuer(), await startModel()];
  const gate = await openCounting({ jwt, upstreams: [{ url, models: 'a' }] });
  expect((await send(gate.port, '/version', await holding({ models: [] }))).status).toBe(404);
});

it('says when each spent minute in a row ends', async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(vi.useRealTimers);
  const budgets = new Budgets({ spend() {} });
  const reserve = () => budgets.reserve('a', { minute: 100 }, 50);
  for (let minute = 0; minute < 3; minute++) {
    const first = await reserve();
    vi.setSystemTime(Date.now() + 10_500);
    budgets.settle(first, 100);
    expect((await reserve()).standing).toMatchObject({ refused: 'minute', resetMs: 49_500 });
    vi.setSystemTime(Date.now() + 49_500);
  }
});

it('keeps a budget for each calendar month in UTC', async () => {
  vi.useFakeTimers({ toFake: ['Date'], now: new Date('2027-12-01T00:00:00Z') });
  onTestFinished(vi.useRealTimers);
  const budgets = new Budgets({ spend() {} });
  const reserve = () => budgets.reserve('a', { month: 100 }, 50);
  budgets.settle(await reserve(), 100);
  vi.setSystemTime(new Date('2027-12-31T23:59:59Z'));
  expect((await reserve()).standing).toMatchObject({ refused: 'month', resetMs: 1000 });
  vi.setSystemTime(new Date('2028-01-01T00:00:00Z'));
  expect((await reserve()).standing).toEqual({ limit: 100, remaining: 100, resetMs: 31 * 86_400_000 });
});

it('tells a key whose month is spent not to retry', async () => {
  const [gate, options] = [await limited({ 'tokens-per-month': 10 }), { headers: bearer() }];
  await ask(gate.port, {}, options);
  const { json, headers } = await ask(gate.port, {}, options);
  expect(json.error).toMatchObject({ code: 'insufficient_quota', message: expect.stringContaining('month') });
  expect(headers['x-should-retry']).toBe('false');
});

it("enforces a JWT's plan with no other setting", async () => {
  const [{ jwt, holding }, { port }] = [await issuer(), await startModel()];
  const gate = await openGate({ jwt, 'upstream-port': port }, null);
  const statusOf = async (claims) => (await ask(gate.port, {}, await holding(claims))).status;
  const plans = [{ models: 5 }, { models: ['x'] }, { tokens_per_day: 0 }, { tokens_per_month: 0 }, {}];
  expect(await Promise.all(plans.map(statusOf))).toEqual([401, 404, 429, 429, 200]);
});

it("records a JWT's subject, who does not draw on the budget of a customer with that name", async () => {
  const { jwt, holding } = await issuer();
  const gate = await openCounting({ jwt, limits: { 'tokens-per-day': 1 } });
  await ask(gate.port, {}, await holding({ sub: 'acme' }));
  await ask(gate.port, {}, { headers: bearer(newKey({ customer: 'acme' })) });
  await ask(gate.port, {}, await holding({ sub: 42 }));
  await ask(gate.port);
  expect((await gate.recorded()).map(({ customer }) => customer)).toEqual(['acme', 'acme', '42', null]);
});
