/** The folder under `state-dir`: its place, its lock and its journal. */
import { appendFileSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { configFrom } from '../../src/config/resolve.ts';
import { Journal } from '../../src/disk/journal.ts';
import { lockFolder } from '../../src/disk/lock.ts';
import { Books } from '../../src/gate/core/usage/books.ts';
import { silentLog } from '../../src/util/log.ts';
import { scratch } from '../support/cli.js';
import { bearer, eventually, KEYED, newKey, openGate } from '../support/gate.js';
import { ask, openCounting, startModel, startReceiver } from '../support/inference.js';
import { freePort } from '../support/servers.js';
import { FOLDER, journalIn, journalPath } from '../support/state.js';

const limits = { 'tokens-per-day': 5 };

it('has a private folder for each listen address, under XDG_STATE_HOME', async () => {
  const port = await freePort();
  for (const each of [0, 0, port]) await openGate({ limits, 'listen-port': each });
  const state = join(process.env.XDG_STATE_HOME, 'teegate');
  expect(readdirSync(state).sort()).toEqual([FOLDER, `${FOLDER}-2`, `127.0.0.1_${port}`]);
  expect([join(state, FOLDER), journalPath(state)].map((path) => statSync(path).mode & 0o777)).toEqual([0o700, 0o600]);
});

it('lets no second gate use the folder, until the first has stopped', async () => {
  const settings = { limits, 'listen-port': await freePort() };
  const first = await openGate(settings);
  await expect(openGate(settings)).rejects.toThrow(/another gate is using .*state-dir/);
  await first.close();
  await openGate(settings);
});

it('never gives a lock to two at once, however long the path', async () => {
  const folder = join(scratch(), 'a'.repeat(200));
  mkdirSync(folder);
  const winners = (await Promise.all(Array.from({ length: 10 }, () => lockFolder(folder)))).filter(Boolean);
  expect(winners.length).toBeLessThan(2);
  const unlock = winners[0] ?? (await lockFolder(folder));
  expect(await lockFolder(folder)).toBeUndefined();
  await unlock();
  expect(readdirSync(folder)).toEqual([]);
});

it('does not start without a folder that it needs, and refuses a plan that needs one until it can be made', async () => {
  const [state, { port }] = [scratch(), await startModel()];
  writeFileSync(join(state, FOLDER), '');
  await expect(openGate({ limits, 'state-dir': state })).rejects.toThrow(/set state-dir/);
  const gate = await openGate({ ...KEYED, 'upstream-port': port, 'state-dir': state }, null);
  const status = async (plan) => (await ask(gate.port, {}, { headers: bearer(newKey(plan)) })).status;
  expect([await status({ tokensPerDay: 5 }), await status({})]).toEqual([503, 200]);
  expect(gate.logs).toContainEqual(expect.objectContaining({ error: expect.stringContaining('set state-dir') }));
  rmSync(join(state, FOLDER));
  await eventually(() => status({ tokensPerDay: 5 })).toBe(200);
});

it.each([
  ['a torn last line', (text) => `${text}{"id":"a","rec`, 0],
  ['the zeros that a power cut leaves', (text) => text + '\0'.repeat(4096), 0],
  ['a damaged line', (text) => text.replace('\n', '\n{"id":5}\nnot JSON\n'), 1],
  ['a damaged first line', (text) => `x${text}`, 1],
])('keeps all else in a journal with %s', async (_, change, copies) => {
  const [state, options] = [scratch(), { headers: bearer() }];
  for (const expected of [200, 429, 429]) {
    const gate = await openCounting({ limits, 'state-dir': state });
    expect((await ask(gate.port, {}, options)).status).toBe(expected);
    await gate.close();
    if (expected === 200) writeFileSync(journalPath(state), change(journalIn(state)));
  }
  expect(readdirSync(join(state, FOLDER)).filter((name) => name.includes('damaged'))).toHaveLength(copies);
});

it('leaves a journal of a newer version alone', async () => {
  const [state, text] = [scratch(), '{"format":"teegate-state","version":2}\n'];
  mkdirSync(join(state, FOLDER));
  appendFileSync(journalPath(state), text);
  await expect(openGate({ limits, 'state-dir': state })).rejects.toThrow(/newer version/);
  expect(journalIn(state)).toBe(text);
});

it('refuses work while 100,000 records wait, and drops none', async () => {
  const [state, receiver] = [scratch(), Object.assign(await startReceiver(), { status: 503 })];
  const address = { 'listen-host': '127.0.0.1', 'listen-port': 0, 'upstream-port': 1 };
  const config = await configFrom({ ...address, 'state-dir': state, usage: { url: receiver.url } });
  const books = await Books.open(config, undefined, silentLog);
  onTestFinished(() => books.close());
  const add = (id) => books.put({ id, record: { id, path: '/v1/chat/completions' } });
  for (let id = 1; id < 100_000; id++) add(String(id));
  expect(books.problem).toBeUndefined();
  for (const id of ['last', 'running']) add(id);
  expect(books.problem).toMatch(/too many/);
  receiver.status = 204;
  await eventually(() => receiver.records.length).toBe(100_001);
  expect(books.problem).toBeUndefined();
});

it('writes the journal anew once it has grown, and when it has been removed', async () => {
  const path = join(scratch(), 'journal.jsonl');
  const journal = new Journal(path, { format: 'test', version: 1 }, () => ['live']);
  onTestFinished(() => journal.close());
  for (const change of [() => journal.append('x'.repeat(5 * 2 ** 20)), () => rmSync(path)]) {
    change();
    await journal.sync();
    journal.append('next');
    expect(readFileSync(path, 'utf8')).toBe('{"format":"test","version":1}\n"live"\n"next"\n');
  }
});
