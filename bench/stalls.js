/** The longest that the worst legal bodies hold up another caller, who asks the gate for a page again and again. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:tls';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';

const LARGEST = 99 * 2 ** 20;
const FORM = { path: '/v1/audio/transcriptions', type: 'multipart/form-data; boundary=b' };

const list = (count, item) => Array.from({ length: count }, (_, at) => item(at)).join();
const json = (members) => ({ bytes: Buffer.from(`{"model":"m",${members}}`) });
const prompt = (text) => json(`"messages":[{"role":"user","content":"${text}"}]`);

const quotes = () => prompt('\\"'.repeat(LARGEST / 2));
const longNames = () => json(list(99_000, (at) => `"${'É'.repeat(500)}${at}":0`));
const shortNames = () => json(list(99_000, (at) => `"É${at}":0`));
const edits = () => json(`"messages":[${list(33_000, () => `{"uuid":"a","image":"data:${'A'.repeat(3000)}"}`)}]`);
const numbers = () => json(`"tokens":[${'0,'.repeat(3_999_999)}0]`);
const nesting = () => json(`"messages":[${list(780, () => `${'{"content":'.repeat(63)}{"uuid":0}${'}'.repeat(63)}`)}]`);
const text = (size) => () => prompt('a'.repeat(size));
function form() {
  const head = (at) => `--b\r\nContent-Disposition: form-data; name="f${at}"\r\n${'a:\r\n'.repeat(1000)}\r\n`;
  const parts = Array.from({ length: 1000 }, (_, at) => `${head(at)}${'\r\n--'.repeat(24_000)}\r\n`);
  return { ...FORM, bytes: Buffer.from(`${parts.join('')}--b--\r\n`) };
}

/** Each has a body, and the name of a way to send it. */
const CASES = [
  ['Escaped quotes', quotes, 'plain'],
  ['99,000 long names', longNames, 'plain'],
  ['99,000 short names', shortNames, 'plain'],
  ['33,000 images, each to be edited', edits, 'plain'],
  ['4,000,000 numbers', numbers, 'plain'],
  ['Deep nesting', nesting, 'plain'],
  ['A form of 1,000 parts', form, 'plain'],
  ['One-byte chunks', text(500_000), 'oneByteChunks'],
  ['HTTP/2, escaped quotes', quotes, 'http2'],
  ['HTTP/2, one-byte frames', text(250_000), 'oneByteFrames'],
  ['Sealed, escaped quotes', quotes, 'sealed'],
  ['Sealed, 99,000 short names', shortNames, 'sealed'],
  ['Sealed, 1 KiB chunks', text(5e6), 'sealedInSmallChunks'],
  ['Sealed, one-byte pieces', text(2e6), 'sealedByteByByte'],
  ['EHBP, 32 MiB frames', text(2 ** 26), 'ehbp'],
  ['EHBP, 16-byte frames', text(200_000), 'ehbpInSmallFrames'],
];

/** The other caller. It has a thread of its own, so that sending a body does not delay it. */
async function watch({ port, pid }) {
  const cpuMs = () => Number.parseInt(readFileSync(`/proc/${pid}/schedstat`, 'latin1'), 10) / 1e6;
  const socket = connect({ host: '127.0.0.1', port, rejectUnauthorized: false });
  let longest = { cpu: 0, wall: 0 };
  parentPort.on('message', () => {
    parentPort.postMessage(longest);
    longest = { cpu: 0, wall: 0 };
  });
  for (;;) {
    const [cpu, start] = [cpuMs(), performance.now()];
    socket.write('GET /.well-known/hpke-keys HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await once(socket, 'data');
    longest = { cpu: Math.max(longest.cpu, cpuMs() - cpu), wall: Math.max(longest.wall, performance.now() - start) };
    await new Promise((resolve) => setTimeout(resolve, 1));
  }
}

export async function run() {
  const [{ inLab, PATH, printTable, printTarget }, uploads] = [await import('./lab.js'), await import('./uploads.js')];
  await inLab(async (lab) => {
    const gate = await lab.teegate(await lab.modelUpstream(), { paths: [PATH, FORM.path] });
    const watcher = new Worker(new URL(import.meta.url), { workerData: { port: gate.port, pid: gate.pid } });
    const longestSince = async () => [watcher.postMessage(0), (await once(watcher, 'message'))[0]][1];
    try {
      // The first of each compiles the code for it.
      for (const way of ['sealed', 'ehbp']) await (await uploads[way](gate, prompt('a')))();
      const results = [];
      for (const [name, make, way] of CASES) {
        const body = make();
        const send = await uploads[way](gate, body);
        await longestSince();
        const status = await send();
        if (status !== 200) throw new Error(`${name}: expected status 200, and got ${status}`);
        results.push({ name, megabytes: body.bytes.length / 1e6, ...(await longestSince()) });
      }
      printTable('The longest that one body holds up another caller', [
        ['', 'MB', 'CPU ms', 'ms'],
        ...results.map(({ name, megabytes, cpu, wall }) => [name, ...[megabytes, cpu, wall].map((n) => n.toFixed(1))]),
      ]);
      printTarget('The longest of all, in ms of CPU', Math.max(...results.map(({ cpu }) => cpu)), 'at most', 50);
    } finally {
      await watcher.terminate();
    }
  });
}

if (!isMainThread) void watch(workerData);
