/** A thousand open event streams. The delay is from the upstream's write to the client's read, less that with no proxy. */
import { once } from 'node:events';
import { connect as connectTcp } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectTls, createSecureContext } from 'node:tls';
import { AUTHORIZATION, inLab, interleave, median, PATH, printTable, printTarget, ratio } from './lab.js';

const STREAMS = 1000;
const ROUNDS = 5;
const SECONDS = 3;
const secureContext = createSecureContext();

async function measure(server) {
  const delays = [];
  const sockets = [];
  async function open() {
    const options = { host: '127.0.0.1', port: server.port, secureContext, rejectUnauthorized: false };
    const socket = server.name === 'upstream' ? connectTcp(options) : connectTls(options);
    sockets.push(socket.setEncoding('latin1'));
    socket.on('data', (text) => {
      const now = process.hrtime.bigint();
      for (const [, sent] of text.matchAll(/data: (\d+) /g)) delays.push(Number(now - BigInt(sent)) / 1e6);
    });
    socket.write(`GET ${PATH}?events HTTP/1.1\r\nHost: localhost\r\nAuthorization: ${AUTHORIZATION}\r\n\r\n`);
    await once(socket, 'data');
  }
  while (sockets.length < STREAMS) await Promise.all(Array.from({ length: 50 }, open));
  await sleep(1500);
  delays.length = 0;
  const before = server.cpuMicroseconds();
  await sleep(SECONDS * 1000);
  const result = {
    cpu: (server.cpuMicroseconds() - before) / delays.length,
    delay: median(delays),
    megabytes: server.megabytes(),
    rate: delays.length / SECONDS,
  };
  for (const socket of sockets) socket.destroy();
  await sleep(500);
  return result;
}

export function run() {
  return inLab(async (lab) => {
    const upstream = await lab.streamingUpstream();
    const proxies = [
      await lab.teegate(upstream),
      await lab.caddy(upstream),
      await lab.nginx(upstream),
      await lab.pipe(upstream),
    ];
    const [direct, ...measured] = await interleave([upstream, ...proxies], ROUNDS, measure);
    const results = measured.map((result) => ({ ...result, delay: result.delay - direct.delay }));
    printTable(`${STREAMS} event streams, 10 events a second each`, [
      ['', 'events/s', 'CPU µs each', 'added ms', 'resident MB'],
      ...results.map(({ rate, cpu, delay, megabytes }, index) => [
        proxies[index].name,
        rate.toFixed(0),
        cpu.toFixed(1),
        delay.toFixed(3),
        megabytes.toFixed(0),
      ]),
    ]);
    const [ours, caddy, , pipe] = results;
    printTarget("CPU per event, times Caddy's", ratio('cpu', ours, caddy), 'at most', 1.2);
    printTarget("added delay, times Caddy's", ours.delay / caddy.delay, 'at most', 2);
    printTarget("memory, times Caddy's", ratio('megabytes', ours, caddy), 'at most', 1.5);
    console.log(`  bare Node's CPU per event, times Caddy's: ${ratio('cpu', pipe, caddy).toFixed(2)}`);
  });
}
