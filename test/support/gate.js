import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect as connectHttp2 } from 'node:http2';
import { request as httpsRequest } from 'node:https';
import { join } from 'node:path';
import { connect as connectTls } from 'node:tls';
import { expect, onTestFailed, onTestFinished } from 'vitest';
import { stringify } from 'yaml';
import { createSigner, issueKey } from '../../src/access/signer.ts';
import { startGate } from '../../src/gate/index.ts';
import { CLI, scratch } from './cli.js';
import { listen } from './servers.js';

export const signer = createSigner();
export const newKey = (options) => issueKey(signer, options);
export const bearer = (key = newKey()) => ({ authorization: `Bearer ${key}` });
export const KEYED = { 'api-signer-public-key': signer.publicKey };
export const eventually = (read) => expect.poll(read, { timeout: 30_000, interval: 20 });

/** Answers with what it was sent. */
export async function echo(req, res) {
  const body = await req.toArray().catch(() => []);
  res.end(
    JSON.stringify({ method: req.method, url: req.url, headers: req.headers, body: String(Buffer.concat(body)) }),
  );
}

/** Whether the gate is asking for itself which server or models the upstream has. */
export const isQuestion = ({ url, headers }) =>
  !headers['x-request-id'] && ['/v1/models', '/api/version'].includes(url);

/**
 * An upstream on loopback. `requests` holds each request that reached it, but for the gate's questions. Those go to
 * `answer`, and are kept in `questions`.
 */
export async function startUpstream(handler = echo, answer = (_, res) => res.writeHead(404).end(), port = 0) {
  const [requests, questions] = [[], []];
  const server = createServer((req, res) => {
    (isQuestion(req) ? questions : requests).push(req);
    return (isQuestion(req) ? answer : handler)(req, res);
  });
  return { server, requests, questions, port: await listen(server, port) };
}

const base = (upstream) => ({
  'listen-host': '127.0.0.1',
  'listen-port': 0,
  'drain-timeout': '100ms',
  ...(upstream && { 'upstream-port': upstream.port }),
});

/** A gate on a simulated TEE in this process, before an upstream that runs `handler` (`null` for none). */
export async function openGate(settings = {}, handler = echo, simulate = 'snp') {
  const upstream = handler && (await startUpstream(handler));
  const logs = [];
  const writer = (level) => (fields, msg) => logs.push({ level, msg, ...fields });
  const log = Object.fromEntries(['debug', 'info', 'warn', 'error'].map((level) => [level, writer(level)]));
  const gate = await startGate({ ...base(upstream), ...settings }, { simulate, log });
  onTestFinished(gate.close);
  const reload = (changes) => gate.reload({ ...base(upstream), ...settings, ...changes });
  return { ...gate, reload, url: `https://127.0.0.1:${gate.port}`, upstream, logs };
}

/** The built command as a process of its own. Resolves once it is listening. */
export async function spawnServer(args, { env, nodeArgs = [] } = {}) {
  const child = spawn(process.execPath, [...nodeArgs, CLI, ...args], { env: { ...process.env, ...env } });
  const exited = once(child, 'close').then(([status]) => status);
  onTestFinished(() => child.kill('SIGKILL') && exited);
  let output = '';
  onTestFailed(() => console.error(`The gate wrote:\n${output.slice(-4000)}`));
  const lines = () => output.split('\n').slice(0, -1);
  const logs = () => lines().flatMap((line) => (line.startsWith('{') ? [JSON.parse(line)] : []));
  const { port, mtls_port: mtlsPort } = await new Promise((resolve, reject) => {
    let started;
    child.stderr.setEncoding('utf8').on('data', (text) => {
      output += text;
      started ??= logs().find(({ msg }) => msg === 'listening');
      if (started) resolve(started);
    });
    exited.then((status) => reject(new Error(`the gate exited with ${status}: ${output}`)));
  });
  return { child, exited, port, mtlsPort, url: `https://127.0.0.1:${port}`, logs, output: () => output };
}

/** As `openGate`, but as a process with a config file, which `rewrite` changes. */
export async function spawnGate(settings = {}, handler = echo, { args = ['--simulate'], ...options } = {}) {
  const upstream = handler && (await startUpstream(handler));
  const file = join(scratch(), 'config.yaml');
  const rewrite = (changes) => writeFileSync(file, stringify({ ...base(upstream), ...settings, ...changes }));
  rewrite({});
  return { ...(await spawnServer(['-c', file, ...args], options)), upstream, file, rewrite };
}

