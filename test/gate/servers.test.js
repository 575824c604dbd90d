/** The gate before stand-ins for each kind of server. */
import { once } from 'node:events';
import { describe, expect, it } from 'vitest';
import {
  bearer,
  begin,
  echo,
  eventually,
  KEYED,
  newKey,
  openGate,
  readiness,
  send,
  spawnGate,
  startUpstream,
} from '../support/gate.js';
import { ask, CHAT, HELLO } from '../support/inference.js';
import { freePort } from '../support/servers.js';

const STRICT = { 'isolate-callers': true };
const BUDGET = { limits: { 'tokens-per-day': 100_000 } };
const SHARED = { upstream: { 'shared-cache': true } };

/** Answers the gate's questions as a server of that kind does. */
const saying =
  (kind, models = [{ id: 'tiny' }]) =>
  ({ url }, res) => {
    const data = models.map((model) => ({ owned_by: kind.replace('.', ''), ...model }));
    if (url === '/v1/models') res.end(JSON.stringify({ object: 'list', data }));
    else res.writeHead(kind === 'ollama' ? 200 : 404).end('{"version":"0.24.0"}');
  };

async function before(kind, settings = {}, handler = echo) {
  const upstream = await startUpstream(handler, typeof kind === 'string' ? saying(kind) : kind);
  const gate = await openGate({ ...KEYED, 'upstream-port': upstream.port, ...settings }, null);
  return {
    ...gate,
    upstream,
    statusOf: async (path, body) => (await send(gate.port, path, { headers: bearer(), body })).status,
    sent: async (...request) => JSON.parse((await ask(gate.port, ...request)).json.body),
  };
}
const found = ({ logs }) => logs.filter(({ msg }) => msg.startsWith('found')).map(({ server }) => server);

describe('finding the server', () => {
  it.each([
    ...['vllm', 'sglang', 'llama.cpp', 'ollama', 'other'].map((kind) => [kind, 'its own answers', saying(kind)]),
    ['ollama', "a model in vLLM's name", saying('ollama', [{ id: 'vllm/a:latest', owned_by: 'vllm' }])],
    ['ollama', 'no models', (req, res) => res.end(req.url === '/v1/models' ? '{"data":null}' : '{"version":"1"}')],
    ['other', 'a 404', (_, res) => res.writeHead(404).end()],
    ['other', 'a redirect', (_, res) => res.writeHead(302, { location: '/login' }).end()],
    ['other', 'a page and a version', (req, res) => res.end(req.url === '/v1/models' ? '<html>' : '{"version":"1"}')],
    ['other', 'an echo', echo],
    ['other', 'a reply that never ends', (_, res) => res.write('{')],
    ['other', 'a huge reply', (_, res) => res.end(Buffer.alloc(2 ** 25, ' '))],
  ])('takes it for %s by %s, and serves a request that comes at once', async (kind, _, answer) => {
    const gate = await before(answer);
    expect([await gate.statusOf('/health'), found(gate)]).toEqual([200, [kind]]);
  });

  it.each([401, 503])('forwards nothing while it gets %i, and says which setting would help', async (status) => {
    const metrics = await freePort();
    const answer = (req, res) =>
      req.headers['x-own'] === 'b' ? saying('vllm')(req, res) : res.writeHead(status).end();
    const gate = await before(answer, { 'metrics-port': metrics, upstream: { headers: { 'x-own': 'a' } } });
    const { status: given, text } = await ask(gate.port);
    expect([given, text, gate.upstream.requests]).toEqual([503, expect.stringContaining('upstream.server'), []]);
    expect(gate.logs.filter(({ msg }) => msg.includes('upstream.server'))).toMatchObject([
      { error: `status ${status}` },
    ]);
    expect(await readiness(metrics)).toContain('has not said which server');
    await gate.reload({ upstream: { headers: { 'x-own': 'b' } } });
    await eventually(() => readiness(metrics)).toBe('ready');
    expect((await ask(gate.port)).status).toBe(200);
  });

  it.each([
    ['/api/version', 401],
    ['/api/version', 503],
    ['/v1/models', 429],
  ])('does not take Ollama for another server while %s gives %i', async (path, status) => {
    const gate = await before((req, res) =>
      req.url === path ? res.writeHead(status).end() : saying('ollama')(req, res),
    );
    expect([(await ask(gate.port)).status, found(gate), gate.upstream.requests]).toEqual([503, [], []]);
  });

  it('listens before the answer comes, and holds a request for it', async () => {
    const gate = await before(() => {});
    const reply = ask(gate.port);
    expect((await send(gate.port, '/.well-known/hpke-keys')).status).toBe(200);
    await eventually(() => gate.upstream.questions).toHaveLength(1);
    gate.upstream.questions[0].socket.end('HTTP/1.1 404 Not Found\r\n\r\n');
    expect((await reply).status).toBe(200);
  });

  it('asks nothing of a server that is named', async () => {
    const gate = await before('vllm', { upstream: { server: 'llama.cpp' } });
    expect([(await gate.sent()).cache_prompt, gate.upstream.questions]).toEqual([false, []]);
  });

  it.each([
    [1, true],
    [2, true],
    [2, false],
  ])(
    'asks again when a server comes back, with %i workers (a request failed meanwhile: %s)',
    async (workers, fails) => {
      const port = await freePort();
      const gate = await spawnGate({ ...KEYED, workers, 'upstream-port': port }, null);
      const statuses = () => Promise.all([1, 2, 3, 4].map(async () => (await ask(gate.port)).status));
      expect(await statuses()).toEqual([503, 503, 503, 503]);
      const { server } = await startUpstream(echo, saying('vllm'), port);
      expect(await statuses()).toEqual([200, 200, 200, 200]);
      server.close().closeAllConnections();
      await once(server, 'close');
      if (fails) await statuses();
      await startUpstream(echo, saying('ollama'), port);
      await eventually(async () => (await ask(gate.port)).text).toContain('upstream.shared-cache');
    },
  );
});

