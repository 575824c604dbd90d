/** Receipts from real servers through the official SDKs, in the command, and in Chromium. */
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Anthropic from '@anthropic-ai/sdk';
import { Ollama } from 'ollama';
import OpenAI from 'openai';
import { expect, it, onTestFinished } from 'vitest';
import { attestedFetch } from '../../src/client/index.ts';
import { startKds } from '../../src/testing.ts';
import { verify } from '../../src/verify/index.ts';
import { loadClient, useChromium } from '../support/chromium.js';
import { scratch, teegate } from '../support/cli.js';
import { json } from '../support/evidence.js';
import { bearer, newKey, openGate, startUpstream } from '../support/gate.js';
import { openSevShim, PINNED, snp } from '../support/impostors.js';
import { CHAT, HELLO, openCounting } from '../support/inference.js';
import { startLlama, startOllama } from '../support/llama.js';
import { describeWith } from '../support/needs.js';
import { choose, file, listed, PAGE, verdictOf } from '../support/page.js';
import { HEADER } from '../support/receipts.js';

const ON = { receipts: true, upstream: { 'shared-cache': true } };
const ASKED = { model: 'tiny', messages: HELLO, max_tokens: 20, temperature: 0 };
/** Its `format` makes it look like evidence of an unknown kind. */
const REQUEST = JSON.stringify({ ...ASKED, stream: true, format: 'json' });

function clientOf(options) {
  const client = attestedFetch({ ...PINNED, ...options });
  onTestFinished(client.close);
  return client;
}

async function useSdks(url, fetch) {
  const options = { apiKey: newKey(), fetch, maxRetries: 0 };
  const [openai, anthropic] = [
    new OpenAI({ ...options, baseURL: `${url}/v1` }),
    new Anthropic({ ...options, baseURL: url }),
  ];
  const response = { model: 'tiny', input: 'Hi', max_output_tokens: 20, temperature: 0 };
  let text = '';
  for await (const { delta } of await openai.responses.create({ ...response, stream: true })) text += delta ?? '';
  return [
    text,
    await openai.chat.completions.stream(ASKED).finalContent(),
    (await openai.chat.completions.create(ASKED)).choices[0].message.content,
    await anthropic.messages.stream(ASKED).finalText(),
    (await anthropic.messages.create(ASKED)).content[0].text,
  ];
}

async function useOllama(host, fetch) {
  const [options, texts] = [{ num_predict: 20, temperature: 0 }, []];
  const client = new Ollama({ host, fetch, headers: bearer() });
  for await (const { message } of await client.chat({ ...ASKED, options, stream: true })) texts.push(message.content);
  return [texts.join('')];
}

/** The SDKs read through a client that takes receipts out, and then through one that asks and leaves them in. */
async function expectReceipts(server, use) {
  const [gate, saved] = [await openCounting(ON, server), []];
  const texts = await use(gate.url, clientOf({ onReceipt: (one) => void saved.push(one) }));
  expect(texts.map(({ length }) => length > 0)).not.toContain(false);
  const plain = clientOf();
  function asking(url, init) {
    const headers = new Headers(init.headers);
    headers.set(HEADER, 'ab'.repeat(32));
    return plain(url, { ...init, headers });
  }
  expect(await use(gate.url, asking)).toEqual(texts);
  const records = (await gate.recorded()).slice(0, texts.length);
  const results = await Promise.all(saved.map((one) => verify(json(one), { allowSimulated: true })));
  expect(results.map(({ receipt }) => receipt)).toMatchObject(records.map((one) => ({ ...one, complete: true })));
  expect(records).toMatchObject(
    texts.map(() => ({ model: expect.stringMatching(/^tiny/), output_tokens: 20, estimated: false })),
  );
}

describeWith(['llama-server'], 'llama.cpp', () => {
  it("streams to OpenAI's and Anthropic's SDKs, whose receipts are the usage records", async () =>
    expectReceipts(await startLlama('tiny'), useSdks));
});

describeWith(['ollama'], 'Ollama', () => {
  it('streams to its own SDK, whose receipt is the usage record', async () =>
    expectReceipts(await startOllama(), useOllama));
});

/** Of a gate that has gone since. */
async function oneExchange(request = REQUEST) {
  const [gate, saved] = [await openCounting(ON), []];
  const client = clientOf({ onReceipt: (one) => void saved.push(one) });
  const reply = await (await client(gate.url + CHAT, { method: 'POST', body: request, headers: bearer() })).text();
  const [record] = await gate.recorded();
  return { record, receipt: json(saved[0]), request, reply };
}

function commandIn(cwd) {
  return (...args) => teegate(['verify', ...args, '--allow-simulated'], { cwd, env: { XDG_CACHE_HOME: cwd } });
}

