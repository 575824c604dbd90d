/** Small replies over kept-alive connections, by HTTP/1.1 and HTTP/2. */
import { issueKey } from './compiled.js';
import {
  AUTHORIZATION,
  COUNTING,
  inLab,
  interleave,
  load,
  PATH,
  printTable,
  printTarget,
  ratio,
  signer,
} from './lab.js';

const MILLISECONDS = { us: 0.001, ms: 1, s: 1000 };

export async function wrk(proxy, seconds, script = []) {
  const before = proxy.cpuMicroseconds();
  const output = await load(
    'wrk',
    '-t1',
    '-c64',
    `-d${seconds}s`,
    '--latency',
    ...script,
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

/** Each request posts a small prompt under the next of 1,000 keys, so that no upstream connection is reused at once. */
function postingScript() {
  const keys = Array.from({ length: 1000 }, () => `"${issueKey(signer)}"`);
  return `local keys, requests, at = {${keys}}, {}, 0
    function init()
      for index, key in ipairs(keys) do
        local body = '{"model":"m","messages":[{"role":"user","content":"Hello"}]}'
        requests[index] = wrk.format("POST", nil, { Host = "localhost", Authorization = "Bearer " .. key }, body)
      end
    end
    function request() at = at % #keys + 1; return requests[at] end`;
}

/** This goal is far closer than the machine's drift between long rounds, so the two take many short turns. */
async function compare(gate, baseline, measure) {
  await interleave([gate, baseline], 1, (proxy) => measure(proxy, 10));
  const results = await interleave([gate, baseline], 31, (proxy) => measure(proxy, 2));
  printTarget("rate, times the baseline's", ratio('rate', ...results), 'at least', 0.95);
}

export function run() {
  return inLab(async (lab) => {
    const upstream = await lab.staticUpstream();
    // As the peers do, it keeps its upstream connections while the others take their turns.
    const settings = { ...COUNTING, upstream: { 'idle-timeout': '2m' } };
    const proxies = [await lab.teegate(upstream, settings), await lab.caddy(upstream), await lab.nginx(upstream)];
    const checkout = process.env.BENCH_BASELINE;
    const baseline = checkout && (await lab.teegate(upstream, settings, 'snp', checkout));
    const script = ['-s', lab.save('post.lua', postingScript())];
    for (const [title, measure, rounds, seconds] of [
      // wrk counts a stall once for each request that it held up. The opening handshakes can take 0.2 s, and would be
      // the slowest hundredth of a shorter round.
      ['HTTP/1.1 (wrk)', wrk, 5, 10],
      ['HTTP/1.1, posts under 1,000 keys (wrk)', (proxy, seconds) => wrk(proxy, seconds, script), 9, 3],
      ['HTTP/2 (h2load)', h2load, 5, 3],
    ]) {
      await interleave(proxies, 1, (proxy) => measure(proxy, 3));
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
      printTarget("rate, times Caddy's", ratio('rate', ours, caddy), 'at least', 1.2);
      if (ours.p99) printTarget("p99, times Caddy's", ratio('p99', ours, caddy), 'at most', 1.5);
      console.log(`  rate, times nginx's: ${ratio('rate', ours, nginx).toFixed(2)}`);
      if (baseline) await compare(proxies[0], baseline, measure);
    }
  });
}
