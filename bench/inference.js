/** The two costs of inference work, a streamed token and a long prompt, with counting and isolation off and on. */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, createSecureContext } from 'node:tls';
import { AUTHORIZATION, inLab, interleave, PATH, printTable, printTarget, ratio } from './lab.js';

const [STREAMS, PROMPTERS, ROUNDS] = [256, 16, Number(process.env.BENCH_ROUNDS ?? 45)];
const WARM_UP_ROUNDS = 2;
const secureContext = createSecureContext();
/** Prose with a quotation in every paragraph, since each escaped quote is work for whoever reads the body. */
const PARAGRAPH = `${'The gate reads this once and sends it on. '.repeat(11)}It says "hello" too.\n`;
const MESSAGES = Array(8).fill({ role: 'user', content: PARAGRAPH.repeat(17).slice(0, 7900) });

function post(target, value) {
  const body = JSON.stringify({ model: 'm', ...value });
  const headers = `Host: localhost\r\nAuthorization: ${AUTHORIZATION}\r\nContent-Type: application/json`;
  return Buffer.from(`POST ${target} HTTP/1.1\r\n${headers}\r\nContent-Length: ${body.length}\r\n\r\n${body}`);
}

/** Each socket sends `request`. `count` is given what comes back, and returns how many units of work it held. */
async function cpuForEach(proxy, sockets, request, count) {
  let done = 0;
  const open = async () => {
    const socket = connect({ host: '127.0.0.1', port: proxy.port, secureContext, rejectUnauthorized: false });
    socket.setEncoding('latin1').write(request);
    socket.on('data', (text) => {
      if (/^HTTP\/1.1 [^2]/.test(text)) throw new Error(`${proxy.name} failed a request:\n${text}`);
      done += count(text, socket);
    });
    return once(socket, 'data').then(() => socket);
  };
  const opened = await Promise.all(Array.from({ length: sockets }, open));
  await sleep(300);
  const [cpu, before] = [proxy.cpuMicroseconds(), done];
  await sleep(1000);
  const each = (proxy.cpuMicroseconds() - cpu) / (done - before);
  for (const socket of opened) socket.destroy();
  await sleep(100);
  return { cpu: each };
}

const [STREAM, PROMPT] = [
  post(`${PATH}?stream`, { messages: [{ role: 'user', content: 'Hi' }], stream: true }),
  post(PATH, { messages: MESSAGES }),
];
const token = (proxy) => cpuForEach(proxy, STREAMS, STREAM, (text) => text.split('data: ').length - 1);
const prompt = (proxy) =>
  cpuForEach(proxy, PROMPTERS, PROMPT, (text, socket) => {
    if (!text.includes('completion_tokens')) return 0;
    socket.write(PROMPT);
    return 1;
  });

export function run() {
  return inLab(async (lab) => {
    const upstream = await lab.modelUpstream();
    const sellingSettings = { usage: { enabled: true }, 'isolate-callers': true };
    const proxies = [
      await lab.caddy(upstream),
      await lab.teegate(upstream),
      { ...(await lab.teegate(upstream, sellingSettings)), name: 'counting, isolating' },
      await lab.pipe(upstream),
    ];
    const baseline = process.env.BENCH_BASELINE;
    if (baseline) proxies.push({ ...(await lab.teegate(upstream, {}, 'snp', baseline)), name: 'baseline' });
    for (const [title, measure, plain, counting] of [
      [`A streamed token: ${STREAMS} streams, 40 a second each, all at once`, token, 1.1, 1.4],
      [`A prompt of ${Math.round(PROMPT.length / 1000)} kB, from ${PROMPTERS} connections`, prompt, 1, 1.5],
    ]) {
      await interleave(proxies, WARM_UP_ROUNDS, measure);
      const results = await interleave(proxies, ROUNDS, measure);
      const [caddy, ours, selling, pipe, earlier] = results;
      printTable(title, [['', 'CPU µs each'], ...results.map(({ cpu }, at) => [proxies[at].name, cpu.toFixed(1)])]);
      printTarget("CPU, times Caddy's", ratio('cpu', ours, caddy), 'at most', plain);
      printTarget("with counting and isolation, times Caddy's", ratio('cpu', selling, caddy), 'at most', counting);
      if (earlier) printTarget("CPU, times the baseline's", ratio('cpu', ours, earlier), 'at most', 1.03);
      console.log(`  bare Node's CPU, times Caddy's: ${ratio('cpu', pipe, caddy).toFixed(2)}`);
    }
  });
}
