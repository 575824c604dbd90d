import fc from 'fast-check';
import { expect, it } from 'vitest';
import { BadBody } from '../../src/inference/request/fields.ts';
import { FormFields } from '../../src/inference/request/form.ts';
import { JsonFields } from '../../src/inference/request/json.ts';
import { WINDOW_BYTES } from '../../src/inference/request/pieces.ts';
import { seeded } from '../support/property.js';
import { apiAt, finish, STRICT, treat } from '../support/requests.js';

const CHAT = '/v1/chat/completions';
const ALL = { counts: true, budget: 1000, isolation: STRICT };

/** A short body is cut into pieces of one to seven bytes. */
function inPieces(text) {
  const [bytes, size] = [Buffer.from(text), text.length > 1e4 ? 2 ** 16 : 1 + (text.length % 7)];
  return Array.from({ length: Math.ceil(bytes.length / size) }, (_, at) => bytes.subarray(at * size, (at + 1) * size));
}

const jsonOf = (pieces) => finish(JsonFields.read(pieces));
const formOf = (text, type) => finish(FormFields.read(inPieces(text), type));
const read = (body, path = CHAT, type = 'application/json', server = 'other') =>
  treat(path, inPieces(typeof body === 'string' || Buffer.isBuffer(body) ? body : JSON.stringify(body)), type, {
    ...ALL,
    server,
  });
const sent = (...args) => JSON.parse(Buffer.concat(read(...args).body));
const withPart = (part) => ({ messages: [{ role: 'user', content: [part] }] });

function accepts(parse) {
  try {
    return Boolean(parse());
  } catch (error) {
    if (error instanceof BadBody || error instanceof SyntaxError) return false;
    throw error;
  }
}

it('takes the same texts as JSON.parse, but for repeated members', () => {
  const noise = fc.constantFrom(...'{}[]",:\\ \n\t01-.eEuntx\x00é', '');
  fc.assert(
    fc.property(fc.json({ maxDepth: 3 }), fc.nat(), fc.nat(1), noise, (json, at, cut, put) => {
      const text = `{"a":${json}}`;
      const bytes = Buffer.from(text.slice(0, at % text.length) + put + text.slice((at % text.length) + cut));
      const parses = accepts(() => JSON.parse(String(bytes)));
      if (parses && !accepts(() => jsonOf([bytes]))) expect(() => jsonOf([bytes])).toThrow(/repeats/);
      else expect(accepts(() => jsonOf([bytes]))).toBe(parses);
    }),
    seeded(3000),
  );
});

it('reads a text the same wherever a window ends in it', () => {
  const escapes = fc.string({
    unit: fc.constantFrom('\\', '"', 'é', '€', '😀', 'aaaa'),
    minLength: 600,
    maxLength: 900,
  });
  const value = fc.oneof(fc.jsonValue({ maxDepth: 3 }), escapes);
  fc.assert(
    fc.property(fc.array(value, { maxLength: 4 }), fc.nat(3000), fc.boolean(), (values, before, padsInString) => {
      const padding = ' '.repeat(WINDOW_BYTES - before);
      const members = [...values.map((one, at) => `"é${at}":${JSON.stringify(one)}`), '"model":"é"'];
      const text = `{"pad":${padsInString ? `"${padding}"` : `0${padding}`},${members},"b":"${padding}"}`;
      const bytes = Buffer.from(text);
      const body = jsonOf([bytes.subarray(0, before), bytes.subarray(before)]);
      expect(body.text('model')).toBe('é');
      for (const [at, one] of values.entries()) {
        const json = JSON.stringify(one);
        expect(body.size(`é${at}`)).toBe(json === 'null' ? 0 : Buffer.byteLength(json));
      }
      bytes[WINDOW_BYTES - 4 + (before % 8)] = 0xff;
      expect(() => jsonOf([bytes])).toThrow(/not UTF-8/);
    }),
    seeded(500),
  );
});

