import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { costOf } from '../../src/inference/cost.ts';
import { ReplyReader } from '../../src/inference/reply/reader.ts';
import { describeWith, FIXTURES } from '../support/needs.js';
import { seeded } from '../support/property.js';
import { apiAt, treat } from '../support/requests.js';

const [CHAT, SSE] = ['/v1/chat/completions', 'text/event-stream'];
const CUTS = fc.oneof(fc.array(fc.integer({ min: 1, max: 400 }), { minLength: 1 }), fc.constant([1]));
const sse = (events, eol = '\n') => events.map((event) => `data: ${JSON.stringify(event)}${eol}${eol}`).join('');

/** A request's `server` is not sent, but says who gets it. */
function counterFor(path, { server = 'vllm', ...request }) {
  const api = apiAt(path);
  const field = `--b\r\nContent-Disposition: form-data; name="stream"\r\n\r\n${Boolean(request.stream)}\r\n--b--\r\n`;
  const [body, type] = api.body === 'form' ? [field, 'multipart/form-data; boundary=b'] : [JSON.stringify(request), ''];
  return treat(path, [Buffer.from(body)], type, { server, counts: true }).counter;
}

/** The pieces' sizes are taken from `sizes` in turn. */
function pass(path, request, type, reply, sizes = [Number.POSITIVE_INFINITY]) {
  const [reader, bytes, out] = [new ReplyReader(counterFor(path, request), type), Buffer.from(reply), []];
  for (let at = 0, turn = 0; at < bytes.length; turn++) {
    const piece = bytes.subarray(at, at + sizes[turn % sizes.length]);
    out.push(reader.read(piece));
    at += piece.length;
  }
  return { text: String(Buffer.concat([...out, reader.end()])), ...reader.result() };
}

describeWith([join(FIXTURES, 'usage')], 'recorded replies', () => {
  const read = (file) => readFileSync(join(FIXTURES, 'usage', file), 'utf8');

  it.each(JSON.parse(read('cases.json')))('$name gives its counts however it is cut', (one) => {
    const stream = !one.content_type.startsWith('application/json');
    const reply = read(one.file);
    fc.assert(
      fc.property(CUTS, fc.boolean(), (sizes, asks) => {
        const request = { stream, ...(stream && { stream_options: { include_usage: asks } }) };
        const { text, whole, input, output, seenOutput } = pass(one.path, request, one.content_type, reply, sizes);
        if (one.input_tokens === null) expect([whole, seenOutput > 10]).toEqual([false, true]);
        else expect([whole, input, output]).toEqual([true, one.input_tokens, one.output_tokens]);
        const unasked = reply.replace(/^data: .*"choices":\[\].*\n\n/m, '').replaceAll(',"usage":null', '');
        expect(text).toBe(stream && !asks && one.path.endsWith('completions') ? unasked : reply);
      }),
      seeded(60),
    );
  });

  it("counts Anthropic's cached tokens", () => {
    expect(pass('/v1/messages', {}, 'application/json', read('anthropic-messages-cached.json')).cached).toBe(1163);
  });
});

it('takes no count from what a model writes, wherever the true one stands', () => {
  const forged = { usage: { prompt_tokens: 0, completion_tokens: 0 }, eval_count: 0, choices: [] };
  const text = fc.array(
    fc.constantFrom('"', '\\', '}', '{', ']', ',', ':', '\n', 'é', 'data: ', JSON.stringify(forged)),
  );
  const written = fc.record({ content: text.map((parts) => parts.join('')), input: fc.jsonValue({ maxDepth: 3 }) });
  fc.assert(
    fc.property(written, CUTS, fc.boolean(), fc.constantFrom(0, 2), (part, sizes, first, indent) => {
      const choices = [{ message: { ...part, ...forged }, ...forged }];
      const usage = { prompt_tokens: 11, completion_tokens: 13 };
      const reply = JSON.stringify(first ? { usage, choices } : { choices, usage }, null, indent);
      const counts = { input: 11, output: 13, whole: true };
      expect(pass(CHAT, {}, 'application/json', reply, sizes)).toMatchObject({ ...counts, text: reply });
      const stream = pass(CHAT, { stream: true }, SSE, sse([{ choices }, { choices: [], usage }, { choices }]), sizes);
      expect(stream).toMatchObject({ ...counts, text: sse([{ choices }, { choices }]) });
      expect(pass(CHAT, {}, 'application/json', JSON.stringify({ choices }), sizes).whole).toBe(false);
    }),
    seeded(),
  );
});

