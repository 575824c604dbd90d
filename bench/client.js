/** What a request costs on a connection that is already verified, as a ratio to undici's plain fetch. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { Agent, fetch } from 'undici';
import { attestedFetch } from '../dist/client/index.js';

const SELF = fileURLToPath(import.meta.url);
const WARM_UP = 1000;
const ROUNDS = 3000;
const TARGET = 1.1;
const REPLY = JSON.stringify({ text: 'x'.repeat(500) });
const HEADERS = { authorization: 'Bearer key', 'content-type': 'application/json' };
const REQUESTS = {
  GET: { headers: HEADERS },
  'POST of 2 kB': { method: 'POST', headers: HEADERS, body: JSON.stringify({ prompt: 'x'.repeat(2000) }) },
};

/** A gate before an upstream that answers at once, in a process of their own. */
async function serve() {
  const { startGate } = await import('../dist/index.js');
  const upstream = createServer((req, res) => req.resume().on('end', () => res.end(REPLY)));
  await once(upstream.listen(0, '127.0.0.1'), 'listening');
  const settings = { 'listen-host': '127.0.0.1', 'listen-port': 0, 'upstream-port': upstream.address().port };
  const gate = await startGate({ ...settings, log: { level: 'error' } }, { simulate: true });
  process.on('disconnect', () => process.exit()).send(gate.port);
}

/** Median microseconds for each client. They take turns, and swap places each round. */
async function compare(clients) {
  const entries = clients.map((send) => ({ send, times: [] }));
  for (let round = 0; round < WARM_UP + ROUNDS; round++) {
    for (const { send, times } of round % 2 ? entries : entries.toReversed()) {
      const start = performance.now();
      if ((await (await send()).text()) !== REPLY) throw new Error('a request failed');
      times.push(1000 * (performance.now() - start));
      // undici frees a connection on the next turn of the event loop, which neither client should be charged for.
      await new Promise(setImmediate);
    }
  }
  return entries.map(({ times }) => times.slice(WARM_UP).sort((a, b) => a - b)[ROUNDS >> 1]);
}

export async function run() {
  const server = fork(SELF, ['serve']);
  const dispatcher = new Agent({ connect: { rejectUnauthorized: false } });
  const attested = attestedFetch({ allowAnySoftware: true, allowSimulated: true, offline: true });
  try {
    const died = once(server, 'exit').then(() => Promise.reject(new Error('the gate did not start')));
    const url = `https://127.0.0.1:${(await Promise.race([once(server, 'message'), died]))[0]}/v1/completions`;
    console.log(`A request on a verified connection: medians of ${ROUNDS} interleaved rounds\n`);
    console.log("| Request | attestedFetch | undici's fetch | Ratio | Target |\n|---|---|---|---|---|");
    for (const [name, init] of Object.entries(REQUESTS)) {
      const plain = { ...init, dispatcher };
      const [ours, peer] = await compare([() => attested(url, init), () => fetch(url, plain)]);
      const target = `${TARGET} at most: ${ours <= TARGET * peer ? 'met' : 'MISSED'}`;
      console.log(
        `| ${name} | ${ours.toFixed(0)} µs | ${peer.toFixed(0)} µs | ${(ours / peer).toFixed(2)} | ${target} |`,
      );
    }
  } finally {
    await Promise.all([attested.close(), dispatcher.close()]);
    server.kill();
  }
}

if (process.argv[1] === SELF) await (process.argv[2] === 'serve' ? serve() : run());
