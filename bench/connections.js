/** Full TLS 1.3 handshakes with one request each, and the time from launch to an open port. */
import { once } from 'node:events';
import { connect, createSecureContext } from 'node:tls';
import { AUTHORIZATION, inLab, interleave, PATH, printTable } from './lab.js';

const SECONDS = 3;
// Named, so that the system's OpenSSL settings cannot give each server a different key exchange.
const secureContext = createSecureContext({ ecdhCurve: 'X25519' });

async function handshakes(proxy) {
  const [before, end] = [proxy.cpuMicroseconds(), performance.now() + SECONDS * 1000];
  let count = 0;
  async function caller() {
    for (; performance.now() < end; count++) {
      const socket = connect({ host: '127.0.0.1', port: proxy.port, secureContext, rejectUnauthorized: false });
      socket.write(
        `GET ${PATH} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nAuthorization: ${AUTHORIZATION}\r\n\r\n`,
      );
      const [head] = await once(socket, 'data');
      if (!String(head).startsWith('HTTP/1.1 200')) throw new Error(`${proxy.name} failed a request`);
      await once(socket.resume(), 'close');
    }
  }
  await Promise.all(Array.from({ length: 16 }, caller));
  return { rate: count / SECONDS, cpu: (proxy.cpuMicroseconds() - before) / count };
}

export function run() {
  return inLab(async (lab) => {
    const upstream = await lab.staticUpstream();
    // Simulated TDX, because the SNP simulator spends its start making RSA keys that hardware does not need.
    const starters = [() => lab.teegate(upstream, {}, 'tdx'), () => lab.caddy(upstream)];
    const launches = await interleave(starters, 5, async (start) => {
      const { readyMs, stop } = await start();
      await stop();
      return { readyMs };
    });
    const proxies = [await starters[0](), await starters[1]()];
    const results = await interleave(proxies, 5, handshakes);
    printTable('New TLS connections, and launch to ready', [
      ['', 'connections/s', 'CPU µs each', 'launch ms'],
      ...results.map(({ rate, cpu }, index) => [
        proxies[index].name,
        rate.toFixed(0),
        cpu.toFixed(0),
        launches[index].readyMs.toFixed(0),
      ]),
    ]);
    console.log(`  rate, times Caddy's: ${(results[0].rate / results[1].rate).toFixed(2)}`);
    console.log(`  launch, times Caddy's: ${(launches[0].readyMs / launches[1].readyMs).toFixed(1)}`);
  });
}
