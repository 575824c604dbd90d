/** The processes under test. Each proxy has core 0 to itself; the upstream and the load share the others. */
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { createSigner, issueKey, selfSigned } from './compiled.js';

const PROXY_CORE = '0';
const LOAD_CORES = `1-${cpus().length - 1}`;
/** As the image and the systemd unit start it. */
const NODE = [process.execPath, '--max-semi-space-size=16', '--no-allocation-site-pretenuring'];
/** Extra roots would slow every start of Node. */
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin`, NODE_EXTRA_CA_CERTS: undefined };
const here = (path) => fileURLToPath(new URL(path, import.meta.url));

export const PATH = '/v1/chat/completions';
export const signer = createSigner();
export const AUTHORIZATION = `Bearer ${issueKey(signer)}`;
/** Isolation and padding are on by default where keys are checked. */
export const COUNTING = { usage: { enabled: true } };
export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

const given = new Set();

/** The kernel may offer a port again before its first taker has bound it. */
async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  if (given.has(port)) return freePort();
  given.add(port);
  return port;
}

/** Runs a load generator to its end, and resolves to its output. */
export async function load(program, ...args) {
  return (await promisify(execFile)(program, args.map(String), { env })).stdout;
}

/** Calls `measure` for each subject in turn, round after round. Resolves to each one's `rounds`, and each figure's median. */
export async function interleave(subjects, rounds, measure) {
  const samples = subjects.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, subject] of subjects.entries()) samples[index].push(await measure(subject));
  }
  return samples.map((taken) => ({
    ...Object.fromEntries(Object.keys(taken[0]).map((name) => [name, median(taken.map((sample) => sample[name]))])),
    rounds: taken,
  }));
}

/** Of two results of `interleave`. It is taken within each round, so that the machine's drift falls out. */
export function ratio(figure, one, other) {
  return median(one.rounds.map((sample, round) => sample[figure] / other.rounds[round][figure]));
}

export function printTable(title, rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => String(row[column] ?? '').length)));
  console.log(`\n${title}`);
  for (const row of rows)
    console.log(`  ${row.map((cell, column) => String(cell).padEnd(widths[column])).join('  ')}`.trimEnd());
}

export function printTarget(what, value, bound, target) {
  const met = bound === 'at least' ? value >= target : value <= target;
  console.log(`  ${what}: ${value.toFixed(2)} (${bound} ${target}: ${met ? 'met' : 'MISSED'})`);
}

/** Of this process. `taskset` fails if a thread ends under it, which happens on Node 24. */
function moveTo(cores, tries = 3) {
  try {
    execFileSync('taskset', ['-a', '-p', '-c', cores, String(process.pid)], { stdio: 'pipe' });
  } catch (error) {
    if (tries === 1) throw error;
    moveTo(cores, tries - 1);
  }
}

/** Gives `work` the means to start servers, and ends them all afterwards. */
export async function inLab(work) {
  moveTo(LOAD_CORES);
  const folder = mkdtempSync(join(tmpdir(), 'teegate-bench-'));
  chmodSync(folder, 0o755);
  const running = new Set();
  const save = (name, content) => [writeFileSync(join(folder, name), content), join(folder, name)][1];
  const identity = await selfSigned(['localhost', '127.0.0.1'], 86_400_000);
  const [cert, key] = [save('cert.pem', identity.cert), save('key.pem', identity.key)];

  async function start(name, cores, port, command) {
    const launched = performance.now();
    const home = { XDG_DATA_HOME: folder, XDG_CONFIG_HOME: folder };
    const child = spawn('taskset', ['-c', cores, ...command], {
      env: { ...env, ...home },
      stdio: ['ignore', 'ignore', 'inherit'],
    });
    const exited = once(child, 'exit');
    const proc = (file) => readFileSync(`/proc/${child.pid}/${file}`, 'utf8');
    const server = {
      name,
      port,
      pid: child.pid,
      url: `https://localhost:${port}`,
      stop: () => running.delete(server) && child.kill('SIGKILL') && exited,
      cpuMicroseconds: () =>
        readdirSync(`/proc/${child.pid}/task`).reduce(
          (sum, task) => sum + Number.parseInt(proc(`task/${task}/schedstat`), 10) / 1000,
          0,
        ),
      megabytes: () => Number(/VmRSS:\s+(\d+)/.exec(proc('status'))[1]) / 1024,
    };
    running.add(server);
    for (;;) {
      if (child.exitCode !== null)
        throw new Error(`${name} did not start; the benchmark needs Debian's wrk, nghttp2-client, caddy and nginx`);
      const socket = connect(port, '127.0.0.1');
      if (
        await once(socket, 'connect').then(
          () => socket.destroy(),
          () => sleep(2),
        )
      )
        break;
    }
    return Object.assign(server, { readyMs: performance.now() - launched });
  }

  function nginx(name, cores, port, http) {
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
      .map((kind) => `${kind}_temp_path ${folder};`)
      .join('');
    const conf = `daemon off; master_process off; pid ${folder}/${port}.pid; events { worker_connections 8192; }
      http { access_log off; keepalive_requests 1000000000; ${temporary} ${http} }`;
    return start(name, cores, port, ['nginx', '-e', 'stderr', '-c', save(`${port}.conf`, conf)]);
  }

  const lab = {
    save,
    /** nginx, answering with a chat of 1 KB. */
    async staticUpstream() {
      const port = await freePort();
      const choices = [{ index: 0, message: { role: 'assistant', content: 'x'.repeat(820) }, finish_reason: 'stop' }];
      const chat = JSON.stringify({
        id: 'chatcmpl-1',
        model: 'm',
        choices,
        usage: { prompt_tokens: 9, completion_tokens: 200 },
      });
      const location = `location / { default_type application/json; return 200 '${chat}'; }`;
      return nginx('upstream', LOAD_CORES, port, `server { listen 127.0.0.1:${port}; ${location} }`);
    },
    async streamingUpstream() {
      const port = await freePort();
      return start('upstream', LOAD_CORES, port, [process.execPath, here('upstream.js'), port]);
    },
    async modelUpstream() {
      const port = await freePort();
      return start('upstream', LOAD_CORES, port, [process.execPath, here('model.js'), port]);
    },
    /** With keys, limits, paths and metrics on. The limit is checked for each request and never reached. */
    async teegate(upstream, settings = {}, simulate = 'snp', checkout = here('..')) {
      const port = await freePort();
      const config = {
        ...{
          'listen-host': '127.0.0.1',
          'listen-port': port,
          'metrics-port': await freePort(),
          'upstream-port': upstream.port,
        },
        ...{
          'api-signer-public-key': signer.publicKey,
          'rate-limit': 1e6,
          paths: [PATH, '/v1/models'],
          log: { level: 'error' },
        },
        ...settings,
      };
      const file = save(`${port}.yaml`, JSON.stringify(config));
      return start('teegate', PROXY_CORE, port, [
        ...NODE,
        join(checkout, 'dist/cli/main.js'),
        '-c',
        file,
        '--simulate',
        simulate,
      ]);
    },
    /** A bare reverse proxy, with enough idle upstream connections for the load. */
    async caddy(upstream) {
      const port = await freePort();
      const transport = { protocol: 'http', compression: false, keep_alive: { max_idle_conns_per_host: 1024 } };
      const handle = [{ handler: 'reverse_proxy', upstreams: [{ dial: `127.0.0.1:${upstream.port}` }], transport }];
      const server = {
        listen: [`127.0.0.1:${port}`],
        routes: [{ handle }],
        protocols: ['h1', 'h2'],
        automatic_https: { disable: true },
        tls_connection_policies: [{ default_sni: 'localhost' }],
      };
      const apps = {
        http: { servers: { server } },
        tls: { certificates: { load_files: [{ certificate: cert, key }] } },
      };
      const config = {
        admin: { disabled: true },
        logging: { logs: { default: { writer: { output: 'discard' } } } },
        apps,
      };
      return start('Caddy', PROXY_CORE, port, [
        'sh',
        '-c',
        'exec caddy run --config "$0" 2>/dev/null',
        save(`${port}.json`, JSON.stringify(config)),
      ]);
    },
    async nginx(upstream) {
      const port = await freePort();
      const http = `upstream app { server 127.0.0.1:${upstream.port}; keepalive 1024; keepalive_requests 1000000000; }
        server { listen 127.0.0.1:${port} ssl http2; ssl_certificate ${cert}; ssl_certificate_key ${key}; ssl_protocols TLSv1.3;
          location / { proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffering off; } }`;
      return nginx('nginx', PROXY_CORE, port, http);
    },
  };
  try {
    return await work(lab);
  } finally {
    await Promise.all([...running].map((server) => server.stop()));
    rmSync(folder, { recursive: true, force: true });
    moveTo(`0-${cpus().length - 1}`);
  }
}