describe('routes', () => {
  it('closes administration below a prefix, and still isolates a chat there', async () => {
    const gate = await before('other');
    for (const path of ['/llm/api/pull', '/a/b/slots/1', '/llm/v1/load_lora_adapter', '/llm/metrics']) {
      expect([path, await gate.statusOf(path)]).toEqual([path, 403]);
    }
    expect([await gate.statusOf('/llm/v1/models'), await gate.statusOf('/llm/about')]).toEqual([200, 200]);
    for (const path of ['/llm/v1/chat/completions', '/v1/models/tiny/v1/chat/completions']) {
      const { json } = await send(gate.port, path, { headers: bearer(), body: JSON.stringify({ messages: HELLO }) });
      expect(JSON.parse(json.body)).toHaveProperty('cache_salt');
    }
  });

  it.each(['/', '/v1/responses/compact', '/v1/models/tiny:predict'])('charges for a body sent to %s', async (path) => {
    const gate = await before('other');
    const headers = bearer(newKey({ tokensPerDay: 0 }));
    expect((await send(gate.port, path, { headers })).status).toBe(200);
    expect((await send(gate.port, path, { headers, body: '{}' })).status).toBe(429);
  });

  it.each(['vllm', 'other'])('lists the models of %s for a GET whose body is empty', async (kind) => {
    const gate = await before(kind);
    const headers = { ...bearer(), 'transfer-encoding': 'chunked' };
    expect((await send(gate.port, '/v1/models', { method: 'GET', headers })).status).toBe(200);
  });

  it.each(['paths', 'public-paths'])(
    'keeps a query that changes the server closed on a path in %s',
    async (setting) => {
      const gate = await before('llama.cpp', { [setting]: ['/v1/models'] });
      expect([await gate.statusOf('/v1/models?x=1'), await gate.statusOf('/v1/models?reload=1')]).toEqual([200, 403]);
    },
  );

  const ADMINISTRATION =
    `/configure_logging /update_weights_from_disk /server_info /v1/load_lora_adapter /pause /slots/0
    /v1/responses/resp_1/cancel /tools /api/pull /api/blobs/sha256:0 /inference/v1/generate /vertex_generate /api/%70ull
    /api/%2570ull //API/pull/ /api%2Fpull /api/pull;a /api/pull%3Fa /api/%EF%BD%90ull`.split(/\s+/);

  describe.each(['vllm', 'sglang', 'llama.cpp', 'ollama', 'other'])('of %s', (kind) => {
    it.each([{}, { paths: ['/*'] }, { 'public-paths': ['/*'] }])(
      'leave out all administration with %j',
      async (settings) => {
        const { statusOf, upstream } = await before(kind, { ...SHARED, ...settings });
        for (const path of ADMINISTRATION) expect([path, await statusOf(path, '{}')]).toEqual([path, 403]);
        expect([await statusOf('/configure_logging'), await statusOf('/slots')]).toEqual([403, 403]);
        expect(upstream.requests).toEqual([]);
        expect([await statusOf(CHAT, '{}'), await statusOf('/v1/models')]).toEqual([200, 200]);
        const unlisted = kind === 'other' ? 200 : 403;
        expect([await statusOf('/new', '{}'), await statusOf('/v1/models', '{}')]).toEqual([unlisted, 403]);
      },
    );

    it('include any that has an exact entry', async () => {
      const { statusOf } = await before(kind, { paths: ['/api/*', '/api/pull'] });
      expect([await statusOf('/api/pull', '{}'), await statusOf('/api/push', '{}')]).toEqual([200, 403]);
    });
  });

  it.each([
    ['vllm', ['/v1/chat/completions/batch', '/invocations', '/v2/embed', '/inference/v1/generate']],
    ['sglang', ['/generate', '/vertex_generate']],
    ['other', ['/v1/chat/completions/batch', '/generate']],
  ])('that %s cannot be held to are refused under a budget and strict isolation alone', async (kind, paths) => {
    for (const [settings, status] of [
      [{}, 200],
      [STRICT, 403],
      [{ ...BUDGET, 'isolate-callers': false }, 403],
    ]) {
      const { statusOf } = await before(kind, { paths, ...settings });
      for (const path of paths) expect([path, await statusOf(path, '{}')]).toEqual([path, status]);
    }
  });
});

