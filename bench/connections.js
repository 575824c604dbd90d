/** Full TLS 1.3 handshakes with one request each. */
import { once } from 'node:events';
import { connect, createSecureContext } from 'node:tls';
import { AUTHORIZATION, inLab, interleave, PATH, printTable, ratio } from './lab.js';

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
    const proxies = [await lab.teegate(upstream, {}, 'tdx'), await lab.caddy(upstream)];
    const results = await interleave(proxies, 5, handshakes);
    printTable('New TLS connections', [
      ['', 'connections/s', 'CPU µs each'],
      ...results.map(({ rate, cpu }, index) => [proxies[index].name, rate.toFixed(0), cpu.toFixed(0)]),
    ]);
    console.log(`  rate, times Caddy's: ${ratio('rate', results[0], results[1]).toFixed(2)}`);
  });
}
