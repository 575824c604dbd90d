/** The official clients, reading paced and padded streams from real servers. */
import { createOpenAICompatible } from '@ai-sdk/openai-compatible';
import Anthropic from '@anthropic-ai/sdk';
import { streamText } from 'ai';
import { Ollama } from 'ollama';
import OpenAI from 'openai';
import { expect, it, onTestFinished } from 'vitest';
import { attestedFetch } from '../../src/client/index.ts';
import { bearer, newKey } from '../support/gate.js';
import { HELLO, openCounting } from '../support/inference.js';
import { startLlama, startOllama } from '../support/llama.js';
import { describeWith } from '../support/needs.js';

const TOKENS = 60;
const ASKED = { model: 'tiny', temperature: 0, stream: true };

/** Each gives the pieces of an answer's text. */
const READERS = {
  async *OpenAI(url, fetch) {
    const client = new OpenAI({ baseURL: `${url}/v1`, apiKey: newKey(), fetch });
    const stream = await client.chat.completions.create({ ...ASKED, messages: HELLO, max_tokens: TOKENS });
    for await (const { choices } of stream) yield choices[0]?.delta.content;
  },
  async *"OpenAI's Responses"(url, fetch) {
    const client = new OpenAI({ baseURL: `${url}/v1`, apiKey: newKey(), fetch });
    for await (const { delta } of await client.responses.create({ ...ASKED, input: 'Hi', max_output_tokens: TOKENS }))
      yield delta;
  },
  async *Anthropic(url, fetch) {
    const client = new Anthropic({ baseURL: url, apiKey: newKey(), fetch });
    for await (const { delta } of await client.messages.create({ ...ASKED, messages: HELLO, max_tokens: TOKENS }))
      yield delta?.text;
  },
  async *'the AI SDK'(url, fetch) {
    const model = createOpenAICompatible({ name: 'gate', baseURL: `${url}/v1`, apiKey: newKey(), fetch })('tiny');
    yield* streamText({ model, messages: HELLO, temperature: 0, maxOutputTokens: TOKENS }).textStream;
  },
};

async function* readOllama(host, fetch) {
  const options = { num_predict: TOKENS, temperature: 0 };
  const stream = await new Ollama({ host, fetch, headers: bearer() }).chat({ ...ASKED, messages: HELLO, options });
  for await (const { message } of stream) yield message.content;
}

async function textOf(pieces) {
  let text = '';
  for await (const piece of pieces) text += piece ?? '';
  return text;
}

async function expectSameText(server, readers) {
  const gate = await openCounting({ upstream: { 'shared-cache': true } }, server);
  const attested = attestedFetch({ allowAnySoftware: true, allowSimulated: true, offline: true });
  onTestFinished(attested.close);
  for (const [name, read] of Object.entries(readers)) {
    let wire;
    async function recording(...request) {
      const reply = await attested(...request);
      wire = reply.clone().text();
      return reply;
    }
    const direct = await textOf(read(`http://127.0.0.1:${server.port}`, fetch));
    expect([name, direct.length > 0, await textOf(read(gate.url, recording))]).toEqual([name, true, direct]);
    expect(await wire).toMatch(/^:? {100}/m);
  }
}

describeWith(['llama-server'], 'llama.cpp', () => {
  it('gives each SDK the same text through the gate as without it', async () =>
    expectSameText(await startLlama('tiny'), READERS));
});

describeWith(['ollama'], 'Ollama', () => {
  it('gives each SDK and its own client the same text through the gate as without it', async () =>
    expectSameText(await startOllama(), { ...READERS, Ollama: readOllama }));
});
