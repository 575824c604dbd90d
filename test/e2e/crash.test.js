/** Records and budgets outlast a gate's death, and a gate that cannot bill does not serve. */
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { run, scratch } from '../support/cli.js';
import {
  bearer,
  begin,
  eventually,
  KEYED,
  keepLoading,
  newKey,
  readiness,
  scrape,
  spawnGate,
} from '../support/gate.js';
import { ask, CHAT, startModel, startReceiver } from '../support/inference.js';
import { describeWith, ROOT } from '../support/needs.js';
import { freePort } from '../support/servers.js';
import { startRedis } from '../support/services.js';
import { FOLDER, journalIn } from '../support/state.js';

const BUDGET = 1e7;
const sum = (records) => records.reduce((total, one) => total + one.input_tokens + one.output_tokens, 0);
const distinct = (records) => [...new Map(records.map((one) => [one.id, one])).values()];

/** A gate whose receiver is down. `start` runs it again. */
async function shop(more, pauseMs = 0) {
  const [model, receiver, state, metrics] = [
    await startModel({ pauseMs }),
    await startReceiver(),
    scratch(),
    await freePort(),
  ];
  receiver.status = 503;
  const settings = { ...KEYED, 'upstream-port': model.port, usage: { url: receiver.url }, 'metrics-port': metrics };
  const start = (changes) => spawnGate({ ...settings, 'state-dir': state, ...more, ...changes }, null);
  return { gate: await start(), start, receiver, state, metrics };
}

function stop(gate, signal) {
  gate.child.kill(signal);
  return gate.exited;
}

/** What is neither spent nor held. The request that asks is then charged 16 tokens. */
async function leftFor(gate, key) {
  const { headers } = await ask(gate.port, '{}', { headers: bearer(key) });
  return Number(headers['x-ratelimit-remaining-tokens']) + 1;
}

async function killUnderLoad(settings) {
  const { gate, start, receiver, state, metrics } = await shop(settings);
  const [key, trial] = [
    newKey({ customer: 'acme', tokensPerMonth: BUDGET }),
    newKey({ customer: 'bolt', tokensPerDay: 5 }),
  ];
  const finished = [(await ask(gate.port, { max_tokens: 23 }, { headers: bearer(trial) })).headers['x-request-id']];
  async function request(caller) {
    const protocol = caller % 4 === 0 ? 'h2' : undefined;
    const reply = await ask(
      gate.port,
      { max_tokens: 23, stream: caller % 2 === 1 },
      { headers: bearer(key), protocol },
    );
    if (reply.status === 200 && /"finish_reason":"length"/.test(reply.text))
      finished.push(reply.headers['x-request-id']);
    // At the very moment when a reply has ended.
    if (finished.length === 200) gate.child.kill('SIGKILL');
    return reply;
  }
  // Node's HTTP/2 client can wait for ever for the head of a reply from a server that has died.
  const load = keepLoading((caller) => Promise.race([request(caller), gate.exited.then(() => ({}))]), 12);
  await gate.exited;
  await load.stop();
  expect(receiver.records).toEqual([]);

  receiver.status = 204;
  const next = await start();
  await eventually(() => finished.filter((id) => !receiver.records.some((one) => one.id === id))).toEqual([]);
  await eventually(() => scrape(metrics)).toMatchObject({ teegate_usage_records_queued: 0 });
  const records = distinct(receiver.records);
  const exact = { input_tokens: 7, output_tokens: 23, estimated: false };
  expect(records.filter(({ id }) => finished.includes(id))).toMatchObject(finished.map(() => exact));
  expect((await ask(next.port, {}, { headers: bearer(trial) })).json.error.code).toBe('insufficient_quota');
  const billed = sum(records.filter(({ customer }) => customer === 'acme'));
  return { billed, used: BUDGET - (await leftFor(next, key)), state, key };
}

it.each([1, 2])('finds every record and budget after a SIGKILL under load, with %i workers', async (workers) => {
  const { billed, used, state, key } = await killUnderLoad({ workers });
  expect(used).toBeGreaterThanOrEqual(billed);
  // The kill can fall between one request's charge and its record.
  expect(used).toBeLessThanOrEqual(billed + 30);
  for (const secret of ['Hello', ...key.split('.')]) expect(journalIn(state)).not.toContain(secret);
});

