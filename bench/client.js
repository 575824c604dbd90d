/** What each client adds to an exchange with a gate that it has verified, beside a plain `fetch` to the same gate. */
import { fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';
import { chromium } from 'playwright-core';
import { Agent, fetch } from 'undici';
import { attestedFetch } from '../dist/client/index.js';
import { printTable } from './lab.js';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const OPTIONS = { allowAnySoftware: true, allowSimulated: true };
/** The bytes that go each way, and the rounds. */
const EXCHANGES = { '2 kB': [2000, 900], '10 MB': [10_000_000, 15] };

/** A gate before an upstream that answers with the body it was sent, in a process of their own. */
async function serve() {
  const { startGate } = await import('../dist/index.js');
  const upstream = createServer(async (req, res) => res.end(Buffer.concat(await req.toArray())));
  await once(upstream.listen(0, '127.0.0.1'), 'listening');
  const settings = { 'listen-host': '127.0.0.1', 'listen-port': 0, 'upstream-port': upstream.address().port };
  const gate = await startGate({ ...settings, log: { level: 'error' } }, { simulate: true });
  process.on('disconnect', () => process.exit()).send(gate.port);
}

/** Mean milliseconds of the faster half, for each sender. They take turns, and swap places each round. A page runs it too. */
async function compare(senders, bytes, rounds) {
  const init = { method: 'POST', headers: { 'content-type': 'application/json' }, body: `"${'x'.repeat(bytes - 2)}"` };
  const entries = senders.map((send) => ({ send, times: [] }));
  for (let round = -Math.ceil(rounds / 3); round < rounds; round++) {
    for (const { send, times } of round % 2 ? entries : entries.toReversed()) {
      const start = performance.now();
      if ((await (await send(init)).text()).length !== bytes) throw new Error('a request failed');
      if (round >= 0) times.push(performance.now() - start);
      // undici frees a connection on the next turn of the event loop, which no client should be charged for.
      if (globalThis.setImmediate) await new Promise(setImmediate);
    }
  }
  // Not the median, since a page's clock moves in steps of 0.1 ms.
  const faster = entries.map(({ times }) => times.sort((a, b) => a - b).slice(0, rounds >> 1));
  return faster.map((times) => times.reduce((sum, time) => sum + time) / times.length);
}

const row = (client, size, ours, plain) => [client, size, ours.toFixed(2), plain.toFixed(2), (ours / plain).toFixed(2)];

async function inNode(origin, path) {
  const flags = ['--listen', '127.0.0.1:0', '--allow-any-software', '--allow-simulated', '--offline'];
  const connect = spawn(process.execPath, [here('../dist/cli/main.js'), 'connect', origin, ...flags]);
  const dispatcher = new Agent({ connect: { rejectUnauthorized: false } });
  const attested = attestedFetch({ ...OPTIONS, offline: true });
  try {
    const local = String(await once(connect.stdout, 'data')).trim();
    const senders = [
      (init) => fetch(origin + path, { ...init, dispatcher }),
      (init) => attested(origin + path, init),
      (init) => fetch(local + path, { ...init, dispatcher }),
    ];
    const rows = [];
    for (const [size, exchange] of Object.entries(EXCHANGES)) {
      const [plain, direct, proxied] = await compare(senders, ...exchange);
      rows.push(row('attestedFetch', size, direct, plain), row('connect', size, proxied, plain));
    }
    return rows;
  } finally {
    await Promise.all([attested.close(), dispatcher.close()]);
    connect.kill();
  }
}

async function inChromium(origin, path) {
  const entryPoints = [here('../dist/client/browser.js')];
  const [script] = buildSync({ entryPoints, bundle: true, globalName: 'teegate', write: false }).outputFiles;
  const browser = await chromium.launch({
    executablePath: process.env.CHROMIUM ?? '/usr/bin/chromium',
    args: [
      '--ignore-certificate-errors',
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
      '--no-proxy-server',
    ],
  });
  try {
    const page = await browser.newPage();
    await page.goto(`${origin}/.well-known/teegate-attestation`);
    await page.evaluate(`${script.text}; globalThis.sealed = teegate.attestedFetch(${JSON.stringify(OPTIONS)}); 0`);
    const rows = [];
    for (const [size, exchange] of Object.entries(EXCHANGES)) {
      const senders = `[fetch, sealed].map((send) => (init) => send('${origin}${path}', init))`;
      const [plain, sealed] = await page.evaluate(`(${compare})(${senders}, ${exchange})`);
      rows.push(row('sealed, in Chromium', size, sealed, plain));
    }
    return rows;
  } finally {
    await browser.close();
  }
}

export async function run() {
  const server = fork(here('client.js'), ['serve']);
  try {
    const died = once(server, 'exit').then(() => Promise.reject(new Error('the gate did not start')));
    const target = [`https://127.0.0.1:${(await Promise.race([once(server, 'message'), died]))[0]}`, '/v1/completions'];
    printTable('An exchange with a verified gate', [
      ['', 'each way', 'ms', 'plain fetch, ms', 'times'],
      ...(await inNode(...target)),
      ...(await inChromium(...target)),
    ]);
  } finally {
    server.kill();
  }
}

if (process.argv[1] === here('client.js')) await (process.argv[2] === 'serve' ? serve() : run());
