import { spawn } from 'node:child_process';
import { once } from 'node:events';
import OpenAI from 'openai';
import { Agent, fetch } from 'undici';
import { expect, it, onTestFinished } from 'vitest';
import { CLI, run, scratch, teegate } from '../support/cli.js';
import { send } from '../support/gate.js';
import { describeWith } from '../support/needs.js';

async function startDemo(env) {
  const child = spawn(process.execPath, [CLI, 'demo', '--port', '0'], { env: { ...process.env, ...env } });
  onTestFinished(() => child.kill('SIGKILL'));
  const text = String((await once(child.stdout, 'data'))[0]);
  return { child, text, url: /https:[^,]+/.exec(text)[0], key: /KEY=(\S+)/.exec(text)[1] };
}

it('--once verifies itself, chats and exits 0', async () => {
  expect(await teegate(['demo', '--once'])).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/VERIFIED.*SIMULATED.*8 SIMULATED GPUs.*You said: Hello/s),
  });
});

it('streams a chat completion to the official OpenAI client, which understands a refusal too', async () => {
  const { url, key, child } = await startDemo();
  const fetchOptions = { dispatcher: new Agent({ connect: { rejectUnauthorized: false } }) };
  const request = { model: 'demo', stream: true, messages: [{ role: 'user', content: 'one two' }] };
  const chat = (apiKey) =>
    new OpenAI({ baseURL: `${url}/v1`, apiKey, fetch, fetchOptions }).chat.completions.create(request);
  const pieces = [];
  for await (const { choices } of await chat(key)) pieces.push(choices[0].delta.content);
  expect(pieces.filter(Boolean)).toEqual(['You', ' said:', ' one', ' two']);
  await expect(chat('wrong')).rejects.toMatchObject({ status: 401, code: 'invalid_api_key' });
  child.kill('SIGINT');
  expect((await once(child, 'exit'))[0]).toBe(0);
});

it('prints a verify command and a page that work, and is rejected without the opt-in', async () => {
  const { text, url } = await startDemo();
  const args = / (verify https.*)/.exec(text)[1].split(' ');
  expect(await teegate(args)).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/8 GPUs and 4 switches.*the firmware is the one expected/s),
  });
  expect(await teegate(['verify', url])).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('REJECTED (simulated)'),
  });
  const page = new URL(/https:\S+teegate-verify/.exec(text)[0]);
  expect((await send(page.port, page.pathname)).headers['content-type']).toContain('text/html');
});

it('prints a command that runs this very copy from any folder, when npm has started it', async () => {
  const { text } = await startDemo({ npm_lifecycle_event: 'start' });
  const [command] = /node .* verify https.*/.exec(text);
  expect((await run('sh', ['-c', command], { cwd: scratch() })).stdout).toContain('VERIFIED');
});

describeWith(['curl'], 'curl', () => {
  it('streams over HTTP/2 with the command that the demo prints', async () => {
    const { text, key } = await startDemo();
    const { stdout } = await run(
      'sh',
      ['-c', `${/curl .*/.exec(text)[0]} --http2 --noproxy '*' -w '%{http_version}'`],
      { env: { KEY: key } },
    );
    expect(stdout).toMatch(/"content":" confidential".*data: \[DONE\]\n\n2$/s);
  });
});
