/** Keys that carry a customer and a plan, from a signer or from a key server. */
import { createPublicKey, sign } from 'node:crypto';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { jwtVerify, SignJWT } from 'jose';
import { expect, it } from 'vitest';
import { PLAN_KEY_START, planKeyId } from '../../src/access/keys.ts';
import { createSigner, issueKey, serializeSigner } from '../../src/access/signer.ts';
import { scratch, teegate } from '../support/cli.js';
import { bearer, KEYED, newKey, openGate, send, signer, spawnGate, startUpstream } from '../support/gate.js';
import { ask, openCounting, startModel } from '../support/inference.js';

async function statuses(gate, keys, body) {
  const seen = [];
  for (const key of keys) seen.push((await ask(gate.port, body, { headers: bearer(key) })).status);
  return seen;
}

const issue = (...flags) => teegate(['keys', 'issue', '--signer', '-', ...flags], { input: serializeSigner(signer) });

it('issues a JWT with the usual claims, which inspect reads', async () => {
  const flags =
    '--customer acme --models a,b --rate-limit 0.5 --tokens-per-minute 1 --tokens-per-day 0 --tokens-per-month 5e6';
  const { key, id, expires_at } = JSON.parse((await issue(...flags.split(' '), '--json')).stdout);
  const plan = { models: ['a', 'b'], rate_limit: 0.5, tokens_per_minute: 1, tokens_per_day: 0, tokens_per_month: 5e6 };
  expect((await jwtVerify(key, createPublicKey(signer.privateKey))).payload).toMatchObject({ sub: 'acme', ...plan });
  const inspect = (publicKey) => teegate(['keys', 'inspect', key, '--json', `--public-key=${publicKey}`]);
  const shown = { id, expires_at, customer: 'acme', ...plan, status: 'current', signature: 'valid' };
  expect(JSON.parse((await inspect(signer.publicKey)).stdout)).toMatchObject(shown);
  expect(await inspect(createSigner().publicKey)).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('invalid'),
  });
  expect((await issue()).stdout).toMatch(/^[\w-]{128}\n$/);
});

it.each([
  ['--customer', ''],
  ['--customer', 'a\nb'],
  ['--customer', 'a'.repeat(257)],
  ['--models', ''],
  ['--models', 'a,,b'],
  ['--rate-limit', '0'],
  ['--tokens-per-day', ''],
  ['--tokens-per-month', '5M'],
  ['--tokens-per-minute', '1.5'],
])('issues no key for %s %j', async (flag, value) => {
  expect(await issue(flag, value)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(flag) });
});

it('issues no key that a gate would find too long', () => {
  expect(() => newKey({ models: Array(100).fill('m'.repeat(100)) })).toThrow(/fewer models/);
});

it.each([1, 2])(
  'enforces a plan with no other setting, and only then makes a folder, with %i workers',
  async (workers) => {
    const [model, state] = [await startModel(), scratch()];
    const gate = await spawnGate({ ...KEYED, 'upstream-port': model.port, workers }, null, {
      env: { STATE_DIRECTORY: state },
    });
    const unbudgeted = [newKey(), newKey({ customer: 'a' }), newKey({ models: ['tiny'] }), newKey({ models: ['b'] })];
    expect(await statuses(gate, unbudgeted)).toEqual([200, 200, 200, 404]);
    expect(readdirSync(state)).toEqual([]);
    const monthly = newKey({ tokensPerMonth: 10 });
    expect(await statuses(gate, [newKey({ tokensPerDay: 0 }), monthly, monthly])).toEqual([429, 200, 429]);
    gate.child.kill('SIGKILL');
    await gate.exited;
    const next = await openGate({ ...KEYED, 'upstream-port': model.port, 'state-dir': state }, null);
    expect(await statuses(next, [monthly, newKey({ tokensPerMonth: 10 })])).toEqual([429, 200]);
  },
);

it.each([
  [{ rateLimit: 0.001 }, {}],
  [{}, { 'rate-limit': 0.001 }],
  [{ tokensPerMonth: 10 }, {}],
  [{}, { limits: { 'tokens-per-minute': 10 } }],
])("shares %j and %j among a customer's keys alone", async (plan, settings) => {
  const keys = ['acme', 'acme', 'Acme', undefined, undefined].map((customer) => newKey({ ...plan, customer }));
  expect(await statuses(await openCounting(settings), keys)).toEqual([200, 429, 200, 200, 200]);
});

