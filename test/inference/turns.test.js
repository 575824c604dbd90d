/** These count steps and turns on a clock that only they move. `npm run bench -- stalls` measures the time. */
import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { forWriting } from '../../src/http/forward/body.ts';
import { discard } from '../../src/http/valve.ts';
import { beginsLikeJson, parseBody, readRequest } from '../../src/inference/request/read.ts';
import { SERVERS } from '../../src/inference/servers/index.ts';
import { frames } from '../../src/tinfoil/gate/frames.ts';
import { inTurns } from '../../src/util/turns.ts';
import { apiAt, STRICT } from '../support/requests.js';

const MIB = 2 ** 20;
const list = (count, item) => Array.from({ length: count }, (_, at) => item(at)).join();
let turn = 0;
let ticker;

/** Each look at the clock moves it by an eighth of a millisecond. */
beforeEach(() => {
  let now = 0;
  vi.spyOn(performance, 'now').mockImplementation(() => (now += 0.125));
  (function tick() {
    turn++;
    ticker = setImmediate(tick);
  })();
});
afterEach(() => {
  clearImmediate(ticker);
  vi.restoreAllMocks();
});

function mostInOneTurn(turns) {
  const counts = new Map();
  for (const one of turns) counts.set(one, (counts.get(one) ?? 0) + 1);
  return Math.max(...counts.values());
}

function stepsOf(work) {
  for (let steps = 0; ; steps++) {
    const { done, value } = work.next();
    if (done) return [steps, value];
  }
}

it('gives all waiting work one slice of each turn', async () => {
  const turns = [];
  function* work() {
    for (let step = 0; step < 200; step++) yield void turns.push(turn);
  }
  const jobs = Array.from({ length: 20 }, () => inTurns(work(), () => true));
  const atOnce = turns.length;
  await Promise.all(jobs);
  expect([atOnce <= 20 * 10, turns.length]).toEqual([true, 4000]);
  expect(mostInOneTurn(turns.slice(atOnce))).toBeLessThan(10);
});

it('begins only a few of the bodies that arrive in one turn', async () => {
  const turns = [];
  function* oneLongStep() {
    for (let look = 0; look < 16; look++) performance.now();
    turns.push(turn);
    yield* [];
  }
  await Promise.all(Array.from({ length: 128 }, () => inTurns(oneLongStep(), () => true)));
  expect([mostInOneTurn(turns) < 8, turns.length]).toEqual([true, 128]);
  await new Promise(setImmediate);
  expect(inTurns(oneLongStep(), () => true)).toBeUndefined();
});

it('states the memory that it keeps of a body of one window', () => {
  const work = parseBody(apiAt('/other'), [Buffer.from(`{"a":[${list(10_000, () => '{}')}]}`)], '');
  expect([...work].reduce((sum, kept) => sum + kept, 0)).toBeGreaterThanOrEqual(10_000 * 256);
});

it('ends work that may not go on, and passes on a failure, with no harm to other work', async () => {
  function* work(last) {
    for (let step = 0; step < 100; step++) yield 10;
    last();
  }
  const [unwanted, wanted] = [vi.fn(), vi.fn()];
  const kept = [];
  const results = await Promise.allSettled([
    inTurns(work(unwanted), (bytes) => kept.push(bytes) < 50),
    inTurns(work(undefined), () => true),
    inTurns(work(wanted), () => true),
  ]);
  expect(results.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'fulfilled']);
  expect([kept, unwanted.mock.calls.length, wanted.mock.calls.length]).toEqual([[0, ...Array(49).fill(10)], 0, 1]);
});