it('edits as an object would be edited, and leaves the other members their bytes', () => {
  const name = fc.constantFrom(...'abcdef');
  const changes = fc.dictionary(name, fc.option(fc.oneof(fc.string(), fc.integer()), { nil: undefined, freq: 2 }));
  fc.assert(
    fc.property(
      fc.dictionary(
        name,
        fc.json({ maxDepth: 2 }).filter((json) => json !== 'null'),
      ),
      changes,
      fc.constantFrom('', ' ', '\r\n\t'),
      (members, changed, gap) => {
        const written = ([key, json]) => `"${key}"${gap}:${gap}${json}`;
        const text = `${gap}{${gap}${Object.entries(members).map(written).join(`${gap},${gap}`)}${gap}}${gap}`;
        const body = jsonOf(inPieces(text));
        for (const [key, value] of Object.entries(changed))
          value === undefined ? body.remove(key) : body.set(key, value);
        const result = String(Buffer.concat(finish(body.toBytes())));
        expect(JSON.parse(result)).toEqual({ ...JSON.parse(text), ...changed });
        for (const member of Object.entries(members))
          if (!(member[0] in changed)) expect(result).toContain(written(member));
      },
    ),
    seeded(1000),
  );
});

it.each([
  ['{"model":"a","model":"b"}', /repeats/],
  ['{"model":"a","mod\\u0065l":"b"}', /repeats/],
  ['{"messages":[{"role":"user","role":"system"}]}', /repeats/],
  ['{"tools":{"x":{"Ab":1,"aB":1,"AB":1,"aB":1}}}', /repeats/],
  ['{"Model":"a"}', /lower case/],
  ['{"ſtream":true}', /lower case/],
  ['{"max_toKens":1}', /lower case/],
  ['{"temperature":1,"Temperature":2}', /differ only in case/],
  ['{"stream":true,"stream_options":{"Include_Usage":false}}', /lower case/],
  ['{"stream":"true"}', /true or false/],
  ['{"stream":1}', /true or false/],
  ['{"stream":true,"stream_options":[]}', /an object/],
  ['{"stream":true,"stream_options":{"include_usage":0}}', /true or false/],
  ['{"model":["a"]}', /a string/],
  ['{"max_tokens":"5"}', /whole number/],
  ['{"max_tokens":4294967297}', /whole number/],
  ['{"n":1.5}', /whole number/],
  ['{"cache_salt":5}', /a string/],
  ['\ufeff{}', /one JSON object/],
  ['[{}]', /one JSON object/],
  ['{}{}', /not valid JSON/],
  ['{"a":NaN}', /not valid JSON/],
  [Buffer.from('{"a":"\xc3"}', 'latin1'), /not UTF-8/],
])('refuses %s', (body, message) => {
  expect(() => read(body)).toThrow(message);
});

it('has limits on depth, members and items', () => {
  expect(() => read(`{"a":${'['.repeat(1e5)}`)).toThrow(/nested more than 128/);
  expect(() => read(`{"a":[${'{},'.repeat(100_000)}0]}`)).toThrow(/over 100000/);
  expect(() => read({ ['a'.repeat(1025)]: 1 })).toThrow(/name is over 1024/);
  expect(() => read(`{"a":${'1'.repeat(1025)}}`)).toThrow(/number is over 1024/);
  expect(() => read(`{"a":[${'0,'.repeat(4e6)}0]}`)).toThrow(/over 4000000/);
});

it('tells long names apart, and finds a member behind many others', () => {
  const many = Array.from({ length: 300 }, (_, at) => `"${'é'.repeat(100)}${at}":0`);
  expect(read(`{${many},"model":"m"}`).model).toBe('m');
  expect(() => read(`{${many},"Model":"m"}`)).toThrow(/lower case/);
  expect(() => read(`{${many},${many[200].replace('é', '\\u00e9')}}`)).toThrow(/repeats/);
  expect(() => read(`{${many},"messages":[{"image":"https://example.com"}]}`)).toThrow(/Media must be sent/);
  expect(Object.keys(sent(`{${many},"model":"m"}`, CHAT, '', 'vllm'))).toEqual(['model', 'cache_salt']);
});