it('revokes one key of a customer, and shows the name in records alone', async () => {
  const customer = '"}{Zoë ☃ a:b.c\\';
  const [leaked, other] = [newKey({ customer }), newKey({ customer })];
  const gate = await openCounting({ verbose: true });
  expect(await statuses(gate, [leaked, other])).toEqual([200, 200]);
  await gate.reload({ 'revoked-keys': [planKeyId(leaked)] });
  expect(await statuses(gate, [leaked, `${leaked}==`, other])).toEqual([401, 401, 200]);
  expect(await gate.recorded()).toMatchObject(
    [leaked, other, other].map((key) => ({ customer, key_id: planKeyId(key) })),
  );
  expect(JSON.stringify([gate.logs, gate.model.requests.map(({ headers }) => headers)])).not.toContain('Zo');
});

it("takes nothing else that the signer has signed for a key, and no other signer's key", async () => {
  const gate = await openGate(KEYED);
  const now = Math.floor(Date.now() / 1000);
  const encode = (claims) => Buffer.from(JSON.stringify(claims)).toString('base64url');
  const signed = (text) => `${text}.${sign(null, Buffer.from(text), signer.privateKey).toString('base64url')}`;
  const good = { sub: 'a', iat: now, exp: now + 600 };
  const codeFor = async (key) => (await send(gate.port, '/', { headers: bearer(key) })).json.error?.code;
  expect(await codeFor(signed(PLAN_KEY_START + encode(good)))).toBeUndefined();
  const bad = [
    await new SignJWT(good).setProtectedHeader({ alg: 'EdDSA', typ: 'JWT' }).sign(signer.privateKey),
    issueKey(createSigner(), { customer: 'a' }),
    `${PLAN_KEY_START}${encode(good)}.`,
    `${PLAN_KEY_START}${encode(good)}.${newKey({ customer: 'b' }).split('.')[2]}`,
    ...[{ exp: undefined }, { iat: now + 3600 }, { models: 'a' }, { sub: null }].map((change) =>
      signed(PLAN_KEY_START + encode({ ...good, ...change })),
    ),
  ];
  expect(await Promise.all(bad.map(codeFor))).toEqual(bad.map(() => 'invalid_api_key'));
  expect(await codeFor(newKey({ customer: 'a', issuedAt: new Date(0) }))).toBe('expired_api_key');
});

it("takes no key for an issuer's token, even if the key set holds its signer", async () => {
  const file = join(scratch(), 'jwks.json');
  writeFileSync(file, JSON.stringify({ keys: [{ kty: 'OKP', crv: 'Ed25519', x: signer.publicKey }] }));
  const jwt = { 'jwks-file': file, issuer: 'us', audience: 'gate' };
  expect(await statuses(await openGate({ jwt }), [newKey({ customer: 'a' })])).toEqual([401]);
  expect(await statuses(await openCounting({ jwt }), [newKey({ customer: 'a' })])).toEqual([200]);
});

/** Answers 200 with the body that `answers` has for the key. */
async function keyServer(answers) {
  const { port } = await startUpstream(async (req, res) => res.end(answers[(await json(req)).api_key]));
  return { 'key-server': { url: `http://127.0.0.1:${port}` } };
}

it("takes a customer and a plan from a key server's answer", async () => {
  const plan = '{"sub":"acme","tokens_per_month":20,"models":["tiny"],"other":1}';
  const gate = await openCounting(await keyServer({ a: plan, b: plan, plain: 'OK', old: '{"exp":1}' }));
  expect(await statuses(gate, ['a'], { model: 'large' })).toEqual([404]);
  const signed = newKey({ customer: 'acme', tokensPerMonth: 20 });
  expect(await statuses(gate, ['a', 'b', 'a', signed, 'plain', 'empty', 'old'])).toEqual([
    200, 200, 429, 429, 200, 200, 401,
  ]);
  expect((await gate.recorded()).map(({ customer }) => customer)).toEqual(['acme', 'acme', null, null]);
});

it.each(['{"tokens_per_day":"5"}', '{"models":null}', '{"exp":"soon"}', '\uFEFF {"sub":"sk-secret"'])(
  'refuses a key for which the key server answers %s',
  async (answer) => {
    const gate = await openGate(await keyServer({ 'sk-secret': answer }));
    expect(await statuses(gate, ['sk-secret'])).toEqual([503]);
    expect(gate.logs).toContainEqual(expect.objectContaining({ error: expect.stringContaining('its answer') }));
    expect(JSON.stringify(gate.logs)).not.toContain('sk-secret');
  },
);