/** Resolves once the model has begun to answer. */
async function openStream(gate, key) {
  const { upload, response } = begin(gate.port, CHAT, { method: 'POST', headers: bearer(key) });
  upload.end('{"model":"tiny","stream":true,"max_tokens":1000000}');
  const { stream, headers } = await response;
  await once(stream, 'data');
  return headers['x-request-id'];
}

it('bills a stream that the kill cuts off by its last stored count, once', async () => {
  const [{ gate, start, receiver, state }, key] = [await shop({}, 10), newKey({ tokensPerDay: BUDGET })];
  const id = await openStream(gate, key);
  await eventually(() => journalIn(state)).toMatch(/"output_tokens":\d{3}/);
  await stop(gate, 'SIGKILL');
  await stop(await start(), 'SIGKILL');
  receiver.status = 204;
  const next = await start();
  await eventually(() => receiver.records).toMatchObject([{ id, status: 200, input_tokens: 7, estimated: true }]);
  const [record] = receiver.records;
  expect(record.output_tokens).toBeGreaterThanOrEqual(100);
  expect(await leftFor(next, key)).toBe(BUDGET - sum([record]));
});

it('stops with 0 when its records are kept, and posts them once after the next start', async () => {
  const { gate, start, receiver } = await shop();
  const id = (await ask(gate.port)).headers['x-request-id'];
  expect(await stop(gate, 'SIGTERM')).toBe(0);
  receiver.status = 204;
  for (let turn = 0; turn < 2; turn++) expect(await stop(await start(), 'SIGTERM')).toBe(0);
  expect(receiver.records).toMatchObject([{ id }]);
});

/** With its store gone, a gate serves just while the receiver answers. */
async function refusesUnbilledWork({ gate, receiver, metrics }) {
  const served = [];
  async function status() {
    const reply = await ask(gate.port);
    if (reply.status === 200) served.push(reply.headers['x-request-id']);
    return reply.status;
  }
  await eventually(status).toBe(503);
  expect(await readiness(metrics)).toContain('neither kept nor sent');
  expect(await scrape(metrics)).toMatchObject({ teegate_state_up: 0 });
  receiver.status = 204;
  await eventually(status).toBe(200);
  await eventually(() => receiver.records.map(({ id }) => id).sort()).toEqual(served.sort());
  receiver.status = 503;
  await eventually(status).toBe(503);
  expect(await stop(gate, 'SIGTERM')).toBe(1);
  expect(gate.output()).toMatch(/\d+ are lost/);
}

it('refuses work while its folder and its receiver both fail, and then stops with 1', async () => {
  const opened = await shop({ workers: 2 });
  rmSync(join(opened.state, FOLDER), { recursive: true });
  await refusesUnbilledWork(opened);
});

describeWith(['prlimit'], 'with a disk that fills up in the middle of a line', () => {
  it('keeps everything once there is room again', async () => {
    const [{ gate, start, receiver, state, metrics }, key] = [await shop(), newKey({ tokensPerDay: 5 })];
    const limitFiles = (bytes) => run('prlimit', ['--pid', gate.child.pid, `--fsize=${bytes}:`]);
    await limitFiles(journalIn(state).length + 20);
    const id = (await ask(gate.port, {}, { headers: bearer(key) })).headers['x-request-id'];
    await eventually(async () => (await ask(gate.port)).status).toBe(503);
    await limitFiles('unlimited');
    await eventually(() => scrape(metrics)).toMatchObject({ teegate_state_up: 1 });
    await stop(gate, 'SIGKILL');
    receiver.status = 204;
    expect((await ask((await start()).port, {}, { headers: bearer(key) })).status).toBe(429);
    await eventually(() => receiver.records[0]).toMatchObject({ id, estimated: false });
  });
});

