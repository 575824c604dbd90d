import { once } from 'node:events';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { scratch } from '../support/cli.js';
import {
  bearer,
  eventually,
  http2Session,
  KEYED,
  openGate,
  readiness,
  scrape,
  send,
  spawnGate,
} from '../support/gate.js';
import { ask, startModel } from '../support/inference.js';
import { freePort } from '../support/servers.js';

const routing = (upstreams, settings) => openGate({ ...KEYED, upstreams, ...settings }, null);
const entry = ({ url }, models = ['tiny'], rest = {}) => ({ url, models, ...rest });
const served = (...models) => models.map(({ bodies }) => bodies.length);

it("routes by model, with each upstream's own headers, and lists each model once", async () => {
  const [one, two] = [await startModel(), await startModel()];
  const { port } = await routing([
    entry(one, ['a', 'org/b']),
    entry(two, ['c'], { headers: { 'x-own': '2' } }),
    entry(one, ['a']),
  ]);
  for (const model of ['org/b', 'c', 'c']) expect((await ask(port, { model })).status).toBe(200);
  expect([one, two].map(({ requests }) => requests.map(({ headers }) => headers['x-own']))).toEqual([
    [undefined],
    ['2', '2'],
  ]);
  const get = (path) => send(port, path, { headers: bearer() });
  expect((await get('/v1/models')).json.data.map(({ id }) => id)).toEqual(['a', 'org/b', 'c']);
  expect((await get('/v1/models/org%2Fb')).json).toMatchObject({ id: 'org/b', object: 'model' });
  expect([(await get('/v1/models/d')).status, (await send(port, '/v1/models')).status]).toEqual([404, 401]);
  await get('/version?model=c');
  await get('/version');
  expect(served(one, two)).toEqual([2, 3]);
});

it('sends nothing for a model that is unknown, missing or named twice', async () => {
  const model = await startModel();
  const { port } = await routing([entry(model)]);
  const { status, json, text } = await ask(port, { model: 'a-secret' });
  expect([status, json.error.code, text.includes('secret')]).toEqual([404, 'model_not_found', false]);
  expect((await ask(port, { model: undefined })).status).toBe(400);
  expect((await ask(port, {}, { path: '/v1/completions?model=x' })).status).toBe(400);
  expect((await ask(port, { model: 'x' }, { path: '/invocations' })).status).toBe(404);
  expect((await ask(port, '\ufeff{"model":"x"}', { path: '/invocations' })).status).toBe(400);
  expect(model.bodies).toEqual([]);
});

it('routes an upload by its form field', async () => {
  const [one, two, form] = [await startModel(), await startModel(), new FormData()];
  const { port } = await routing([entry(one), entry(two, ['whisper'])]);
  form.set('file', new Blob(['sound']), 'a.wav');
  form.set('model', 'whisper');
  const encoded = new Response(form);
  const [body, headers] = [await encoded.text(), { ...bearer(), ...Object.fromEntries(encoded.headers) }];
  await ask(port, body, { path: '/v1/audio/transcriptions', headers });
  expect([one.bodies, two.bodies]).toEqual([[], [body]]);
});

it('gives a request to the replica with the fewest open, and lets idle ones take turns', async () => {
  const slow = await startModel({ beforeReply: (_, res) => once(res, 'close') });
  const quick = [await startModel(), await startModel()];
  const { port } = await routing([slow, ...quick].map((model) => entry(model)));
  ask(port).catch(() => {});
  await eventually(() => served(slow)).toEqual([1]);
  for (let turn = 0; turn < 6; turn++) await ask(port);
  expect(served(slow, ...quick)).toEqual([1, 3, 3]);
});