it.each([
  ['escaped quotes', `{"a":"${'\\"'.repeat(MIB)}"}`],
  ['backslashes', `{"a":"${'\\\\'.repeat(MIB)}"}`],
  ['white space', `{"a":[${' '.repeat(MIB)}]}`],
  ['numbers', `{"a":[${'0,'.repeat(MIB)}0]}`],
  ['long names', `{${list(2000, (at) => `"${'É'.repeat(500)}${at}":0`)}}`],
  ['a file', `--b\r\nContent-Disposition: form-data; name=a\r\n\r\n${'\r\n--'.repeat(MIB)}\r\n--b--`],
])('reads at most 32 KiB of %s in a step', (_, text) => {
  const bytes = Buffer.from(text);
  const type = text[0] === '{' ? '' : 'multipart/form-data; boundary=b';
  expect(stepsOf(parseBody(apiAt('/other'), [bytes], type))[0]).toBeGreaterThanOrEqual(bytes.length >> 15);
});

it('has no name of digits hashed, since some releases of Node let a caller make those collide', () => {
  const bytes = Buffer.from(`{${list(600, (at) => `"${at % 2 ? '\\u0031' : 1}${at}":${at}`)}}`);
  const [parse, set] = [vi.spyOn(JSON, 'parse'), vi.spyOn(Map.prototype, 'set')];
  const [, fields] = stepsOf(parseBody(apiAt('/other'), [bytes], ''));
  const hashed = [...parse.mock.results.map(({ value }) => value), ...set.mock.calls.map(([key]) => key)];
  expect(hashed.filter((key) => typeof key === 'string' && /^\d+$/.test(key))).toEqual([]);
  expect([fields.integer('1598'), fields.integer('1599')]).toEqual([598, 599]);
});

it('looks for the start of a body in steps', () => {
  expect(stepsOf(beginsLikeJson([Buffer.alloc(MIB, ' '), Buffer.from('{')]))).toEqual([32, true]);
});

it.each([
  ['media', 1, 'messages', '{"image":"data:"}'],
  ['edits', 3, 'messages', '{"uuid":"a"}'],
  ['tools', 1, 'tools', '{"type":"function"}'],
  ['items', 1, 'input', '{"role":"user"}'],
])('goes through %s one at a time', (_, passes, name, item) => {
  const [api, bytes] = [apiAt('/v1/responses'), Buffer.from(`{"${name}":[${list(5000, () => item)}]}`)];
  const treatment = { server: SERVERS.get('other'), extraMembers: [], counts: true, isolation: STRICT };
  const [, fields] = stepsOf(parseBody(api, [bytes], ''));
  expect(stepsOf(readRequest(api, fields, bytes.length, treatment))[0]).toBeGreaterThanOrEqual(passes * 5000);
});

it('writes a large body over many turns, and says when all of it is out', async () => {
  const pieces = Array.from({ length: 500 }, (_, at) => Buffer.alloc(2 ** 14, at));
  const written = vi.fn();
  const { body, length } = forWriting({ body: pieces, written });
  const [turns, received] = [[], []];
  body.on('data', (piece) => [turns.push(turn), received.push(piece)]);
  await once(body, 'end');
  expect(mostInOneTurn(turns)).toBeLessThan(20);
  expect(Buffer.concat(received).equals(Buffer.concat(pieces))).toBe(true);
  expect([length, written.mock.calls.length]).toEqual([String(500 * 2 ** 14), 1]);
});

it('takes few of the chunks of an upload in one turn', async () => {
  const source = new PassThrough();
  const turns = [];
  const chunks = [];
  for (let count = 0; count < 5000; count++) source.push('a');
  source.push(null);
  discard(source.on('data', (chunk) => [turns.push(turn), chunks.push(chunk)]));
  await once(source, 'end');
  expect([mostInOneTurn(turns) < 20, chunks.join('').length]).toEqual([true, 5000]);
});

it('cuts few encrypted frames in one turn', async () => {
  const turns = [];
  for await (const _ of frames([Buffer.alloc(5000, Buffer.of(0, 0, 0, 1, 7))], 'a')) turns.push(turn);
  expect([mostInOneTurn(turns) < 20, turns.length]).toEqual([true, 1000]);
});
