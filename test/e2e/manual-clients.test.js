/** The blocks of the pages on clients, against a simulated gate. */

import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { expect } from 'vitest';
import { useChromium } from '../support/chromium.js';
import { run, scratch } from '../support/cli.js';
import { eventually, KEYED, newKey, openGate, startUpstream } from '../support/gate.js';
import { ca, pemFiles, snp } from '../support/impostors.js';
import { openCounting } from '../support/inference.js';
import { blocksIn, manualPart, read } from '../support/manual.js';
import { describeWith, ROOT } from '../support/needs.js';
import { openProxy, proxyEnv } from '../support/proxy.js';
import { openTerminal, quote } from '../support/terminal.js';

const { runs } = manualPart('clients');
const [START, page] = ['docs/customers.md', 'docs/clients.md'];
const POLICY = JSON.stringify({ measurements: [snp.measurement] });
const REACHED = /^200 .*"url":"\/v1\/models".*x-teegate-key-id/;
const chunkOf = (content) => `data: ${JSON.stringify({ choices: [{ delta: { content } }] })}\n\n`;
const SIMULATED = ['--allow-simulated', '--offline'];

async function setUp() {
  const gate = await openGate({ ...KEYED, mtls: { 'listen-port': 0, ...pemFiles(ca.issue('gate')) } });
  const caller = ca.issue('caller');
  return openTerminal({
    swap: {
      'https://gate.example': gate.url,
      'gate.internal:8443': `127.0.0.1:${gate.mtlsPort}`,
      '<key>': newKey(),
      '<hex>': snp.measurement,
    },
    flags: { verify: SIMULATED },
    options: { 'teegate/client': { attestedFetch: { allowSimulated: true, offline: true } } },
    files: {
      'policy.json': POLICY,
      'me.pem': caller.cert,
      'me.key': caller.key,
      'ca.pem': caller.ca,
    },
  });
}

runs(
  'the command and the library are installed',
  { page: START, texts: ['--global'], needs: ['npm', 'TEST_INSTALL'] },
  async (install) => {
    const [copy, project, prefix] = [scratch(), scratch(), scratch()];
    // A copy, since npm runs the package's build while it packs.
    const { scripts, ...manifest } = JSON.parse(read('package.json'));
    writeFileSync(join(copy, 'package.json'), JSON.stringify(manifest));
    cpSync(join(ROOT, 'dist'), join(copy, 'dist'), { recursive: true });
    const terminal = openTerminal({ env: { npm_config_prefix: prefix, no_proxy: process.env.no_proxy } });
    await terminal.run({ code: `npm pack --pack-destination ${quote(project)}` }, {}, copy);
    await terminal.run({ code: 'npm init --yes' }, {}, project);
    await terminal.run(install, {}, project);
    expect((await run(join(prefix, 'bin/teegate'), ['--help'])).stdout).toContain('connect');
    const program = "import('teegate/client').then((client) => console.log(typeof client.attestedFetch))";
    expect((await run(process.execPath, ['-e', program], { cwd: project })).stdout).toBe('function\n');
  },
);

runs(
  "Python's openai streams a chat through connect and a proxy",
  { page: START, texts: ['import OpenAI', 'python app.py'], needs: ['python-openai'] },
  async (program, command) => {
    let reply;
    const gate = await openGate(KEYED, async (req, res) => {
      const { messages } = JSON.parse(Buffer.concat(await req.toArray()));
      reply = res.setHeader('content-type', 'text/event-stream');
      res.write(chunkOf(`You said: ${messages[0].content}`));
    });
    const proxy = await openProxy({ login: 'ann:secret' });
    const terminal = openTerminal({
      // Only the proxy can resolve this name.
      swap: { 'https://gate.example': `"$GATE"` },
      flags: { connect: [...SIMULATED, '--allow-proxy'] },
      programs: { python: 'python-openai -u "$@" > output.txt' },
      files: { 'policy.json': POLICY, 'output.txt': '' },
      env: {
        ...proxyEnv({ HTTP_PROXY: proxy.url, HTTPS_PROXY: proxy.url }),
        ...{ GATE: `https://gate.invalid:${gate.port}`, OPENAI_API_KEY: newKey() },
      },
    });
    terminal.save('app.py', program);
    const running = terminal.run(command);
    await Promise.race([running, eventually(() => terminal.read('output.txt')).toBe('You said: Hello')]);
    reply.end(`${chunkOf('. Goodbye')}data: [DONE]\n\n`);
    await running;
    expect(terminal.read('output.txt')).toBe('You said: Hello. Goodbye');
    expect(new Set(proxy.asked)).toEqual(new Set([`CONNECT gate.invalid:${gate.port}`]));
    expect(proxy.heard()).not.toContain('Hello');
  },
);

runs('attestedFetch reaches the upstream', { page: START, texts: ['gateFetch'] }, async (program) => {
  expect(await (await setUp()).run(program)).toMatch(REACHED);
});

describeWith(['chromium'], 'in Chromium', () => {
  const open = useChromium();

  runs('the same program does', { page: START, texts: ['client/browser'] }, async (first) => {
    const site = `http://127.0.0.1:${(await startUpstream((_, res) => res.end('an app'))).port}`;
    const gate = await openGate({ ...KEYED, cors: { origins: [site] } });
    const file = join(scratch(), 'policy.json');
    writeFileSync(file, POLICY);
    const pins = { '{ policy }': '{ policy, allowSimulated: true }', './policy.json': file };
    const terminal = openTerminal({ swap: { 'https://gate.example': gate.url, '<key>': newKey(), ...pins } });
    const { code } = blocksIn(read(START)).find(({ code }) => code.includes('gateFetch'));
    terminal.save('app.js', Object.assign(first, { code: code.replace(/.*\n/, first.code) }));
    const contents = terminal.read('app.js');
    const options = { bundle: true, platform: 'browser', format: 'esm', write: false };
    const [{ text }] = buildSync({ stdin: { contents, resolveDir: ROOT }, ...options }).outputFiles;
    const { page } = await open(site);
    const printed = page.waitForEvent('console', (message) => message.type() === 'log');
    await page.addScriptTag({ content: text, type: 'module' });
    expect((await printed).text()).toMatch(REACHED);
  });
});

runs('both ports verify', { page, texts: ['teegate verify'] }, async (verify) => {
  expect(await (await setUp()).run(verify)).toMatch(
    /ok +nonce [^\n]*exporter.*the firmware is the one expected.*ok +client-certificate.*VERIFIED/s,
  );
});

runs(
  'a receipt is saved and verified',
  { page: 'docs/receipts.md', texts: ['--receipts'], needs: ['curl'] },
  async (block) => {
    const gate = await openCounting({ receipts: true });
    const terminal = openTerminal({
      swap: { 'https://gate.example': gate.url },
      flags: { connect: SIMULATED, verify: ['--allow-simulated'] },
      files: { 'policy.json': POLICY, 'request.json': '{"model":"tiny","stream":true}\n' },
      env: { KEY: newKey() },
    });
    expect(await terminal.run(block)).toMatch(/ok +receipt-request.*ok +receipt-reply.*VERIFIED.*of the model tiny/s);
  },
);