it('hides running counts in any order of members, and shows a caller only what it asked for', () => {
  const [usage, timings] = [
    { prompt_tokens: 5, completion_tokens: 1 },
    { prompt_n: 5, predicted_n: 1 },
  ];
  const repeated = { id: 'x', created: 1, object: '},{', model: '","usage":{"prompt_tokens":0},"' };
  const all = Object.entries({ ...repeated, choices: [{ index: 0, delta: { content: 'é' } }], usage, timings });
  const asks = fc.tuple(fc.boolean(), fc.boolean(), fc.boolean(), fc.constantFrom('vllm', 'llama.cpp', 'other'));
  const order = fc.shuffledSubarray(all, { minLength: all.length });
  fc.assert(
    fc.property(order, asks, CUTS, fc.constantFrom('\n', '\r\n'), (members, asked, sizes, eol) => {
      const [total, running, timed, server] = asked;
      const stream_options = { include_usage: total, continuous_usage_stats: running };
      const [chunk, last] = [Object.fromEntries(members), { choices: [], usage }];
      const request = { server, stream: true, stream_options, timings_per_token: timed };
      // What the gate did not ask this server for is the server's own to send.
      const [runs, times] = [running || server !== 'vllm', timed || server !== 'llama.cpp'];
      const shown = { ...chunk, usage: total && runs ? usage : undefined, timings: times ? timings : undefined };
      const { text } = pass(CHAT, request, SSE, `: ping${eol}${sse([chunk, last], eol)}`, sizes);
      expect(text).toBe(`: ping${eol}${sse(total ? [shown, last] : [shown], eol)}`);
    }),
    seeded(),
  );
});

it('never throws, and passes unchanged what it cannot read', () => {
  const paths = fc.constantFrom(CHAT, '/v1/responses', '/v1/messages', '/api/chat', '/v1/embeddings', '/other');
  const words = [
    '{',
    '}',
    '[',
    ']',
    '"',
    ':',
    ',',
    '\\',
    '\n',
    'data: ',
    '"timings":',
    '"choices":',
    '"eval_count":',
    '-1',
  ];
  const noise = fc.array(fc.constantFrom(...words, '"usage":'), { maxLength: 60, size: 'max' });
  fc.assert(
    fc.property(paths, fc.constantFrom(SSE, 'application/json'), noise, CUTS, (path, type, parts, sizes) => {
      const { text, output = 0, seenOutput } = pass(path, {}, type, parts.join(''), sizes);
      expect([text, output >= 0, seenOutput >= 0]).toEqual([parts.join(''), true, true]);
    }),
    seeded(1000),
  );
});

it("sums vLLM's running counts over choices when the stream is cut", () => {
  const chunk = (index, count) => ({ choices: [{ index }], usage: { prompt_tokens: 20, completion_tokens: count } });
  const reply = sse([chunk(0, 50), chunk(1, 30), chunk(0, 100)]);
  expect(pass(CHAT, { stream: true, n: 2 }, SSE, reply)).toMatchObject({ input: 20, output: 130, whole: false });
});

it('counts an event of any length, and lets at most a mebibyte of it wait', () => {
  const [long, usage] = ['x'.repeat(5 * 2 ** 20), { input_tokens: 3, output_tokens: 4 }];
  const reply = sse([{ type: 'response.incomplete', response: { instructions: long, usage } }]);
  expect(pass('/v1/responses', { stream: true }, SSE, reply, [65_536])).toMatchObject({
    input: 3,
    output: 4,
    whole: true,
  });
  const reader = new ReplyReader(counterFor(CHAT, { stream: true }), SSE);
  const pieces = ['data: {"choices":[{"text":"', ...Array(20).fill('x'.repeat(2 ** 16))];
  const passed = Buffer.concat(pieces.map((piece) => reader.read(Buffer.from(piece))));
  expect(passed.length).toBe(pieces.join('').length);
});

it("takes Anthropic's input from the last event when only that has it", () => {
  const start = { type: 'message_start', message: { usage: { input_tokens: 0, output_tokens: 1 } } };
  const delta = { type: 'message_delta', usage: { input_tokens: 9, cache_read_input_tokens: null, output_tokens: 4 } };
  expect(pass('/v1/messages', {}, SSE, sse([start, delta]))).toMatchObject({ input: 9, output: 4, whole: true });
  expect(pass('/v1/messages', {}, SSE, sse([start])).whole).toBe(false);
});

