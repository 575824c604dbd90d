/** What a new process waits for: a first verdict, a command, and a gate's first served request. */
import { get } from 'node:https';
import { join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { simulateTdx } from '../dist/testing.js';
import { selfSigned } from './compiled.js';
import { AUTHORIZATION, inLab, interleave, load, PATH, printTable, printTarget, ratio } from './lab.js';
import { CASES, hasRealEvidence } from './verdict.js';

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 15);
const HERE = fileURLToPath(new URL('..', import.meta.url));
const BASELINE = process.env.BENCH_BASELINE && resolve(process.env.BENCH_BASELINE);
const CHECKOUTS = [['teegate', HERE], ...(BASELINE ? [['baseline', BASELINE]] : [])];

const node = (...args) => load('taskset', '-c', 0, process.execPath, ...args);

async function firstVerdict(name) {
  const { peer } = CASES[name]();
  const sides = [
    ['teegate', 'ours', 'teegate/verify'],
    [peer, 'theirs', peer],
    ...(BASELINE ? [['baseline', 'ours', pathToFileURL(join(BASELINE, 'dist/verify/index.js'))]] : []),
  ];
  const results = await interleave(sides, ROUNDS, async ([, ...args]) =>
    JSON.parse(await node(join(HERE, 'bench/verdict.js'), name, ...args)),
  );
  printTable(`From import to the first verdict, ${name}`, [
    ['', 'ms', 'CPU ms'],
    ...results.map(({ ms, cpu }, index) => [sides[index][0], ms.toFixed(1), cpu.toFixed(1)]),
  ]);
  printTarget(`times as fast as ${peer}`, ratio('ms', results[1], results[0]), 'at least', 1.5);
}

async function commands(lab) {
  const tdx = await simulateTdx();
  const files = [
    lab.save('quote', tdx.quote()),
    '--collateral',
    lab.save('c.json', JSON.stringify(tdx.collateral.intel)),
  ];
  const lines = {
    '--help': ['--help'],
    'measure --help': ['measure', '--help'],
    'verify, on a simulated quote': ['verify', ...files, '--offline', '--allow-simulated'],
  };
  const rows = [['', ...CHECKOUTS.map(([name]) => name), 'an empty program']];
  for (const [name, args] of Object.entries(lines)) {
    const programs = CHECKOUTS.map(([, checkout]) => [join(checkout, 'dist/cli/main.js'), ...args]);
    const results = await interleave([...programs, [lab.save('empty.mjs', '')]], ROUNDS, async (program) => {
      const start = performance.now();
      await node(...program);
      return { ms: performance.now() - start };
    });
    rows.push([name, ...results.map(({ ms }) => ms.toFixed(0))]);
  }
  printTable('Commands, from launch to exit, in ms', rows);
}

function request({ name, port }) {
  const options = { host: '127.0.0.1', port, path: PATH, headers: { authorization: AUTHORIZATION }, agent: false };
  return new Promise((served, failed) => {
    get({ ...options, ecdhCurve: 'X25519', rejectUnauthorized: false }, (response) => {
      if (response.statusCode !== 200) failed(new Error(`${name} answered ${response.statusCode}`));
      response.resume().on('end', served);
    }).on('error', failed);
  });
}

async function launch(start) {
  const proxy = await start();
  const opened = performance.now();
  await request(proxy);
  const figures = { ms: proxy.readyMs + performance.now() - opened, cpu: proxy.cpuMicroseconds() / 1000 };
  await proxy.stop();
  return figures;
}

async function launches(lab, upstream, title, settings) {
  // Simulated TDX, because the SNP simulator spends its start making RSA keys that hardware does not need.
  const gates = CHECKOUTS.map(([name, checkout]) => [name, () => lab.teegate(upstream, settings, 'tdx', checkout)]);
  const proxies = [...gates, ['Caddy', () => lab.caddy(upstream)]];
  const results = await interleave(proxies, ROUNDS, ([, start]) => launch(start));
  printTable(`From launch to the first served request, ${title}`, [
    ['', 'ms', 'CPU ms'],
    ...results.map(({ ms, cpu }, index) => [proxies[index][0], ms.toFixed(0), cpu.toFixed(0)]),
  ]);
  console.log(`  times Caddy's: ${ratio('ms', results[0], results.at(-1)).toFixed(1)}`);
}

export function run() {
  return inLab(async (lab) => {
    if (hasRealEvidence) for (const name of Object.keys(CASES)) await firstVerdict(name);
    await commands(lab);
    const upstream = await lab.staticUpstream();
    await launches(lab, upstream, 'with a self-signed certificate', {});
    const { cert, key } = await selfSigned(['localhost'], 86_400_000);
    const files = { cert: lab.save('own.pem', cert), key: lab.save('own.key', key) };
    await launches(lab, upstream, 'with certificate files', { tls: files });
  });
}
