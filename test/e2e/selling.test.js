/** Records and budgets across processes and machines, while parts of the whole are killed. */
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { run, scratch } from '../support/cli.js';
import { bearer, begin, eventually, KEYED, keepLoading, scrape, spawnGate } from '../support/gate.js';
import { ask, CHAT, openCounting, startModel, startReceiver } from '../support/inference.js';
import { describeWith, ROOT } from '../support/needs.js';
import { freePort } from '../support/servers.js';
import { startRedis, startService } from '../support/services.js';
import { journalIn } from '../support/state.js';

/** With the stand-in's seven tokens of input. */
const [REQUEST, COST] = [{ max_tokens: 93, stream: true }, 100];

describeWith(['redis-server'], 'with Redis', () => {
  it('loses no record and keeps the bound with two workers, when Redis is killed under load', async () => {
    const [redis, model, receiver, metrics] = [
      await startRedis(),
      await startModel({ pauseMs: 1 }),
      await startReceiver(),
      await freePort(),
    ];
    const budget = 20_050;
    const settings = {
      ...KEYED,
      'upstream-port': model.port,
      workers: 2,
      'redis-url': redis.url,
      'metrics-port': metrics,
    };
    const gate = await spawnGate(
      { ...settings, usage: { url: receiver.url }, limits: { 'tokens-per-day': budget } },
      null,
    );
    const [headers, served] = [bearer(), []];
    let isSpent = false;
    const load = keepLoading(async () => {
      const reply = await ask(gate.port, REQUEST, { headers });
      if (reply.status === 200) served.push(reply.headers['x-request-id']);
      isSpent ||= reply.headers['x-should-retry'] === 'false';
      return reply;
    }, 12);
    await eventually(() => served.length).toBeGreaterThan(20);
    await redis.kill();
    expect(isSpent).toBe(false);
    await eventually(() => isSpent).toBe(true);
    expect(Object.keys(await load.stop())).toEqual(['200', '429']);
    expect((await scrape(metrics)).teegate_redis_up).toBe(0);
    gate.child.kill('SIGTERM');
    // Every record is delivered, but Redis never learns what was spent after it died.
    expect([await gate.exited, gate.output()]).toEqual([
      1,
      expect.stringContaining('use of budgets could not be kept'),
    ]);

    expect(receiver.records.map(({ id }) => id).sort()).toEqual(served.sort());
    expect(receiver.records.reduce((sum, one) => sum + one.input_tokens + one.output_tokens, 0)).toBe(model.generated);
    expect(model.generated).toBeGreaterThanOrEqual(budget);
    expect(model.generated).toBeLessThan(budget + COST);
  });

  it('shares one budget between machines, as the user that the manual names', async () => {
    const [redis, model] = [await startRedis(), await startModel({ pauseMs: 1 })];
    const [acl] = /ACL SETUSER [^`]+/.exec(readFileSync(join(ROOT, 'docs/deployment.md'), 'utf8'));
    await run('redis-cli', ['-p', redis.port, ...acl.split(' ')]);
    const settings = {
      'redis-url': redis.url.replace('//', '//teegate:PASSWORD@'),
      limits: { 'tokens-per-day': 1050 },
    };
    const [gates, headers] = [[await openCounting(settings, model), await openCounting(settings, model)], bearer()];
    const spent = new Set();
    const load = keepLoading(async (caller) => {
      const reply = await ask(gates[caller % 2].port, REQUEST, { headers });
      if (reply.headers['x-should-retry']) spent.add(caller % 2);
      return reply;
    }, 8);
    await eventually(() => spent.size).toBe(2);
    await load.stop();
    expect(model.generated).toBe(1100);
  });
});

it("bills the streams of a worker that is killed by each one's last count", async () => {
  const counting = (req, res) => {
    if (req.url !== CHAT) return res.end();
    res.writeHead(200, { 'content-type': 'text/event-stream' });
    const last = Number(req.headers['x-count']);
    for (const count of [1, last]) {
      const usage = { prompt_tokens: 7, completion_tokens: count };
      res.write(`data: ${JSON.stringify({ choices: [{ index: 0, delta: { content: 'a' } }], usage })}\n\n`);
    }
  };
  const [receiver, state] = [await startReceiver(), scratch()];
  const settings = { ...KEYED, workers: 2, verbose: true, usage: { url: receiver.url }, 'state-dir': state };
  const gate = await spawnGate({ ...settings, limits: { 'tokens-per-day': 1e5 } }, counting);
  const headers = bearer();
  for (const count of [785, 14]) {
    const { upload, response } = begin(gate.port, CHAT, { method: 'POST', headers: { ...headers, 'x-count': count } });
    upload.end('{"stream":true,"max_tokens":40000}');
    await once((await response).stream, 'data');
    await eventually(() => journalIn(state)).toContain(`"output_tokens":${count},`);
  }
  for (const { pid } of gate.logs().filter(({ msg }) => msg === 'worker started')) process.kill(pid, 'SIGKILL');
  await eventually(() => receiver.records.toSorted((a, b) => b.output_tokens - a.output_tokens)).toMatchObject([
    { status: 200, input_tokens: 7, output_tokens: 785, estimated: true },
    { status: 200, input_tokens: 7, output_tokens: 14, estimated: true },
  ]);
  await eventually(() => journalIn(state)).toContain(`"spent":${785 + 14 + 2 * 7}}`);
});

it("has an example receiver that prints each customer's totals for one month", async () => {
  const file = join(scratch(), 'usage.jsonl');
  const line = (customer, time) =>
    `${JSON.stringify({ customer, key_id: 'k', time, input_tokens: 5, output_tokens: 2, cached_tokens: 1 })}\n`;
  const january = ['b', '__proto__', 'b', null].map((name) => line(name, '2027-01-31T23:59:59.999Z'));
  writeFileSync(file, [...january, line('b', '2027-02-01T00:00:00.000Z'), '{"cust'].join(''));
  const totals = (month) => run(process.execPath, [join(ROOT, 'examples/usage/receiver.js'), file, '--totals', month]);
  expect(JSON.parse(`[${(await totals('2027-01')).stdout.trim().split('\n')}]`)).toMatchObject([
    { customer: '__proto__', requests: 1 },
    { customer: 'b', requests: 2, input_tokens: 10, output_tokens: 4, cached_tokens: 2 },
    { key_id: 'k', requests: 1 },
  ]);
  expect((await totals('2027-1')).status).toBe(1);
});

it('has an example receiver that keeps each record once, across a restart', async () => {
  const [file, port] = [join(scratch(), 'usage.jsonl'), await freePort()];
  const start = () =>
    startService(process.execPath, [join(ROOT, 'examples/usage/receiver.js'), file, port], port, { USAGE_TOKEN: 't' });
  const [first, usage] = [await start(), { url: `http://127.0.0.1:${port}`, headers: { authorization: 'Bearer t' } }];
  const gate = await openCounting({ usage });
  await ask(gate.port);
  await gate.close();
  await first.kill();
  await start();
  const line = readFileSync(file, 'utf8');
  const post = async (headers) => (await fetch(usage.url, { method: 'POST', headers, body: `[${line}]` })).status;
  expect([await post({}), await post(usage.headers)]).toEqual([401, 204]);
  expect(JSON.parse(readFileSync(file, 'utf8'))).toMatchObject({ output_tokens: 9 });
});