describeWith(['redis-server'], 'with Redis', () => {
  /** As the user that the manual names. */
  async function openRedis() {
    const redis = await startRedis();
    const cli = async (...words) => (await run('redis-cli', ['-p', redis.port, ...words])).stdout.trim();
    await cli(.../ACL SETUSER [^`]+/.exec(readFileSync(join(ROOT, 'docs/deployment.md'), 'utf8'))[0].split(' '));
    return {
      ...redis,
      cli,
      settings: { 'redis-url': redis.url.replace('//', '//teegate@'), 'redis-password': 'PASSWORD' },
    };
  }

  it.each([1, 2])('finds every record and budget after a SIGKILL under load, with %i workers', async (workers) => {
    const redis = await openRedis();
    const { billed, used, state } = await killUnderLoad({ workers, ...redis.settings });
    // The dead gate's holds have yet to lapse.
    expect(used).toBeGreaterThanOrEqual(billed);
    expect(existsSync(join(state, FOLDER))).toBe(false);
    expect(await redis.cli('keys', '*')).not.toContain('acme');
  });

  it("keeps a live gate's holds, and has another gate free and bill a dead one's", { timeout: 180_000 }, async () => {
    const redis = await openRedis();
    const [{ gate, start, receiver }, key] = [await shop(redis.settings, 50), newKey({ tokensPerMonth: 1e6 })];
    receiver.status = 204;
    const other = await start({ 'metrics-port': 0 });
    const id = await openStream(gate, key);
    const refusal = async () => (await ask(other.port, {}, { headers: bearer(key) })).json.error?.message;
    expect(await refusal()).toContain('open requests');
    const held = await redis
      .cli('keys', '*:held')
      .then((keys) => keys.split('\n').find((name) => !name.includes('probe')));
    const lease = await redis.cli('hvals', held);
    await eventually(() => redis.cli('hvals', held)).not.toBe(lease);
    expect(receiver.records).toEqual([]);
    await stop(gate, 'SIGKILL');
    await expect
      .poll(() => receiver.records, { timeout: 120_000 })
      .toMatchObject([{ id, status: 200, estimated: true }]);
    const billed = sum(receiver.records);
    await eventually(refusal).toBeUndefined();
    expect(await leftFor(other, key)).toBe(1e6 - billed - 16);
  });

  it('stores what happened during an outage once Redis is back, though empty', async () => {
    const redis = await startRedis();
    const [{ gate, start, receiver, metrics }, key] = [
      await shop({ 'redis-url': redis.url }),
      newKey({ tokensPerDay: 5 }),
    ];
    receiver.status = 204;
    await redis.kill();
    expect((await ask(gate.port, {}, { headers: bearer(key) })).status).toBe(200);
    await eventually(() => receiver.records).toHaveLength(1);
    receiver.status = 503;
    const id = (await ask(gate.port)).headers['x-request-id'];
    await startRedis(redis.port);
    await eventually(() => scrape(metrics)).toMatchObject({ teegate_state_up: 1 });
    const counters =
      "local sum = 0 for _, key in ipairs(redis.call('KEYS', '*:day:spent')) do sum = sum + redis.call('GET', key) end return sum";
    await eventually(async () => (await run('redis-cli', ['-p', redis.port, 'eval', counters, '0'])).stdout).toBe(
      '16\n',
    );
    await stop(gate, 'SIGKILL');
    receiver.status = 204;
    expect((await ask((await start()).port, {}, { headers: bearer(key) })).status).toBe(429);
    await eventually(() => receiver.records[1]).toMatchObject({ id });
  });

  it('stops with 1 if Redis was never told of what a budget spent', async () => {
    const redis = await startRedis();
    const { gate, receiver } = await shop({ 'redis-url': redis.url });
    receiver.status = 204;
    await redis.kill();
    expect((await ask(gate.port, {}, { headers: bearer(newKey({ tokensPerDay: 5 })) })).status).toBe(200);
    await stop(gate, 'SIGTERM');
    expect(gate.child.exitCode).toBe(1);
    expect(gate.output()).toContain('use of budgets could not be kept');
  });

  it('refuses work while Redis and its receiver both fail, and then stops with 1', async () => {
    const redis = await startRedis();
    const opened = await shop({ 'redis-url': redis.url });
    await redis.kill();
    await refusesUnbilledWork(opened);
  });
});
