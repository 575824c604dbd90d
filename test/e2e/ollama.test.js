/** The gate before a real Ollama. */
import { expect, it } from 'vitest';
import { bearer, KEYED, openGate, send } from '../support/gate.js';
import { ask, CHAT, openCounting } from '../support/inference.js';
import { startOllama } from '../support/llama.js';
import { describeWith } from '../support/needs.js';

const SHARED = { 'shared-cache': true };
const GENERATING = {
  [CHAT]: { max_tokens: 5 },
  '/v1/completions': { prompt: 'a', max_tokens: 5 },
  '/v1/messages': { max_tokens: 5 },
  '/v1/responses': { input: 'a', max_output_tokens: 5 },
  '/api/chat': { options: { num_predict: 5 } },
  '/api/generate': { prompt: 'a', template: '', options: { num_predict: 5 } },
};
const loaded = async ({ url }) => (await (await fetch(`${url}/api/ps`)).json()).models;
const spent = (records) => records.map((record) => record.input_tokens + record.output_tokens);

describeWith(['ollama'], 'Ollama', () => {
  it('gets no prompt from a gate with keys alone, and no administration', async () => {
    const ollama = await startOllama();
    const { port, logs } = await openGate({ ...KEYED, 'upstream-port': ollama.port }, null);
    for (const path of [...Object.keys(GENERATING), '/api/embed', '/api/embeddings', '/v1/embeddings']) {
      const { status, text } = await ask(port, GENERATING[path], { path });
      expect([path, status, text]).toEqual([path, 503, expect.stringContaining('upstream.shared-cache')]);
    }
    expect((await ask(port, { source: 'tiny', destination: 'b' }, { path: '/api/copy' })).status).toBe(403);
    expect((await send(port, '/api/ps', { headers: bearer() })).status).toBe(403);
    expect((await send(port, '/api/tags', { headers: bearer() })).json.models).toMatchObject([{ name: 'tiny:latest' }]);
    expect(await loaded(ollama)).toEqual([]);
    expect(logs).toContainEqual(expect.objectContaining({ level: 'error', server: 'ollama' }));
  });

  it.each([undefined, true])('is counted exactly and stays loaded, with isolate-callers %s', async (strict) => {
    const ollama = await startOllama();
    const gate = await openCounting({ upstream: SHARED, ...(strict && { 'isolate-callers': true }) }, ollama);
    for (const path in GENERATING) {
      for (const stream of [true, false])
        expect([path, (await ask(gate.port, { ...GENERATING[path], stream }, { path })).status]).toEqual([path, 200]);
    }
    const [before] = await loaded(ollama);
    const unloading = { keep_alive: 0, shift: false, options: { num_predict: 5, num_ctx: 512 } };
    const { headers } = await ask(gate.port, unloading, { path: '/api/chat' });
    expect(headers['x-teegate-dropped']).toBe('keep_alive, shift, num_ctx');
    expect(await loaded(ollama)).toMatchObject([{ context_length: before.context_length }]);
    const records = await gate.recorded();
    expect(records.map((record) => [record.output_tokens, record.estimated])).toEqual(Array(13).fill([5, false]));
  });

  it('lets parallel requests overspend by one at most, with no limit of their own, and refuses a template', async () => {
    const settings = { 'isolate-callers': false, limits: { 'tokens-per-day': 1000 } };
    const [gate, headers] = [await openCounting(settings, await startOllama()), bearer()];
    const template = '{{range 3000}}a{{end}}';
    expect((await ask(gate.port, { prompt: 'a', template }, { path: '/api/generate', headers })).status).toBe(400);
    const paths = [CHAT, '/api/chat', '/api/generate'];
    const asking = (_, at) => ask(gate.port, { prompt: 'a' }, { path: paths[at % 3], headers });
    await Promise.all(Array.from({ length: 12 }, asking));
    const costs = spent(await gate.recorded());
    expect(costs.length).toBeGreaterThan(1);
    expect(costs.reduce((sum, cost) => sum + cost) - Math.max(...costs)).toBeLessThan(1000);
    expect(Math.max(...costs)).toBeLessThan(300);
  });

  it('has a model under both its names in `upstreams`, and shows no other', async () => {
    const { url } = await startOllama();
    await fetch(`${url}/api/copy`, { method: 'POST', body: '{"source":"tiny","destination":"secret"}' });
    const { port } = await openGate({ ...KEYED, upstreams: [{ url, models: 'tiny', ...SHARED }] }, null);
    const { models } = (await send(port, '/api/tags', { headers: bearer() })).json;
    expect(models).toMatchObject([{ name: 'tiny:latest', details: { format: 'gguf' } }]);
    for (const model of ['tiny', 'tiny:latest']) expect((await ask(port, { model, max_tokens: 1 })).status).toBe(200);
    const show = async (body) => (await ask(port, JSON.stringify(body), { path: '/api/show' })).status;
    const bodies = [
      { name: 'tiny' },
      { name: 'secret' },
      { model: '', name: 'secret' },
      { model: 'tiny', name: 'secret' },
    ];
    expect(await Promise.all(bodies.map(show))).toEqual([200, 404, 404, 400]);
  });
});