describe('isolation by default', () => {
  const hazards = {
    vllm: [{ priority: -1, session_id: 'a', kv_transfer_params: {} }, ['x-vllm-priority', 'x_session_id']],
    sglang: [{ session_id: 'a', routed_dp_rank: 1, rid: 'a' }, ['x-override-rid', 'x-data-parallel-rank']],
    'llama.cpp': [{ id_slot: 0, verbose: true }, ['x-conversation-id']],
    other: [{ priority: -1, rid: 'a', verbose: true, keep_alive: 0 }, ['x-vllm-priority', 'x-smg-routing-key']],
  };
  const image = [{ role: 'user', content: [{ type: 'image_url', image_url: { url: 'https://example.com/a.png' } }] }];

  it.each(Object.keys(hazards))('drops what reaches another caller on %s, and keeps the rest', async (kind) => {
    const [members, names] = hazards[kind];
    const headers = { ...bearer(), 'x-mine': 'a', ...Object.fromEntries(names.map((name) => [name, '1'])) };
    const own = { model: 'tiny', messages: image, brand_new: 1 };
    const reply = await ask((await before(kind)).port, { ...own, ...members }, { headers });
    const added = kind === 'llama.cpp' ? { cache_prompt: false } : { cache_salt: expect.any(String) };
    expect(JSON.parse(reply.json.body)).toEqual({ ...own, ...added });
    expect([...names, 'x-mine'].filter((name) => name in reply.json.headers)).toEqual(['x-mine']);
    expect(reply.headers['x-teegate-dropped'].split(', ').sort()).toEqual([...Object.keys(members), ...names].sort());
  });

  it('forwards stored responses', async () => {
    const { sent, statusOf } = await before('vllm');
    const stored = { store: true, previous_response_id: 'resp_1' };
    expect(await sent(stored, { path: '/v1/responses' })).toMatchObject(stored);
    expect(await statusOf('/v1/responses/resp_1')).toBe(200);
  });

  it('streams any other path untouched', async () => {
    const { port } = await before('other', { 'sse-padding': false }, (req, res) =>
      req.pipe(res.setHeader('x-got', req.headers['accept-encoding'])),
    );
    const headers = { ...bearer(), 'accept-encoding': 'br' };
    const { upload, response } = begin(port, '/users/messages', { method: 'POST', headers });
    upload.write('{"priority":');
    const { stream, headers: given } = await response;
    expect([String((await once(stream, 'data'))[0]), given['x-got']]).toEqual(['{"priority":', 'br']);
    upload.end();
  });

  it('is off without keys until a reload brings them, and off when it is turned off', async () => {
    const gate = await openGate();
    const salt = async ({ port }) => JSON.parse((await ask(port)).json.body).cache_salt;
    expect([await salt(gate), await salt(await before('ollama', { 'isolate-callers': false }))]).toEqual([
      undefined,
      undefined,
    ]);
    await gate.reload(KEYED);
    expect(await salt(gate)).toMatch(/^[\w-]{43}$/);
  });

  it.each([
    ['ollama', CHAT],
    ['sglang', '/v1/messages'],
    ['sglang', '/api/chat'],
    ['vllm', '/cohere/v2/chat'],
  ])('gives %s no prompt on %s until a shared cache is accepted', async (kind, path) => {
    const [refusing, accepting] = [await before(kind), await before(kind, SHARED)];
    expect([await refusing.statusOf(path, '{}'), await accepting.statusOf(path, '{}')]).toEqual([503, 200]);
  });

  it('keeps the salt under shared-cache, but for an unknown server, which may refuse it', async () => {
    expect(await (await before('vllm', SHARED)).sent()).toHaveProperty('cache_salt');
    expect(await (await before('other', SHARED)).sent()).toEqual({ model: 'tiny', messages: HELLO });
  });
});