export async function tlsSocket(port, options) {
  const socket = connectTls({ host: '127.0.0.1', port, rejectUnauthorized: false, ...options });
  onTestFinished(() => socket.destroy());
  await once(socket, 'secureConnect');
  return socket.on('error', () => {});
}

export function http2Session(port, options) {
  const session = connectHttp2(`https://127.0.0.1:${port}`, { rejectUnauthorized: false, ...options });
  onTestFinished(() => session.destroy());
  return session.on('error', () => {});
}

/**
 * Begins a request over either protocol, with the path exactly as given.
 * `upload` is writable; `response` resolves to the status, the headers and the readable body.
 */
export function begin(port, path, { protocol = 'http/1.1', method = 'GET', headers, session, ...options } = {}) {
  let upload;
  let response;
  if (protocol === 'h2' || session) {
    upload = (session ?? http2Session(port, options)).request({ ':path': path, ':method': method, ...headers });
    response = once(upload, 'response').then(([head]) => ({ status: head[':status'], headers: head, stream: upload }));
  } else {
    const agent = options.createConnection ? undefined : false;
    upload = httpsRequest({
      host: '127.0.0.1',
      port,
      path,
      method,
      headers,
      rejectUnauthorized: false,
      agent,
      ...options,
    });
    response = once(upload, 'response').then(([res]) => ({
      status: res.statusCode,
      headers: res.headers,
      stream: res,
    }));
  }
  upload.on('error', () => {});
  response.then(({ stream }) => stream.on('error', () => {})).catch(() => {});
  return { upload, response, cancel: () => (upload.session ? upload.close(8) : upload.destroy()) };
}

/** A whole request and its whole reply. */
export async function send(port, path, { body, ...options } = {}) {
  const { upload, response } = begin(port, path, { method: body === undefined ? 'GET' : 'POST', ...options });
  upload.end(body);
  // Node 24 takes a whole HTTP/2 reply for a cut one if reading starts after the stream has closed.
  const reading = upload.session ? upload.toArray() : response.then(({ stream }) => stream.toArray());
  reading.catch(() => {});
  const { status, headers } = await response;
  const bytes = Buffer.concat(await reading);
  const text = String(bytes);
  // A sealed reply begins with a random byte, and Ollama streams many objects.
  const isJson = /^[{[]/.test(text) && !/^message\/|ndjson/.test(headers['content-type']);
  return { status, headers, bytes, text, json: isJson ? JSON.parse(text) : undefined };
}

/** Writes bytes to a socket and resolves to all that comes back before it closes. */
export function raw(socket, bytes) {
  return new Promise((resolve) => {
    let reply = '';
    socket.on('data', (chunk) => {
      reply += chunk.toString('latin1');
    });
    socket.on('error', () => {}).on('close', () => resolve(reply));
    socket.write(bytes);
  });
}

/** Metric values by name, labels included. */
export async function scrape(port) {
  const lines = (await (await fetch(`http://127.0.0.1:${port}/metrics`)).text()).split('\n');
  return Object.fromEntries(
    lines.filter((line) => /^\w/.test(line)).map((line) => [line.split(' ')[0], Number(line.split(' ')[1])]),
  );
}

export const PROTOCOLS = ['http/1.1', 'h2'];

/** Sends requests until `stop` is called, which resolves to how often each status or error was seen. */
export function keepLoading(request, callers = 4) {
  const seen = {};
  let running = true;
  const loops = Array.from({ length: callers }, async (_, caller) => {
    while (running) {
      const outcome = await request(caller).then(
        ({ status }) => status,
        (error) => error.code ?? error.message,
      );
      seen[outcome] = (seen[outcome] ?? 0) + 1;
    }
  });
  const stop = async () => {
    running = false;
    await Promise.all(loops);
    return seen;
  };
  onTestFinished(stop);
  return { seen, stop };
}

/** The body of `/readyz`. */
export const readiness = async (port) => (await (await fetch(`http://127.0.0.1:${port}/readyz`)).text()).trim();