it('leaves nothing of a dropped member in which something else was to be dropped', () => {
  const body = { model: 'm', system: [{ uuid: 'a', priority: -1 }], seed: 1 };
  expect(sent(body, CHAT, '', 'vllm')).toEqual({ model: 'm', seed: 1, cache_salt: expect.any(String) });
});

it('finds the delimiters of a form wherever a window ends', () => {
  for (let size = WINDOW_BYTES - 70; size < WINDOW_BYTES + 10; size++) {
    const form = (tail) => formOf(part('"x"', 'a'.repeat(size) + tail) + PLAIN_FORM, 'multipart/form-data; boundary=b');
    expect(form('').text('model')).toBe('a');
    expect(() => form('\r--b')).toThrow(BadBody);
  }
});

it('refuses a type under which a server would read other text', () => {
  expect(() => read('{}', CHAT, 'application/json; charset=utf-16')).toThrow(/UTF-8/);
  expect(() => read('{}', CHAT, 'multipart/form-data; boundary=b')).toThrow(/UTF-8/);
  expect(read('{"model":"m"}', CHAT, 'application/json; charset=UTF-8').model).toBe('m');
});

it.each([
  [CHAT, { max_tokens: 5 }, 1, 5],
  [CHAT, { max_tokens: 5, n_predict: 900, n_cmpl: 3 }, 3, 900],
  [CHAT, { max_tokens: 5, max_completion_tokens: 70 }, 1, 70],
  [CHAT, { max_tokens: 5, n_predict: -1 }, 1, undefined],
  [CHAT, { n_predict: 1, max_output_tokens: 1 }, 1, undefined],
  ['/v1/completions', { prompt: ['a', 'b', [1, 2]], n: 2 }, 6, undefined],
  ['/v1/completions', { prompt: [1, 2, 3] }, 1, undefined],
  ['/v1/responses', { max_output_tokens: 8 }, 1, 8],
  ['/api/chat', { max_tokens: 1, options: { num_predict: 40 } }, 1, 40],
  ['/api/chat', { max_tokens: 1 }, 1, undefined],
  ['/v1/embeddings', { input: ['a', 'b'] }, 0, undefined],
])('%s with %j asks for %i answers of %s tokens', (path, body, choices, maxOutput) => {
  expect(read(body, path).demand).toMatchObject({ choices, maxOutput });
});

it('makes a limit hold on a server that knows only its older name', () => {
  expect(sent({ max_completion_tokens: 6 })).toMatchObject({ max_tokens: 6, max_completion_tokens: 6 });
});

it('takes base64 and types as they decode, and an empty list for no image', () => {
  const holding = (part) => read(`{"messages":[{"images":[],"content":[${part}]}]}`).demand.maxInput;
  expect(holding('{"input_audio":{"data":"UklGRiT\\u002BAABXQVZF"}}')).toBeLessThan(1100);
  expect(holding(`{"source":{"type":"\\u0074ext","data":"${'a'.repeat(9000)}"}}`)).toBeGreaterThan(9000);
  expect(holding('')).toBeLessThan(100);
});

it('refuses several answers from an API that would count one', () => {
  expect(() => read({ n_cmpl: 4 }, '/v1/responses')).toThrow(/must be 1/);
});

it('does not take an image for a long text', () => {
  const image = withPart({ image_url: { url: `data:image/png;base64,${'A'.repeat(1e6)}` } });
  expect(read(image).demand.maxInput).toBeLessThan(1100);
});

it.each([
  withPart({ type: 'image_url', image_url: { url: 'https://example.com/a.png' } }),
  withPart({ video_url: 'file:///etc/passwd' }),
  withPart({ audio_url: { url: '/srv/a.wav' } }),
  withPart({ input_audio: { data: 'http://example.com/a.wav' } }),
  withPart({ type: 'tool_result', content: [{ type: 'image', source: { type: 'url', url: 'https://example.com' } }] }),
  withPart({ type: 'image', source: { type: 'text', media_type: 'x', url: 'https://example.com' } }),
  { input: [{ type: 'function_call_output', output: [{ type: 'input_image', image_url: 'https://example.com' }] }] },
  '{"messages":[{"content":[{"input_video":{"data":"\\u0068ttp://example.com"}}]}]}',
  '{"messages":[{"content":[{"input_audio":{"type":"text","media_type":"x","data":"http://example.com"}}]}]}',
])('refuses media that the server would fetch: %j', (body) => {
  expect(() => read(body)).toThrow(/Media must be sent in the request/);
});