it('the command checks a receipt and its bodies offline, and says what answered', async () => {
  const [{ record, ...files }, cwd] = [await oneExchange(), scratch()];
  for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), content);
  const run = (...args) => commandIn(cwd)('receipt', '--offline', ...args);
  const bodies = ['--request', 'request', '--reply', 'reply'];
  const { status, stdout } = await run(...bodies, '--measurement', snp.measurement, '--json');
  expect([status, JSON.parse(stdout).receipt]).toMatchObject([0, { ...record, complete: true }]);
  expect((await run(...bodies)).stdout).toMatch(
    /7 in \(0 cached\), 20 out.*a whole reply of the model tiny, at \S+ by its host's word/s,
  );
  expect(await run('--reply', 'request')).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('the reply is not the one'),
  });
  expect((await run('--measurement', '00'.repeat(48))).status).toBe(1);
  for (const misuse of [
    ['--reply', 'missing'],
    ['--reply', ''],
    ['--save', 'copy'],
  ])
    expect((await run(...misuse)).status).toBe(2);
});

it.each(['snp', 'tdx'])("--save keeps a gate's %s evidence, if it has passed", async (platform) => {
  const [gate, cwd] = [await openGate({}, undefined, platform), scratch()];
  const run = (...args) => commandIn(cwd)(...args, '--offline', '--json');
  expect((await run(gate.url, '--save', 'saved', '--measurement', '00'.repeat(48))).status).toBe(1);
  expect(existsSync(join(cwd, 'saved'))).toBe(false);
  expect((await run(gate.url, '--reply', process.execPath)).status).toBe(2);
  const live = JSON.parse((await run(gate.url, '--save', 'saved')).stdout);
  await gate.close();
  expect(JSON.parse((await run('saved')).stdout)).toMatchObject({
    verified: true,
    claims: live.claims,
    data: live.data,
  });
});

it('--save keeps the collateral that had to be fetched', async () => {
  const [server, kds, cwd] = [await openSevShim(), await startKds([snp]), scratch()];
  onTestFinished(kds.close);
  expect((await commandIn(cwd)(server.url, '--kds-url', kds.url, '--save', 'saved')).status).toBe(0);
  expect((await commandIn(cwd)('saved', '--offline')).status).toBe(0);
  writeFileSync(join(cwd, 'bare'), JSON.parse(readFileSync(join(cwd, 'saved'))).evidence);
  expect((await commandIn(cwd)('bare', '--offline')).status).toBe(3);
});

describeWith(['chromium'], 'in Chromium', () => {
  const open = useChromium();
  const statusOf = (page, name) => page.locator(`[data-check=${name}]`).getAttribute('class');

  it('the client checks and hands over the receipts of a stream and a whole reply', async () => {
    const site = `http://127.0.0.1:${(await startUpstream((_, res) => res.end('an app'))).port}`;
    const [{ page, problems }, gate] = [await open(site), await openCounting({ ...ON, cors: { origins: [site] } })];
    await loadClient(page, { allowAnySoftware: true });
    for (const request of [REQUEST, JSON.stringify(ASKED)]) {
      const { saved, reply } = await page.evaluate(
        async ([url, init, measurement]) => {
          const kept = [];
          const onReceipt = (one) => kept.push(one);
          const client = window.teegate.attestedFetch({ measurements: [measurement], allowSimulated: true, onReceipt });
          return { reply: await (await client(url, init)).text(), saved: kept };
        },
        [gate.url + CHAT, { method: 'POST', body: request, headers: bearer() }, snp.measurement],
      );
      const bodies = { request: Buffer.from(request), reply: Buffer.from(reply) };
      const { receipt } = await verify(json(saved[0]), { allowSimulated: true, bodies });
      expect([saved.length, receipt]).toMatchObject([1, { complete: true, output_tokens: 20 }]);
    }
    expect(problems).toEqual([]);
  });

  it('the page checks a receipt, and finds its bodies by their content in any order', async () => {
    const { receipt, request, reply } = await oneExchange(REQUEST + ' '.repeat(5 * 2 ** 20));
    const { page, problems } = await open(PAGE);
    await choose(page, file(reply, 'a'));
    expect((await verdictOf(page)).kind).toBe('mistake');
    await choose(page, file(receipt, 'b'));
    await page.locator('[data-check=receipt]').waitFor();
    expect([await statusOf(page, 'receipt-request'), await statusOf(page, 'receipt-reply')]).toEqual([
      'skipped',
      'passed',
    ]);
    await choose(page, file(request, 'c'));
    await page.locator('[data-check=receipt-request].passed').waitFor();
    expect(await listed(page)).toEqual(['b\nReceipt', 'a\nThe reply', 'c\nThe request']);
    expect((await verdictOf(page)).text).toMatch(/Do not rely on this receipt.*tiny.*20 out.*host's word/s);
    await choose(page, file(reply.replace('abc', 'abd'), 'a'));
    await page.getByText('is not the request or the reply').waitFor();
    expect([(await verdictOf(page)).kind, problems]).toEqual(['mistake', []]);
  });

  it('the page rejects a changed receipt, and keeps it beside a request that looks like evidence', async () => {
    const { receipt, request } = await oneExchange();
    const saved = JSON.parse(receipt);
    const { page } = await open(PAGE);
    const jws = saved.jws.replace(/\.[^.]+$/, `.${'A'.repeat(86)}`);
    await choose(page, file(json({ ...saved, jws }), 'a'), file(request, 'b'));
    expect(await verdictOf(page)).toEqual({ kind: 'rejected', text: expect.stringContaining('Do not rely') });
    expect([await statusOf(page, 'receipt'), await listed(page)]).toEqual(['failed', ['a\nReceipt', 'b\nThe request']]);
  });
});
