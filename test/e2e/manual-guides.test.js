/** The guides, followed from their first command to their last. */
import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { run, scratch } from '../support/cli.js';
import { eventually } from '../support/gate.js';
import { startLlama } from '../support/llama.js';
import { blocksIn, inline, manualPart, read } from '../support/manual.js';
import { ROOT, which } from '../support/needs.js';
import { freePort } from '../support/servers.js';
import { openTerminal, quote } from '../support/terminal.js';

const { runs } = manualPart('guides');
const [SERVE, VERIFY, PRODUCTION, SELL] = ['serve-a-model', 'verify-and-pin', 'production', 'sell-access'].map(
  (name) => `docs/guides/${name}.md`,
);
const OFFLINE = ['--offline'];
const blockOf = (page, text) => blocksIn(read(page)).find(({ code }) => code.includes(text));

async function openFolder(modelPort) {
  const swap = { 8000: modelPort ?? (await freePort()) };
  for (const port of [8080, 8081, 8091, 8443]) swap[port] = await freePort();
  return openTerminal({
    swap,
    flags: { keys: [], check: [], '-c': [], attest: [], inspect: [], verify: OFFLINE, connect: OFFLINE },
    options: { 'teegate/client': { attestedFetch: { offline: true } } },
    files: { 'echo-model.mjs': read('examples/echo-model.js') },
  });
}

/** The first guide, as far as its model and config. */
async function afterFirstGuide() {
  const terminal = await openFolder();
  await terminal.start(blockOf(SERVE, 'node echo-model'), /listening/);
  await terminal.run(blockOf(SERVE, 'new-signer'));
  return terminal;
}

/** Runs the block that installs teegate, in a clone that is built already and with nothing fetched. */
async function installFromClone(block) {
  const home = scratch();
  const [clone, folder, prefix] = ['teegate', 'my-gate', 'global'].map((name) => join(home, name));
  mkdirSync(clone);
  for (const name of ['package.json', 'dist', 'examples'])
    cpSync(join(ROOT, name), join(clone, name), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(clone, 'node_modules'));
  const npm = `case "$*" in ci | 'install openai yaml') ;; *) exec ${quote(which('npm'))} "$@" ;; esac`;
  const terminal = openTerminal({ programs: { npm }, env: { npm_config_prefix: prefix, npm_config_offline: 'true' } });
  await terminal.run(block, {}, clone);
  return { terminal, folder, prefix };
}

runs('the command is installed', { page: SERVE, texts: ['--global'], needs: ['npm'] }, async (install) => {
  const { folder, prefix } = await installFromClone(install);
  expect(existsSync(join(folder, 'echo-model.mjs'))).toBe(true);
  expect((await run(join(prefix, 'bin/teegate'), ['--help'])).stdout).toContain('verify');
});

runs('a project can import the package', { page: VERIFY, texts: ['npm init'], needs: ['npm'] }, async (link) => {
  const { terminal, folder } = await installFromClone(blockOf(SERVE, '--global'));
  await terminal.run(link, {}, folder);
  const program = "import('teegate/client').then((client) => console.log(typeof client.attestedFetch))";
  expect((await run(process.execPath, ['-e', program], { cwd: folder })).stdout).toBe('function\n');
});

runs(
  'a model is served, and only to a key on an allowed path',
  { page: SERVE, texts: ['node echo-model', 'new-signer', '--simulate', '--include', '/admin'], needs: ['curl'] },
  async (model, setUp, serve, chat, refused) => {
    const terminal = await openFolder();
    await terminal.start(model, /listening/);
    expect(await terminal.run(setUp)).toContain('The config is valid');

    // A second run finds a signer there already, and must not leave a config that asks for no key.
    const config = terminal.read('config.yaml');
    await terminal.attempt(setUp);
    expect(terminal.read('config.yaml')).toBe(config);

    expect(await terminal.start(serve, /"listening"/)).toMatch(/simulated/i);
    expect(await terminal.run(chat)).toMatch(/x-ratelimit-limit-tokens: 10000.*You said: Hello/s);
    expect(await terminal.run(refused)).toMatch(/missing_api_key.* 401\n.*path_not_allowed.* 403\n/);
  },
);

runs(
  'llama.cpp takes the place of the stand-in',
  { page: SERVE, texts: [], needs: ['curl', 'llama-server'] },
  async () => {
    const terminal = await openFolder((await startLlama('tiny')).port);
    await terminal.run(blockOf(SERVE, 'new-signer'));
    await terminal.start(blockOf(SERVE, '--simulate'), /"listening"/);
    expect(await terminal.run(blockOf(SERVE, '--include'))).toContain('"completion_tokens":20');
  },
);

