/** Small replies over kept-alive connections, by HTTP/1.1 and HTTP/2. */
import { AUTHORIZATION, inLab, interleave, load, PATH, printTable, printTarget } from './lab.js';

const MILLISECONDS = { us: 0.001, ms: 1, s: 1000 };

export async function wrk(proxy, seconds) {
  const before = proxy.cpuMicroseconds();
  const output = await load(
    'wrk',
    '-t1',
    '-c64',
    `-d${seconds}s`,
    '--latency',
    '-H',
    `Authorization: ${AUTHORIZATION}`,
    proxy.url + PATH,
  );
  if (/Non-2xx|Socket errors/.test(output)) throw new Error(`${proxy.name} failed requests:\n${output}`);
  const [, p99, unit] = /99%\s+([\d.]+)(\w+)/.exec(output);
  const cpu = (proxy.cpuMicroseconds() - before) / Number(/(\d+) requests in/.exec(output)[1]);
  return { rate: Number(/Requests\/sec:\s+([\d.]+)/.exec(output)[1]), p99: p99 * MILLISECONDS[unit], cpu };
}

async function h2load(proxy, seconds) {
  const before = proxy.cpuMicroseconds();
  const output = await load(
    'h2load',
    '-c64',
    '-m1',
    `-D${seconds}`,
    '-H',
    `authorization: ${AUTHORIZATION}`,
    proxy.url + PATH,
  );
  if (!/protocol: h2.* 0 failed, 0 errored.* 0 3xx, 0 4xx, 0 5xx/s.test(output))
    throw new Error(`${proxy.name} failed requests:\n${output}`);
  return {
    rate: Number(/([\d.]+) req\/s/.exec(output)[1]),
    cpu: (proxy.cpuMicroseconds() - before) / Number(/(\d+) succeeded/.exec(output)[1]),
  };
}

export function run() {
  return inLab(async (lab) => {
    const upstream = await lab.staticUpstream();
    const proxies = [await lab.teegate(upstream), await lab.caddy(upstream), await lab.nginx(upstream)];
    for (const [title, measure, rounds, seconds] of [
      // wrk counts a stall once for each request that it held up. The opening handshakes can take 0.2 s, and would be
      // the slowest hundredth of a shorter round.
      ['HTTP/1.1 (wrk)', wrk, 5, 20],
      ['HTTP/2 (h2load)', h2load, 11, 5],
    ]) {
      await interleave(proxies, 1, (proxy) => measure(proxy, 5));
      const results = await interleave(proxies, rounds, (proxy) => measure(proxy, seconds));
      const [ours, caddy, nginx] = results;
      printTable(`1 KB replies, 64 TLS connections, ${title}`, [
        ['', 'requests/s', 'CPU µs each', 'p99 ms'],
        ...results.map(({ rate, cpu, p99 }, index) => [
          proxies[index].name,
          rate.toFixed(0),
          cpu.toFixed(0),
          p99?.toFixed(1) ?? '',
        ]),
      ]);
      printTarget("rate, times Caddy's", ours.rate / caddy.rate, 'at least', 1.2);
      if (ours.p99) printTarget("p99, times Caddy's", ours.p99 / caddy.p99, 'at most', 1.5);
      console.log(`  rate, times nginx's: ${(ours.rate / nginx.rate).toFixed(2)}`);
    }
  });
}