it('tries another replica when one refuses the connection, but never repeats what one may have received', async () => {
  const [dead, good] = [{ url: `http://127.0.0.1:${await freePort()}` }, await startModel()];
  const crashing = await startModel({ beforeReply: (_, res) => res.destroy() });
  const metrics = await freePort();
  const upstreams = [
    entry(dead, ['tiny', 'gone'], { server: 'vllm' }),
    entry(crashing, ['b']),
    entry(good, ['tiny', 'b']),
  ];
  const { port } = await routing(upstreams, { 'metrics-port': metrics });
  expect((await ask(port, { model: 'b' })).status).toBe(502);
  expect(served(crashing, good)).toEqual([1, 0]);
  for (let turn = 0; turn < 3; turn++) expect((await ask(port, { seed: turn })).status).toBe(200);
  expect(good.bodies.map((body) => JSON.parse(body).seed)).toEqual([0, 1, 2]);
  expect((await ask(port, { model: 'gone' })).status).toBe(502);
  await eventually(() => scrape(metrics)).toMatchObject({ teegate_open_streams: 0 });
});

it.each([1, 2])(
  'leaves out a replica that fails its health check until it recovers, with %i workers',
  async (workers) => {
    const [one, two, metrics] = [await startModel(), await startModel(), await freePort()];
    one.healthy = false;
    const upstreams = [one, two].map((model) => entry(model, ['tiny'], { 'health-path': '/health' }));
    const { port } = await spawnGate({ upstreams, workers, 'metrics-port': metrics }, null);
    for (let turn = 0; turn < 6; turn++) await ask(port);
    expect([served(one, two), (await scrape(metrics)).teegate_upstream_up, await readiness(metrics)]).toEqual([
      [0, 6],
      0,
      'ready',
    ]);
    two.healthy = false;
    await eventually(async () => (await ask(port)).status).toBe(503);
    expect(await readiness(metrics)).toContain('the upstream is not healthy');
    one.healthy = true;
    await eventually(async () => (await ask(port)).status).toBe(200);
    expect(served(one)).toEqual([1]);
  },
);

describe('isolate-callers', () => {
  async function isolating(settings, open = openGate) {
    const model = await startModel();
    const { port } = await open({ 'upstream-port': model.port, 'isolate-callers': true, ...settings }, null);
    return {
      port,
      saltFor: (options, body) => ask(port, body, options).then(() => JSON.parse(model.bodies.at(-1)).cache_salt),
    };
  }

  it("gives each key one salt in every worker, which neither another key nor another gate's can have", async () => {
    const [{ saltFor }, mine, theirs] = [
      await isolating({ ...KEYED, workers: 2 }, spawnGate),
      { headers: bearer() },
      { headers: bearer() },
    ];
    const salt = await saltFor(mine);
    expect(salt).toMatch(/^[\w-]{43}$/);
    for (let turn = 0; turn < 4; turn++) expect(await saltFor(mine)).toBe(salt);
    const others = [
      await saltFor(theirs),
      await saltFor(theirs, { cache_salt: salt }),
      await saltFor(mine, { cache_salt: 'user 1' }),
    ];
    expect(new Set([salt, ...others, await (await isolating(KEYED)).saltFor(mine)]).size).toBe(5);
  });

  it('takes each connection for a caller where no key is checked', async () => {
    const { port, saltFor } = await isolating();
    const session = http2Session(port);
    const salts = [await saltFor({ session }), await saltFor({ session }), await saltFor()];
    expect(salts.map((salt) => salt === salts[0])).toEqual([true, true, false]);
  });
});

it('tells workers of a change of health without sending them the config', async () => {
  const [model, file] = [await startModel(), join(scratch(), 'revoked')];
  writeFileSync(file, Array.from({ length: 50_000 }, (_, n) => n.toString(16).padStart(32, '0')).join('\n'));
  const upstreams = [entry(model, ['tiny'], { 'health-path': '/health' })];
  const { port, child } = await spawnGate({ ...KEYED, upstreams, workers: 2, 'revoked-keys-file': file }, null);
  const written = () => Number(/wchar: (\d+)/.exec(readFileSync(`/proc/${child.pid}/io`, 'utf8'))[1]);
  const before = written();
  for (const healthy of [false, true]) {
    model.healthy = healthy;
    await eventually(async () => (await ask(port)).status).toBe(healthy ? 200 : 503);
  }
  expect(written() - before).toBeLessThan(statSync(file).size);
});