runs(
  'a gate is verified, and clients are pinned to it',
  {
    page: VERIFY,
    texts: ['8443 --allow-simulated\n', 'launch=', 'printf', 'teegate connect', 'curl', 'attestedFetch'],
    needs: ['curl'],
  },
  async (verify, pin, mispin, connect, curl, program) => {
    const terminal = await afterFirstGuide();
    await terminal.start(blockOf(SERVE, '--simulate'), /"listening"/);
    expect(await terminal.run(verify)).toMatch(/VERIFIED.*--measurement \w{96}\n$/s);
    expect(await terminal.run(pin)).toMatch(/ok +rule:data.config_digest.*VERIFIED.*Firmware is pinned/s);
    expect(await terminal.attempt(mispin)).toMatchObject({ status: 1, stdout: expect.stringContaining('REJECTED') });

    await terminal.start(connect, /http:\/\/127\.0\.0\.1/);
    expect(JSON.parse(await terminal.run(curl)).data).toEqual([{ id: 'echo' }]);

    terminal.save('chat.mjs', program);
    const chat = inline(VERIFY, 'node chat.mjs');
    expect(await terminal.attempt(chat)).toMatchObject({
      stdout: 'You said: Hello\n',
      stderr: '',
    });
    const other = (_, before, digit) => `${before}${digit === '0' ? 1 : 0}`;
    terminal.write('policy.yaml', terminal.read('policy.yaml').replace(/(config_digest: ")(.)/, other));
    expect(await terminal.attempt(chat)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('policy-violation'),
    });
  },
);

runs('a file of evidence is verified', { page: VERIFY, texts: ['teegate attest'] }, async (commands) => {
  expect(await (await openFolder()).run(commands)).toMatch(/mr_td.*ok +report-data.*VERIFIED/s);
});

function signal(pid, name) {
  try {
    return process.kill(pid, name);
  } catch {
    return false;
  }
}

runs(
  'a gate is watched, upgraded, reloaded and stopped',
  { page: PRODUCTION, texts: ['touch', 'gate.log', '/metrics', 'next.yaml', '-HUP', '-TERM'], needs: ['curl'] },
  async (extend, start, watch, release, revoke, stop) => {
    const terminal = await afterFirstGuide();
    await terminal.run({ code: 'teegate -c config.yaml --simulate > old.log 2>&1 & echo $! > old.pid' });
    const old = Number(terminal.read('old.pid'));
    onTestFinished(() => signal(old, 'SIGKILL'));
    await eventually(() => terminal.read('old.log')).toContain('"listening"');
    await terminal.run(blockOf(VERIFY, 'launch='));
    expect(await terminal.run(extend)).toContain('The config is valid');
    expect(await terminal.run(release)).toContain('"echo"');
    signal(old, 'SIGKILL');
    await terminal.run(start);
    const pid = Number(terminal.read('gate.pid'));
    onTestFinished(() => signal(pid, 'SIGKILL'));

    const watched = await terminal.run(watch);
    for (const line of ['"echo"', 'teegate_ready 1', 'teegate_simulated 1', 'teegate_workers 2', '"proxied"} 1']) {
      expect(watched).toContain(line);
    }
    expect(await terminal.run(release)).toContain('"echo"');
    expect(await terminal.run({ code: release.code.replace(' --policy next.yaml', '') })).toContain('policy-violation');
    expect(await terminal.run(revoke)).toContain('revoked_api_key');
    expect(await terminal.run(stop)).toMatch(/^HTTP\/1.1 503/);
    await eventually(async () => (await terminal.attempt({ code: stop.code.split('\n').at(-2) })).status).toBe(7);
  },
);

runs(
  'two customers on different plans are served and billed',
  {
    page: SELL,
    texts: ['mkdir', 'new-signer', 'model.log', '--models', 'cat > chat.sh', '-KILL', '--totals'],
    needs: ['curl'],
  },
  async (copy, setUp, start, issue, chat, replace, totals) => {
    const terminal = await openFolder();
    const clone = join(scratch(), 'teegate');
    cpSync(join(ROOT, 'examples'), join(clone, 'examples'), { recursive: true });
    await terminal.run(copy, {}, clone);
    const folder = join(clone, '../my-shop');
    const inShop = (block) => terminal.run(block, {}, folder);
    let pids = [];
    onTestFinished(() => {
      for (const pid of pids) signal(pid, 'SIGKILL');
    });
    const notePids = () => {
      pids = ['model', 'receiver', 'gate'].map((name) => Number(readFileSync(join(folder, `${name}.pid`), 'utf8')));
    };

    expect(await inShop(setUp)).toContain('The config is valid');
    await inShop(start).finally(notePids);
    expect(await inShop(issue)).toMatch(/customer +acme\n.*tokens_per_month +5000000\n/s);
    expect(await inShop(chat)).toMatch(/^(.*You said.*\n){4}.*tokens for the month are spent.*\n$/);
    expect(await inShop(replace).finally(notePids)).toMatch(
      /^.*revoked_api_key.*\n.*You said.*\n.*insufficient_quota.*\n$/,
    );
    const lines = (await inShop(totals)).trim().split('\n');
    expect(lines.map((line) => JSON.parse(line))).toMatchObject([
      { customer: 'acme', requests: 3, input_tokens: 3, output_tokens: 9 },
      { customer: 'bolt', requests: 2, input_tokens: 2, output_tokens: 6 },
    ]);
    expect(read(SELL)).toContain(lines.join('\n'));
  },
);
