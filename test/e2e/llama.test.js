/** The gate before a real llama.cpp server, whose own counters are the measure. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import Anthropic from '@anthropic-ai/sdk';
import OpenAI from 'openai';
import { Agent, fetch } from 'undici';
import { expect, it, onTestFinished } from 'vitest';
import { bearer, begin, eventually, KEYED, newKey, openGate, scrape, send } from '../support/gate.js';
import { ask, CHAT, eventsIn, HELLO, openCounting } from '../support/inference.js';
import { startLlama } from '../support/llama.js';
import { describeWith, ROOT } from '../support/needs.js';
import { freePort } from '../support/servers.js';

const EXAMPLE = join(ROOT, 'examples/upstreams/llama-cpp.yaml');
const sum = (records, name) => records.reduce((total, record) => total + record[name], 0);

function clientsOf({ url }) {
  const dispatcher = new Agent({ connect: { rejectUnauthorized: false } });
  onTestFinished(() => dispatcher.destroy());
  const sent = [];
  const counted = (target, init) => sent.push(target) && fetch(target, { ...init, dispatcher });
  const options = { apiKey: newKey(), fetch: counted };
  return {
    sent,
    openai: new OpenAI({ ...options, baseURL: `${url}/v1` }),
    anthropic: new Anthropic({ ...options, baseURL: url }),
  };
}

describeWith(['llama-server'], 'llama.cpp', () => {
  it("streams to the official SDKs, and the gate's totals are the server's", async () => {
    const [llama, metrics] = [await startLlama('tiny'), await freePort()];
    const gate = await openCounting({ 'metrics-port': metrics, upstream: { 'shared-cache': true } }, llama);
    const { openai, anthropic } = clientsOf(gate);
    const request = { model: 'tiny', messages: HELLO, max_tokens: 20 };
    let text = '';
    for await (const chunk of await openai.chat.completions.create({ ...request, stream: true })) {
      text += chunk.choices[0].delta.content ?? '';
      expect(chunk.usage).toBeUndefined();
    }
    expect(text).toHaveLength(20);
    const asking = openai.chat.completions.stream({ ...request, stream_options: { include_usage: true } });
    expect((await asking.finalChatCompletion()).usage.completion_tokens).toBe(20);
    expect((await anthropic.messages.stream(request).finalMessage()).content[0].text).toHaveLength(20);
    await anthropic.messages.create(request);
    await openai.chat.completions.create(request);
    const prompts = { model: 'tiny', prompt: ['one', 'and another'], max_tokens: 5, stream: true };
    for await (const { usage } of await openai.completions.create(prompts)) expect(usage).toBeUndefined();
    const response = { model: 'tiny', input: 'Hi', max_output_tokens: 7 };
    for await (const { type } of await openai.responses.create({ ...response, stream: true }))
      expect(type).toMatch(/^response\./);
    await openai.responses.create(response);

    const { input, output } = await llama.counted();
    expect(output).toBe(5 * 20 + 2 * 5 + 2 * 7);
    await eventually(() => scrape(metrics)).toMatchObject({
      'teegate_tokens_total{model="tiny",direction="output"}': output,
    });
    const records = await gate.recorded();
    expect(records.map(({ estimated }) => estimated)).toEqual(Array(8).fill(false));
    // The server does not count what it found in its cache.
    expect(sum(records, 'cached_tokens')).toBeGreaterThan(0);
    expect([sum(records, 'input_tokens') - sum(records, 'cached_tokens'), sum(records, 'output_tokens')]).toEqual([
      input,
      output,
    ]);
  });

  it('counts the choices that the server leaves out, and its own route', async () => {
    const llama = await startLlama('tiny');
    const gate = await openCounting({}, llama);
    for (const stream of [true, false]) await ask(gate.port, { n: 3, max_tokens: 10, stream });
    await ask(gate.port, { prompt: 'a', n_predict: 10, response_fields: ['content'] }, { path: '/completion' });
    const records = await gate.recorded();
    expect(records.map((record) => [record.output_tokens, record.estimated])).toEqual([
      [30, false],
      [30, true],
      [10, false],
    ]);
    expect((await llama.counted()).output).toBe(70);
  });

  it('charges an answer that comes in an error, in a list, or without its text', async () => {
    const llama = await startLlama('tiny');
    const gate = await openCounting({}, llama);
    const unparsable = { max_tokens: 200, grammar: 'root ::= [a-z]{190} [^\\x00-\\x7f]*', logit_bias: [[258, 100]] };
    expect((await ask(gate.port, unparsable)).status).toBe(500);
    const native = { prompt: ['a', 'b', 'c'], n_predict: 20, response_fields: ['tokens'] };
    await ask(gate.port, native, { path: '/completions' });
    await ask(gate.port, ' '.repeat(100) + JSON.stringify(native), { path: '/completion' });
    expect((await ask(gate.port, `\ufeff${JSON.stringify(native)}`, { path: '/completion' })).status).toBe(400);
    const [quoted, ...lists] = (await gate.recorded()).map((record) => record.output_tokens);
    expect([quoted > 50, ...lists]).toEqual([true, 60, 60]);
  });

  it('routes between a chat model and an embedding model', async () => {
    const [chat, embedder] = [await startLlama('tiny'), await startLlama('embed', '--embeddings', '--pooling', 'mean')];
    const entry = ({ port }, models) => ({ url: `http://127.0.0.1:${port}`, models, 'health-path': '/health' });
    const gate = await openCounting({ upstreams: [entry(chat, 'tiny'), entry(embedder, 'embed')] });
    const { openai } = clientsOf(gate);
    expect((await openai.models.list()).data.map(({ id }) => id)).toEqual(['tiny', 'embed']);
    const { usage } = await openai.embeddings.create({ model: 'embed', input: ['one', 'two'] });
    await expect(openai.embeddings.create({ model: 'none', input: 'a' })).rejects.toThrow(OpenAI.NotFoundError);
    expect(await gate.recorded()).toMatchObject([
      { model: 'embed', input_tokens: usage.prompt_tokens, output_tokens: 0, estimated: false },
    ]);
  });

  it('stops at a hang-up, which is charged what was read and written', async () => {
    const llama = await startLlama('tiny');
    const gate = await openCounting({}, llama);
    const { upload, response, cancel } = begin(gate.port, CHAT, {
      method: 'POST',
      headers: { ...bearer(), 'x-conversation-id': 'a' },
    });
    upload.end(JSON.stringify({ messages: HELLO, stream: true }));
    const [first] = await once((await response).stream, 'data');
    cancel();
    const whole = await ask(gate.port, { max_tokens: 1 });
    const record = (await gate.recorded()).find(({ estimated }) => estimated);
    expect(record.input_tokens).toBe(whole.json.usage.prompt_tokens);
    expect(record.output_tokens).toBeGreaterThanOrEqual(eventsIn(String(first).replace(/.*$/, '')).length - 1);
    expect(record.output_tokens).toBeGreaterThan(0);
  });

  const SECRET = 'The code of the safe is four seven one one. '.repeat(4);
  const GUESSES = {
    [CHAT]: { messages: [{ role: 'user', content: SECRET }], max_tokens: 1 },
    '/v1/messages': { messages: [{ role: 'user', content: SECRET }], max_tokens: 1 },
    '/v1/responses': { input: SECRET, max_output_tokens: 1 },
    '/v1/completions': { prompt: `<|im_start|>user\n${SECRET}`, max_tokens: 1 },
    '/completion': { prompt: `<|im_start|>user\n${SECRET}`, n_predict: 1, response_fields: ['id_slot', 'timings'] },
  };
  /** One key chats, and another sends the same text to `path`. */
  async function guess({ port }, path, stream = false) {
    expect((await ask(port, GUESSES[CHAT])).status).toBe(200);
    return ask(port, { ...GUESSES[path], stream, cache_prompt: true, verbose: true, id_slot: 3 }, { path });
  }
  const LEAK = /"(cached_tokens|cache_n|cache_read_input_tokens)":[1-9]|"id_slot":\d|__verbose/;

  it.each([
    ['keys alone', KEYED],
    ['strict isolation', { ...KEYED, 'isolate-callers': true }],
  ])("tells a second key nothing of the first's chat, started as the example says, with %s", async (_, settings) => {
    const flags = /llama-server .*--port \d+ (.*)/.exec(readFileSync(EXAMPLE, 'utf8'))[1].split(' ');
    const gate = await openGate({ ...settings, 'upstream-port': (await startLlama('tiny', ...flags)).port }, null);
    for (const path in GUESSES) {
      for (const stream of [false, true]) {
        const { status, text } = await guess(gate, path, stream);
        expect([path, status, LEAK.exec(text)?.[0]]).toEqual([path, 200, undefined]);
      }
    }
    const fields = new FormData();
    fields.set('prompt', SECRET);
    const form = new Response(fields);
    const headers = { ...bearer(), ...Object.fromEntries(form.headers) };
    expect((await ask(gate.port, await form.text(), { path: '/completion', headers })).status).toBe(400);
    for (const path of ['/slots', '/props', '/metrics', '/lora-adapters', '/v1/models?reload=1'])
      expect((await send(gate.port, path, { headers: bearer() })).status).toBe(403);
  });

  it('tells it nothing without those flags either, and closes the path that would', async () => {
    const gate = await openGate({ ...KEYED, 'upstream-port': (await startLlama('tiny')).port }, null);
    for (const path of Object.keys(GUESSES).filter((one) => one !== '/v1/messages'))
      expect([path, LEAK.exec((await guess(gate, path)).text)?.[0]]).toEqual([path, undefined]);
    for (const stream of [false, true]) {
      await expect(guess(gate, '/v1/messages', stream)).rejects.toMatchObject({ code: 'ECONNRESET' });
      const { status, text } = await guess(gate, '/v1/messages', stream);
      expect([status, text]).toEqual([503, expect.stringContaining('upstream.shared-cache')]);
      await gate.reload({});
    }
    expect(gate.logs.filter(({ msg }) => msg.includes('--no-cache-prompt'))).toHaveLength(2);
  });

  it.each([{ upstream: { 'shared-cache': true } }, { 'isolate-callers': false }])(
    'reuses prompts with %j',
    async (settings) => {
      const gate = await openGate({ ...KEYED, ...settings, 'upstream-port': (await startLlama('tiny')).port }, null);
      await ask(gate.port, GUESSES[CHAT]);
      expect((await ask(gate.port, GUESSES[CHAT])).json.usage.prompt_tokens_details.cached_tokens).toBeGreaterThan(100);
    },
  );

  it.each([
    [CHAT, { max_tokens: 300 }],
    ['/completion', { prompt: 'a', n_predict: 300 }],
  ])('lets parallel requests to %s overspend by one at most', async (path, body) => {
    const llama = await startLlama('tiny');
    const gate = await openCounting({ limits: { 'tokens-per-day': 1000 } }, llama);
    const headers = bearer();
    await Promise.all(Array.from({ length: 12 }, () => ask(gate.port, body, { path, headers })));
    const [records, { input, output }] = [await gate.recorded(), await llama.counted()];
    expect([sum(records, 'input_tokens'), sum(records, 'output_tokens')]).toEqual([input, output]);
    expect([records.length > 1, input + output - (input + output) / records.length < 1000]).toEqual([true, true]);
  });

  it("does not have OpenAI's SDK retry a spent day", async () => {
    const { openai, sent } = clientsOf(
      await openCounting({ limits: { 'tokens-per-day': 50 } }, await startLlama('tiny')),
    );
    const chat = () => openai.chat.completions.create({ model: 'tiny', messages: HELLO, max_tokens: 5 });
    await chat();
    await expect(chat()).rejects.toMatchObject({ status: 429, code: 'insufficient_quota' });
    expect(sent).toHaveLength(2);
  });
});
