/** The two costs of inference work, a streamed token and a long prompt, with keys, isolation, counting and padding on. */
import { once } from 'node:events';
import { connect as connectTcp } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, createSecureContext } from 'node:tls';
import { AUTHORIZATION, COUNTING, inLab, interleave, median, PATH, printTable, printTarget, ratio } from './lab.js';

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 15);
const WARM_UP_ROUNDS = 2;
const PROMPTERS = 16;
const secureContext = createSecureContext();
/** A quote or a newline in every dozen bytes, since each escape is work for whoever reads the body. */
const CODE = 'if (name === "a") {\n  total += sizeOf(item);\n}\n';
const MESSAGES = Array(40).fill({ role: 'user', content: CODE.repeat(40).slice(0, 1415) });

function post(target, value) {
  const body = JSON.stringify({ model: 'm', ...value });
  const headers = `Host: localhost\r\nAuthorization: ${AUTHORIZATION}\r\nContent-Type: application/json`;
  return Buffer.from(`POST ${target} HTTP/1.1\r\n${headers}\r\nContent-Length: ${body.length}\r\n\r\n${body}`);
}

/** Each socket sends `request`. `read` is given what comes back, and adds a number to `work` for each unit of work. */
async function measure(server, count, request, read) {
  const [sockets, work] = [[], []];
  async function open() {
    const options = { host: '127.0.0.1', port: server.port, secureContext, rejectUnauthorized: false };
    const socket = server.name === 'upstream' ? connectTcp(options) : connect(options);
    sockets.push(socket);
    socket.setEncoding('latin1').write(request);
    socket.on('data', (text) => {
      if (/^HTTP\/1.1 [^2]/.test(text)) throw new Error(`${server.name} failed a request:\n${text}`);
      read(text, work, socket);
    });
    await once(socket, 'data');
  }
  while (sockets.length < count) await Promise.all(Array.from({ length: Math.min(50, count - sockets.length) }, open));
  await sleep(300);
  work.length = 0;
  const before = server.cpuMicroseconds();
  await sleep(1000);
  const cpu = (server.cpuMicroseconds() - before) / work.length;
  const result = { cpu, delay: median(work), megabytes: server.megabytes() };
  for (const socket of sockets) socket.destroy();
  await sleep(100);
  return result;
}

/** Each token gives the milliseconds from the upstream's write to the client's read. */
function readTokens(text, delays) {
  const now = Number(process.hrtime.bigint() / 1000n);
  for (const [, written] of text.matchAll(/"content":" (\d+)"/g)) delays.push((now - written) / 1000);
}

async function tokens(upstream, proxies, { title, streams, query, rounds = ROUNDS, goal }) {
  const request = post(`${PATH}?${query}`, { messages: [{ role: 'user', content: 'Hi' }], stream: true });
  const stream = (server) => measure(server, streams, request, readTokens);
  const [direct] = await interleave([upstream], 3, stream);
  await interleave(proxies, WARM_UP_ROUNDS, stream);
  const results = await interleave(proxies, rounds, stream);
  printTable(`A streamed token: ${streams} streams, ${title}`, [
    ['', 'CPU µs each', 'added ms', 'resident MB'],
    ...results.map(({ cpu, delay, megabytes }, at) => [
      proxies[at].name,
      cpu.toFixed(1),
      (delay - direct.delay).toFixed(1),
      megabytes.toFixed(0),
    ]),
  ]);
  printTarget("CPU, times Caddy's", ratio('cpu', results[0], results[1]), 'at most', goal);
}

async function prompts(proxies) {
  const request = post(PATH, { messages: MESSAGES });
  const prompt = (server) =>
    measure(server, PROMPTERS, request, (text, done, socket) => {
      if (text.includes('completion_tokens')) done.push(socket.write(request));
    });
  await interleave(proxies, WARM_UP_ROUNDS, prompt);
  const results = await interleave(proxies, ROUNDS, prompt);
  printTable(`A prompt of ${Math.round(request.length / 1000)} kB of code, from ${PROMPTERS} connections`, [
    ['', 'CPU µs each'],
    ...results.map(({ cpu }, at) => [proxies[at].name, cpu.toFixed(1)]),
  ]);
  printTarget("CPU, times Caddy's", ratio('cpu', results[0], results[1]), 'at most', 1.3);
}

const STREAMS = [
  { title: '40 a second each, all at once', streams: 256, query: 'every=25', goal: 1 },
  { title: '100 a second each, all at once', streams: 100, query: 'every=10', goal: 0.75 },
  { title: '10 a second each, at different times', streams: 1000, query: 'every=100&spread', rounds: 5, goal: 1.2 },
];

export function run() {
  return inLab(async (lab) => {
    const upstream = await lab.modelUpstream();
    const proxies = [await lab.teegate(upstream, COUNTING), await lab.caddy(upstream)];
    const baseline = process.env.BENCH_BASELINE;
    if (baseline) proxies.push({ ...(await lab.teegate(upstream, COUNTING, 'snp', baseline)), name: 'baseline' });
    await prompts(proxies);
    for (const load of STREAMS) await tokens(upstream, proxies, load);
  });
}