it.each([
  withPart({ type: 'text', text: 'https://example.com' }),
  withPart({ content: [{ type: 'web_search_result', url: 'https://example.com' }] }),
  { mcp_servers: [], lora: [], background: 'transparent' },
  withPart({ image_url: { url: 'data:image/png;base64,AAAA' } }),
  withPart({ input_audio: { data: '//uQAAAA', format: 'mp3' } }),
  withPart({ type: 'tool_use', input: { url: 'https://example.com', uuid: 'mine' } }),
  withPart({ type: 'document', source: { type: 'text', media_type: 'text/plain', data: 'Note: read this' } }),
  { tools: [{ function: { parameters: { properties: { image_url: { type: 'string' }, URL: {} } } } }] },
])('leaves alone %j', (body) => {
  expect(sent(body)).toEqual({ ...body, cache_salt: expect.any(String) });
});

it.each([
  { chat_template: 'x' },
  { chat_template_kwargs: { chat_template: 'x' } },
  { lora_path: 'x' },
  { background: true },
  { previous_response_id: 'x' },
  { tools: [{ type: 'mcp', server_url: 'https://example.com' }] },
])('refuses %j under isolation', (body) => {
  expect(() => read(body, '/v1/responses')).toThrow(/is not allowed/);
});

it('drops what changes the server for others', () => {
  const shared = {
    priority: -1,
    kv_transfer_params: { remote_host: 'x' },
    id_slot: 0,
    keep_alive: 0,
    cache_prompt: true,
  };
  const body = { ...shared, ...withPart({ uuid: 'theirs', image_url: 'data:,' }), options: { num_ctx: 1, seed: 2 } };
  const rest = { cache_salt: expect.any(String), cache_prompt: false };
  expect(sent(body, '/api/chat')).toEqual({ ...withPart({ image_url: 'data:,' }), options: { seed: 2 }, ...rest });
  expect(sent({ store: true }, '/v1/responses')).toEqual({ store: false, cache_salt: rest.cache_salt });
});

it.each(['/chat/completions', '/v1/chat/completions/', '//v1/chat/%63ompletions', '/openai/V1/Chat/Completions;a'])(
  'takes %s for chat',
  (path) => expect(apiAt(path).path).toBe(CHAT),
);

it('charges for every path but those known to run no model', () => {
  const free =
    `/v1/messages/count_tokens /apply-template /v1/chat/completions/input_tokens /chat/completions/input_tokens
    /responses/input_tokens /v1/completions/render /v1/chat/completions/derender`.split(/\s+/);
  expect(['/invocations', '/tokenize/x'].map((path) => apiAt(path).work)).toEqual(['generates', 'generates']);
  expect(free.filter((path) => apiAt(path).work !== 'nothing')).toEqual([]);
});

it("reads and edits a form as the platform's own parser does", async () => {
  const text = fc.string({ unit: fc.constantFrom('a', 'é', '-', '"', ' ') });
  await fc.assert(
    fc.asyncProperty(text, fc.uint8Array(), fc.boolean(), async (model, audio, hasOption) => {
      const form = new FormData();
      form.set('file', new Blob([audio]), 'a b.wav');
      for (const [name, value] of [
        ['model', model],
        ['stream', 'true'],
        ['include[]', 'a'],
        ['include[]', 'b'],
        ['t[]', 'a'],
        ['t[]', 'b'],
        ['priority', '1'],
      ]) {
        form.append(name, value);
      }
      if (hasOption) form.set('stream_include_usage', 'false');
      const encoded = new Response(form);
      const request = read(
        Buffer.from(await encoded.arrayBuffer()),
        '/v1/audio/transcriptions',
        encoded.headers.get('content-type'),
        'vllm',
      );
      const received = await new Response(Buffer.concat(request.body), { headers: encoded.headers }).formData();
      expect(request.model).toBe(model);
      expect(new Uint8Array(await received.get('file').arrayBuffer())).toEqual(audio);
      const names = ['model', 'stream_include_usage', 'include[]', 'priority', 't[]'];
      expect(names.map((name) => received.getAll(name))).toEqual([[model], ['true'], ['a', 'b'], [], []]);
    }),
    seeded(50),
  );
});