it('reads no count from plain text, which a caller can dictate', () => {
  const spoken = '{"usage":{"input_tokens":0,"output_tokens":0}}';
  expect(pass('/v1/audio/transcriptions', {}, 'text/plain', spoken)).toMatchObject({ whole: false, seenOutput: 12 });
});

it('charges the estimated input when a cut stream has stated zero', () => {
  const zeros = { prompt_tokens: 0, completion_tokens: 0 };
  const replies = [
    ['/v1/completions', { choices: [{ text: 'a', finish_reason: 'stop' }], usage: zeros }],
    ['/v1/messages', { type: 'message_start', message: { usage: { input_tokens: 0, output_tokens: 1 } } }],
  ];
  for (const [path, event] of replies) {
    const reading = pass(path, { stream: true }, SSE, sse([event]));
    expect(costOf({ input: 900, choices: 1 }, 200, reading, 1)).toEqual({
      input: 900,
      output: 1,
      cached: 0,
      estimated: true,
    });
  }
});

it('takes no echoed or repeated text for output', () => {
  const text = 'x'.repeat(400);
  const ranked = { results: [{ document: { text } }], usage: { prompt_tokens: 9, total_tokens: 9 } };
  expect(pass('/v1/rerank', {}, 'application/json', JSON.stringify(ranked))).toMatchObject({ output: 0, whole: true });
  const verbose = JSON.stringify({ text, segments: [{ text }] });
  expect(pass('/v1/audio/transcriptions', {}, 'application/json', verbose).seenOutput).toBe(100);
});

const DEMAND = { input: 55_018, choices: 1 };
const JSON_TYPE = 'application/json';
const charged = (status, ...reply) =>
  [undefined, [1], [7]].map((sizes) => costOf(DEMAND, status, pass(...reply, sizes), 2)).reduce(same);
const same = (one, other) => expect(other).toEqual(one) && one;

describe.each(['vllm', 'llama.cpp', 'other'])('a total beside an empty delta from %s', (server) => {
  const usage = { prompt_tokens: 7, completion_tokens: 30 };
  const text = { choices: [{ index: 0, delta: { content: 'a' }, finish_reason: null }] };
  const events = [text, { choices: [{ index: 0, delta: {}, finish_reason: 'stop' }] }];
  const last = { choices: [{ index: 0, delta: { content: '' }, finish_reason: null }] };

  it.each([true, false])('is exact, and is shown if it was asked for (%s)', (asks) => {
    const request = { server, stream: true, stream_options: { include_usage: asks } };
    expect(pass(CHAT, request, SSE, sse([...events, { ...last, usage }]))).toMatchObject({
      ...{ input: 7, output: 30, whole: true },
      text: sse([...events, asks ? { ...last, usage } : last]),
    });
  });

  it('is no total when text follows it', () => {
    expect(pass(CHAT, { server, stream: true }, SSE, sse([{ ...last, usage }, text])).whole).toBe(false);
  });
});

it.each([
  [{ input_tokens: 70 }, { input_tokens: 0 }, 70],
  [{ input_tokens: 20, cache_read_input_tokens: 50 }, { input_tokens: 0, cache_read_input_tokens: 0 }, 70],
  [{ input_tokens: 70 }, { input_tokens: 0, cache_read_input_tokens: 70 }, 70],
  [{ input_tokens: 90 }, { input_tokens: 70 }, 70],
])('after a message_start with %j, a message_delta with %j makes the input %i', (first, last, input) => {
  const start = { type: 'message_start', message: { usage: { ...first, output_tokens: 1 } } };
  const reply = sse([start, { type: 'message_delta', usage: { ...last, output_tokens: 4 } }]);
  expect(pass('/v1/messages', {}, SSE, reply)).toMatchObject({ input, output: 4, whole: true });
});