describe('strict isolation', () => {
  it('passes a known server only what is listed, and names the rest', async () => {
    const { port } = await before('vllm', { ...STRICT, upstream: { 'extra-members': ['priority', 'x-trace'] } });
    const headers = { ...bearer(), 'x-new': '1', 'x-trace': '1', 'anthropic-version': '1' };
    const reply = await ask(port, { top_k: 2, priority: 1, brand_new: 1, 'a\nsecret': 1 }, { headers });
    expect(Object.keys(JSON.parse(reply.json.body))).toEqual(['model', 'messages', 'top_k', 'priority', 'cache_salt']);
    expect(Object.keys(headers).filter((name) => name in reply.json.headers)).toEqual(['x-trace', 'anthropic-version']);
    expect(reply.headers['x-teegate-dropped']).toBe('brand_new, ?, x-new');
  });

  it.each([{ type: 'item_reference', id: 'msg_1' }, { id: 'msg_1' }])(
    'names "store" when it refuses %j',
    async (item) => {
      const { status, json } = await ask(
        (await before('vllm', STRICT)).port,
        { input: [item] },
        { path: '/v1/responses' },
      );
      expect([status, json.error.message]).toEqual([400, expect.stringContaining('"store"')]);
    },
  );

  it('finds media where a score has it, and none in the documents of a chat', async () => {
    const { port } = await before('vllm', STRICT);
    const part = { content: [{ type: 'image_url', image_url: { url: 'https://example.com/a.png' } }] };
    for (const name of ['data_1', 'data_2', 'queries', 'items', 'documents'])
      expect((await ask(port, { [name]: part }, { path: '/v1/score' })).text).toContain('as a data: URL');
    expect((await ask(port, { documents: [{ text: 'a', url: 'https://example.com' }] })).status).toBe(200);
  });
});

describe('counting and budgets', () => {
  it('begin with a reload', async () => {
    const gate = await openGate();
    await gate.reload({ limits: { 'tokens-per-day': 1 } });
    expect([(await ask(gate.port)).status, (await ask(gate.port)).status]).toEqual([200, 429]);
  });

  it("are a key's own, like its models, with isolation off and no other setting", async () => {
    const { port } = await before('vllm', { 'isolate-callers': false });
    const statusOf = async (plan) => (await ask(port, {}, { headers: bearer(newKey(plan)) })).status;
    const plans = [{ models: ['x'] }, { tokensPerDay: 0 }, { models: ['tiny'] }];
    expect(await Promise.all(plans.map(statusOf))).toEqual([404, 429, 200]);
  });

  it.each([
    ['other', { stream_options: { include_usage: true }, cache_salt: expect.any(String) }],
    ['vllm', { stream_options: { include_usage: true, continuous_usage_stats: true }, cache_salt: expect.any(String) }],
    ['llama.cpp', { stream_options: { include_usage: true }, timings_per_token: true, cache_prompt: false }],
  ])('add only what %s knows', async (kind, added) => {
    const { sent } = await before(kind, { usage: { enabled: true } });
    expect(await sent({ stream: true })).toEqual({ model: 'tiny', messages: HELLO, stream: true, ...added });
  });

  it.each([STRICT, { ...BUDGET, 'isolate-callers': false }])(
    'refuse tools that the server runs, with %j',
    async (settings) => {
      const statusWith = async ({ port }, type) =>
        (await ask(port, { tools: [{ type }] }, { path: '/v1/responses' })).status;
      const gate = await before('sglang', settings);
      const types = ['web_search', 'web_search_20250305', 'code_interpreter', 'mcp', 'function', 'custom', undefined];
      expect(await Promise.all(types.map((type) => statusWith(gate, type)))).toEqual([
        400, 400, 400, 400, 200, 200, 200,
      ]);
      expect(
        await statusWith(await before('sglang', { ...settings, upstream: { 'extra-members': 'tools' } }), 'mcp'),
      ).toBe(200);
    },
  );

  it.each([
    ['vllm', '/v1/rerank', { query: 'q'.repeat(1000), documents: Array(60).fill('d') }, 2],
    ['sglang', '/v1/score', { query: 'q'.repeat(1000), items: Array(60).fill('d') }, 2],
    ['vllm', '/v1/rerank', { query: 'q', documents: ['d'] }, 8],
    ['ollama', '/api/chat', { options: { num_predict: 30_000 } }, 4],
    ['ollama', '/api/chat', { options: { num_predict: 30_000 }, format: 'json' }, 2],
  ])('hold what a request to %s at %s can cost (%#)', async (kind, path, body, admitted) => {
    const [{ port, upstream }, headers] = [await before(kind, { ...BUDGET, ...SHARED }, () => {}), bearer()];
    let refused = 0;
    for (let sent = 0; sent < 8; sent++)
      ask(port, body, { path, headers }).then(
        () => refused++,
        () => {},
      );
    await eventually(() => refused + upstream.requests.length).toBe(8);
    expect(upstream.requests).toHaveLength(admitted);
  });
});