const part = (name, value = 'a') => `--b\r\nContent-Disposition: form-data; name=${name}\r\n\r\n${value}\r\n`;
const END = '--b--\r\n';

it.each([
  ['a repeated field', part('"model"') + part('"model"') + END],
  ['a case variant', part('"Model"') + part('"model"') + END],
  ['a file for a field', part('"model"; filename="a"') + END],
  ['a name inside a file name', part('"x"; filename="a\\"; name="model"') + END],
  ['a second name', part('"x"; name="model"') + END],
  ['an encoded name', part('"x"; name*=utf-8\'\'model') + END],
  ['an encoded value', part('"model"\r\nContent-Transfer-Encoding: base64') + END],
  ['a part behind a bare line feed', part('"x"', `a\n${part('"model"')}`) + END],
  ['a part behind a bare carriage return', part('"x"', `a\r${part('"model"')}`) + END],
  ['two dispositions', part('"x"\r\nContent-Disposition: form-data; name="model"') + END],
  ['parts after the end', part('"x"') + END + part('"model"') + END],
  ['no end', part('"model"')],
])('refuses a form with %s', (_, form) => {
  expect(() => formOf(form, 'multipart/form-data; boundary=b').text('model')).toThrow(BadBody);
});

it.each([
  'name="file"; filename="C:\\rec\\a.wav"',
  "name=file; filename=REC~1+b.wav; filename*=utf-8''Q&A%201.wav",
  'name="file"; filename="my \\"best\\".wav"',
  'filename="é.wav"; name="file"',
])('takes a file with %s', (parameters) => {
  const form = `--b\r\nContent-Disposition: form-data; ${parameters}\r\n\r\nsound\r\n${part('model')}${END}`;
  const fields = formOf(form, 'multipart/form-data; charset=ISO-8859-1; boundary=b');
  expect([fields.text('model'), fields.fileBytes > 0]).toEqual(['a', true]);
});

const PLAIN_FORM = part('"model"') + END;

it.each([
  ['a preamble', `This is a multi-part message. --b\r\n${PLAIN_FORM}`],
  ['an empty preamble', `\r\n${PLAIN_FORM}`],
  ['an epilogue', `${PLAIN_FORM}Bye.\r\n`],
  ['padding', PLAIN_FORM.replace('--b', '--b \t')],
  ['other headers', part('"model"\r\nContent-ID: <a>\r\nContent-Transfer-Encoding: 7bit') + END],
])('takes a form with %s, and sends it on plain', (_, form) => {
  const fields = formOf(form, 'multipart/form-data; boundary=b');
  expect([fields.text('model'), String(Buffer.concat(finish(fields.toBytes())))]).toEqual(['a', PLAIN_FORM]);
});

it.each([
  ['boundary="b"; type="text/plain"', PLAIN_FORM],
  ['x=y ;  boundary="b, c"', PLAIN_FORM.replaceAll('--b', '--b, c')],
  ['boundary=b', part('"é x"', 'a --b in a line') + part('"file"; filename="name=a.wav"') + PLAIN_FORM],
])('takes a form of the type %s', (parameters, form) => {
  expect(formOf(form, `multipart/form-data; ${parameters}`).text('model')).toBe('a');
});

it.each([
  'boundary=b; boundary=c',
  'boundary=b;boundary*=c',
  'x="; boundary=c"; boundary=b',
  'boundary=b; charset=utf-16',
])('refuses a form of the type %s', (parameters) =>
  expect(() => formOf(PLAIN_FORM, `multipart/form-data; ${parameters}`)).toThrow(BadBody),
);