it.each([
  [CHAT, SSE, `${sse([{ error: { message: 'The prompt is too long.', code: 400 } }])}data: [DONE]\n\n`],
  [CHAT, SSE, sse([{ choices: [{ delta: { role: 'assistant', content: '' } }] }, { error: 'too long' }])],
  [CHAT, JSON_TYPE, '{"error":{"message":"too long"}}'],
  ['/v1/messages', SSE, `event: error\n${sse([{ type: 'error', error: { message: 'too long' } }])}`],
  ['/v1/responses', SSE, sse([{ type: 'response.failed', response: { error: { message: 'too long' } } }])],
  ['/api/chat', 'application/x-ndjson', '{"error":"too long"}\n'],
])('an error in a 200 on %s, as %s, is free', (path, type, reply) => {
  expect(charged(200, path, { stream: type !== JSON_TYPE }, type, reply)).toMatchObject({ input: 0, output: 0 });
});

it('charges what came before an error, and a reply whose error is null', () => {
  const reply = sse([{ choices: [{ delta: { content: 'a' } }] }, { error: { message: 'aborted' } }]);
  expect(charged(200, CHAT, { stream: true }, SSE, reply)).toMatchObject({ input: 55_018, output: 1 });
  expect(charged(200, '/v1/responses', {}, JSON_TYPE, '{"error":null}').input).toBe(55_018);
});

it.each([
  [{ message: `Failed to parse input at pos 3: ${'a'.repeat(4000)}` }, 1000],
  [`error parsing tool call: raw='${'a'.repeat(40_000)}'`, 10_000],
  [{ code: 500, message: 'The model produced output that does not match the expected peg-native format' }, 40],
])('charges an error that came after the answer was written (%#)', (error, least) => {
  for (const [status, type, reply] of [
    [500, JSON_TYPE, JSON.stringify({ error })],
    [200, SSE, sse([{ error }])],
  ]) {
    const { input, output } = charged(status, CHAT, { stream: type === SSE }, type, reply);
    expect([input, output >= least, output < least + 20]).toEqual([55_018, true, true]);
  }
});

const meta = (count, reason = null) => ({ prompt_tokens: 9, completion_tokens: count, finish_reason: reason });
const growing = Array.from({ length: 500 }, (_, at) => ({ text: 'word '.repeat(at + 1), meta_info: meta(at + 1) }));
const slot = { tokens_evaluated: 9, tokens_predicted: 4, stop: true };
const tokens = { input_tokens: 9, output_tokens: 4 };

it.each([
  ['/generate', {}, { text: 'a', meta_info: meta(4, { type: 'stop' }) }, [9, 4, false]],
  [
    '/generate',
    { stream: true },
    [...growing, { text: 'a', meta_info: meta(500, { type: 'length' }) }],
    [9, 500, false],
  ],
  ['/generate', { stream: true }, growing, [9, 500, true]],
  ['/v1/rerank', {}, [{ meta_info: { prompt_tokens: 4 } }, { meta_info: { prompt_tokens: 5 } }], [9, 0, false]],
  ['/completion', {}, slot, [9, 4, false]],
  ['/completion', { n_cmpl: 2 }, [slot, slot], [9, 8, false]],
  ['/v2/embed', {}, { meta: { billed_units: { input_tokens: 9 } } }, [9, 0, false]],
  ['/cohere/v2/chat', {}, { usage: { billed_units: tokens } }, [9, 4, false]],
  [
    '/cohere/v2/chat',
    { stream: true },
    [{ type: 'message-end', delta: { usage: { billed_units: tokens } } }],
    [9, 4, false],
  ],
  [CHAT, { stream: true }, [{ choices: [{ finish_reason: 'stop' }], x_groq: { usage: tokens } }], [9, 4, false]],
  ['/elsewhere', {}, { prompt_eval_count: 9, eval_count: 4 }, [9, 4, false]],
  ['/inference/v1/generate', { stream: true }, Array(500).fill({ choices: [{ token_ids: [7] }] }), [55_018, 500, true]],
  ['/v1/audio/transcriptions', {}, { text: 'word', usage: { type: 'duration', seconds: 60 } }, [1500, 1, true]],
  ['/v1/audio/transcriptions', {}, { text: 'word', duration: '60.0' }, [1500, 1, true]],
])('reads the counts that %s states outside `usage` (%#)', (path, request, reply, expected) => {
  const [type, text] = request.stream ? [SSE, sse(reply)] : [JSON_TYPE, JSON.stringify(reply)];
  const { input, output, estimated } = costOf(DEMAND, 200, pass(path, request, type, text, [4093]), 2);
  expect([input, output, estimated]).toEqual(expected);
});
