/** Fresh evidence from a device that makes ten reports a second: batched, and one report for each request. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:http2';
import { GPU_VERDICTS, verify } from './compiled.js';
import { inLab, interleave, printTable, printTarget, ratio } from './lab.js';

const SECONDS = 3;
const BATCHED = { path: '/.well-known/teegate-attestation', bound: true, connections: 8, callers: 100 };
const CASES = [
  { ...BATCHED, name: BATCHED.path },
  { name: '/api/v1/attestation', path: '/api/v1/attestation', bound: false, connections: 1, callers: 8 },
  { ...BATCHED, name: 'eight GPUs, whose evidence the callers hold', gpus: true, holding: true },
  { ...BATCHED, name: 'eight GPUs, whose evidence every reply carries', gpus: true },
];

function dial(port) {
  return connect(`https://127.0.0.1:${port}`, { rejectUnauthorized: false, maxSessionMemory: 100 });
}

/** Verifies a gate's GPUs once, as a client does on first contact. */
async function firstContact({ port }) {
  const session = dial(port);
  const bytes = Buffer.concat(await session.request({ ':path': BATCHED.path }).toArray());
  session.close();
  const options = { allowSimulated: true, policy: { gpus: { 'min-count': 8 } }, [GPU_VERDICTS]: new Map() };
  const { data } = await verify(bytes, options);
  return { options, digest: data.gpus.digest, closing: bytes.subarray(bytes.indexOf(',"gpu_evidence"')) };
}

/**
 * Every reply is verified against its own nonce and connection, after the clock has stopped. GPU evidence is too large
 * to keep until then, so it is compared with the verified copy as it arrives.
 */
async function measure(gate, { path, bound, connections, callers, gpus, holding }) {
  const { options = { allowSimulated: true }, digest, closing } = gpus ? await firstContact(gate) : {};
  const query = `${bound ? '&bind=tls-exporter' : ''}${holding ? `&gpus=${digest}` : ''}`;
  function withoutGpus(bytes) {
    if (!gpus || holding) return bytes;
    if (!bytes.subarray(-closing.length).equals(closing)) throw new Error('a reply has other GPU evidence');
    return Buffer.concat([bytes.subarray(0, -closing.length), Buffer.from('}')]);
  }
  const replies = [];
  const start = performance.now();
  async function connection() {
    const session = dial(gate.port);
    await once(session, 'connect');
    const certificate = session.socket.getPeerCertificate().raw;
    const exporter = bound ? session.socket.exportKeyingMaterial(32, 'EXPORTER-Channel-Binding') : undefined;
    async function caller() {
      while (performance.now() - start < SECONDS * 1000) {
        const nonce = randomBytes(32);
        const stream = session.request({
          ':path': `${path}?nonce=${nonce.toString('hex')}${query}`,
        });
        replies.push([withoutGpus(Buffer.concat(await stream.toArray())), { certificate, nonce, exporter }]);
      }
    }
    await Promise.all(Array.from({ length: callers }, caller));
    session.close();
  }
  await Promise.all(Array.from({ length: connections }, connection));
  const seconds = (performance.now() - start) / 1000;
  const reports = new Set();
  for (const [bytes, channel] of replies)
    reports.add((await verify(bytes, { ...options, channel })).claims.report_data);
  return { rate: replies.length / seconds, reports: reports.size / seconds };
}

export function run() {
  return inLab(async (lab) => {
    const attestation = { 'simulated-delay': '100ms', 'rate-limit': 0, 'api-v1': true };
    const upstream = await lab.staticUpstream();
    const start = (gpus) =>
      lab.teegate(upstream, { attestation: { ...attestation, gpus }, limits: { 'idle-timeout': '10m' } });
    const [plain, withGpus] = [await start(), await start(8)];
    const results = await interleave(CASES, 3, (one) => measure(one.gpus ? withGpus : plain, one));
    printTable('Fresh attestations, each verified, with a device delay of 100 ms', [
      ['', 'attestations/s', 'reports/s'],
      ...results.map(({ rate, reports }, index) => [CASES[index].name, rate.toFixed(1), reports.toFixed(1)]),
    ]);
    printTarget('batched, a second', results[0].rate, 'at least', 1000);
    console.log(`  times one report for each request: ${ratio('rate', results[0], results[1]).toFixed(0)}`);
    printTarget(
      'with eight GPUs that the callers hold, to none',
      ratio('rate', results[2], results[0]),
      'at least',
      0.8,
    );
    console.log(`  with eight GPUs in every reply, to none: ${ratio('rate', results[3], results[0]).toFixed(2)}`);
  });
}