describe('several upstreams', () => {
  const entry = ({ port }, models) => ({ url: `http://127.0.0.1:${port}`, models });

  it('get each its own dialect and routes, and share one list with their own members', async () => {
    const vllm = await startUpstream(
      echo,
      saying('vllm', [{ id: 'a', max_model_len: 8192, created: 0 }, { id: 'hidden' }]),
    );
    const llama = await startUpstream(echo, saying('llama.cpp', [{ id: 'b', status: { args: ['--api-key'] } }]));
    const { port } = await openGate({ ...KEYED, upstreams: [entry(vllm, 'a'), entry(llama, 'b')] }, null);
    const added = async (model) => Object.keys(JSON.parse((await ask(port, { model })).json.body)).at(-1);
    expect([await added('a'), await added('b')]).toEqual(['cache_salt', 'cache_prompt']);
    const statusOf = async (model, path) => (await ask(port, { model }, { path })).status;
    expect([await statusOf('a', '/infill'), await statusOf('b', '/infill'), await statusOf('a:latest', CHAT)]).toEqual([
      403, 200, 404,
    ]);
    const { json, text } = await send(port, '/v1/models', { headers: bearer() });
    const anthropic = { type: 'model', display_name: 'a', created_at: '1970-01-01T00:00:00.000Z' };
    expect(json).toMatchObject({
      data: [{ id: 'a', max_model_len: 8192, ...anthropic }, { id: 'b' }],
      has_more: false,
    });
    expect(text).not.toMatch(/hidden|api-key/);
  });

  it('merge their tags', async () => {
    const listing = (name) =>
      startUpstream((_, res) => res.end(JSON.stringify({ models: [{ name }, { name: 'c:1b' }] })), saying('ollama'));
    const upstreams = [entry(await listing('a:latest'), 'a'), entry(await listing('b:7b'), 'b:7b')];
    const { json } = await send((await openGate({ upstreams }, null)).port, '/api/tags');
    expect(json).toEqual({ models: [{ name: 'a:latest' }, { name: 'b:7b' }] });
  });

  it.each([1, 2])('get the requests for the responses that they hold, with %i workers', async (workers) => {
    let made = 0;
    const holding = (name) => (_, res) => res.end(JSON.stringify({ id: `resp_${name}${made++}`, name }));
    const replicas = [
      await startUpstream(holding('a'), saying('vllm')),
      await startUpstream(holding('b'), saying('vllm')),
    ];
    const { port } = await spawnGate({ workers, upstreams: replicas.map((one) => entry(one, 'tiny')) }, null);
    const respond = async (body) => (await ask(port, body, { path: '/v1/responses' })).json;
    const firsts = [];
    await eventually(async () => firsts.push(await respond()) && new Set(firsts.map(({ name }) => name)).size).toBe(2);
    for (const { id, name } of [...firsts, ...firsts.toReversed()]) {
      expect((await respond({ previous_response_id: id })).name).toBe(name);
      expect((await send(port, `/v1/responses/${id}`)).json.name).toBe(name);
    }
  });
});
