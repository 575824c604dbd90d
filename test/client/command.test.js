/** `teegate connect URL -- COMMAND`. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { stripVTControlCharacters } from 'node:util';
import { describe, expect, it, onTestFinished } from 'vitest';
import { CLI, scratch, teegate } from '../support/cli.js';
import { eventually, openGate } from '../support/gate.js';
import { snp } from '../support/impostors.js';
import { describeWith } from '../support/needs.js';
import { proxyEnv } from '../support/proxy.js';
import { freePort } from '../support/servers.js';
import { quote } from '../support/terminal.js';

const NOBODY = 'https://127.0.0.1:1';
const connect = (url, ...rest) => [
  'connect',
  url,
  '--offline',
  '--allow-simulated',
  '--measurement',
  snp.measurement,
  ...rest,
];
const script = (code, ...args) => ['--', process.execPath, '-e', code, '--', ...args];
const POST = `fetch(process.env.OPENAI_BASE_URL + '/chat', { method: 'POST', body: fs.readFileSync(0) })
  .then(async (reply) => console.log(reply.status, (await reply.json()).body))`;

it('gives the command the gate, the input and all of the output, and several may run at once', async () => {
  const { url } = await openGate();
  const runs = await Promise.all(['one', 'two'].map((input) => teegate(connect(url, ...script(POST)), { input })));
  expect(runs).toMatchObject([
    { status: 0, stdout: '200 one\n', stderr: expect.stringContaining('VERIFIED') },
    { status: 0, stdout: '200 two\n' },
  ]);
});

it('sends nothing of its requests to a gate that is refused', async () => {
  const gate = await openGate({}, undefined, 'tdx');
  expect(await teegate(connect(gate.url, ...script(POST)), { input: 'secret' })).toMatchObject({
    stdout: '502 undefined\n',
    stderr: expect.stringContaining('is not verified'),
  });
  expect(gate.upstream.requests).toEqual([]);
});

it('sets the base URLs, and passes on every argument as it is', async () => {
  const [port, args] = [await freePort(), ['--help', '--', '$HOME a', '']];
  const show = script('console.log(JSON.stringify([process.argv.slice(1), process.env]))', ...args);
  const rivals = ['OPENAI_BASE_URL', 'OPENAI_API_BASE', 'ANTHROPIC_API_URL', 'ANTHROPIC_API_BASE'];
  const inherited = [...rivals, 'OPENAI_PROXY', 'ANTHROPIC_PROXY'].map((name) => [name, NOBODY]);
  const env = { ...Object.fromEntries(inherited), OTHER: 'kept' };
  const { stdout } = await teegate(connect(NOBODY, '--listen', String(port), ...show), { env });
  const base = `http://127.0.0.1:${port}`;
  const bases = {
    OPENAI_BASE_URL: `${base}/v1`,
    OPENAI_API_BASE: `${base}/v1`,
    ANTHROPIC_BASE_URL: base,
    OLLAMA_HOST: base,
  };
  expect(JSON.parse(stdout)).toMatchObject([args, { ...bases, OTHER: 'kept' }]);
  expect(stdout).not.toContain(`"${NOBODY}"`);
});

it.each([
  [{}, '127.0.0.1 127.0.0.1'],
  [{ NO_PROXY: 'corp.invalid' }, 'corp.invalid,127.0.0.1 corp.invalid,127.0.0.1'],
  [{ no_proxy: '*' }, '* *'],
])('with %j, keeps the command from asking a proxy for the local port', async (variables, expected) => {
  const show = script('console.log(process.env.no_proxy, process.env.NO_PROXY)');
  expect((await teegate(connect(NOBODY, ...show), { env: proxyEnv(variables) })).stdout).toBe(`${expected}\n`);
});

it.each([
  ['its own status', () => script('process.exit(42)'), 42, ''],
  ['a signal', () => script("process.kill(process.pid, 'SIGKILL')"), 137, ''],
  ['no such program', () => ['--', 'no-such-program'], 127, 'cannot run no-such-program'],
  ['a folder', () => ['--', scratch()], 126, 'cannot run'],
  ['no command', () => ['--'], 2, 'expected a command'],
  ['an empty command', () => ['--', ''], 2, 'expected a command'],
  ['no dashes', () => ['true'], 2, 'a command goes after --'],
  ['a word before the dashes', () => ['true', '--', 'true'], 2, 'a command goes after --'],
  ['a flag for saved evidence', () => ['--at', '2026-01-01', '--', 'true'], 2, 'unknown option'],
])('ends as a shell would for %s', async (_, words, status, said) => {
  expect(await teegate(connect(NOBODY, ...words()))).toEqual({
    status,
    stdout: '',
    stderr: expect.stringContaining(said),
  });
});

function start(program, args) {
  const child = spawn(program, args, { detached: true });
  const closed = once(child, 'close').then(([status]) => status);
  onTestFinished(() => child.exitCode === null && process.kill(-child.pid, 'SIGKILL') && closed);
  let output = '';
  child.stdout.on('data', (text) => {
    output += text;
  });
  return { child, closed, output: () => output };
}

describe.each(['SIGTERM', 'SIGINT', 'SIGHUP'])('%s', (signal) => {
  it('is passed on, and the port stays open until the command has ended', async () => {
    const program = `process.on('${signal}', () => fetch(process.env.OLLAMA_HOST).then(({ ok }) => process.exit(ok ? 7 : 8)));
      process.stdin.resume(); console.log('ready')`;
    const { child, closed, output } = start(process.execPath, [
      CLI,
      ...connect((await openGate()).url, ...script(program)),
    ]);
    await eventually(output).toContain('ready');
    child.kill(signal);
    expect(await closed).toBe(7);
  });
});

/** Counts each SIGINT. A request through the port shows that teegate has had its own turn at the signal. */
const COUNTING = `let count = 0; process.stdin.resume();
  process.on('SIGINT', () => ++count && fetch(process.env.OLLAMA_HOST).then(() => console.log('seen', count)));
  process.on('SIGTERM', () => process.exit(10 + count)); console.log('ready', process.ppid, '.')`;

/** Sends SIGINT in each way in turn. `send` is given teegate's process id. */
async function expectEachOnce({ closed, output }, ways) {
  await eventually(output).toMatch(/ready .*\./);
  const pid = Number(/ready (\d+)/.exec(stripVTControlCharacters(output()))[1]);
  for (const [index, send] of ways.entries()) {
    send(pid);
    await eventually(() => stripVTControlCharacters(output())).toContain(`seen ${index + 1}`);
  }
  process.kill(pid, 'SIGTERM');
  expect(await closed).toBe(10 + ways.length);
}
const toTeegate = (pid) => process.kill(pid, 'SIGINT');

it('SIGINT for the whole process group reaches the command once', async () => {
  const started = start(process.execPath, [CLI, ...connect((await openGate()).url, ...script(COUNTING))]);
  await expectEachOnce(started, [(pid) => toTeegate(-pid), toTeegate]);
});

describeWith(['script'], 'in a terminal', () => {
  it('Ctrl-C and kill -INT each reach the command once', async () => {
    const words = [process.execPath, CLI, ...connect((await openGate()).url, ...script(COUNTING))];
    const started = start('script', ['-qec', `exec ${words.map(quote).join(' ')}`, '/dev/null']);
    const ctrlC = () => started.child.stdin.write('\x03');
    await expectEachOnce(started, [ctrlC, toTeegate, ctrlC, toTeegate]);
  });
});
