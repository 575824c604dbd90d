/** Fresh evidence from a device that makes ten reports a second: batched, and one report for each request. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:http2';
import { verify } from '../dist/verify/index.js';
import { inLab, interleave, printTable, printTarget } from './lab.js';

const SECONDS = 3;
const ENDPOINTS = [
  { path: '/.well-known/teegate-attestation', bound: true, connections: 8, callers: 100 },
  { path: '/api/v1/attestation', bound: false, connections: 1, callers: 8 },
];

/** Every reply is verified against its own nonce and connection, after the clock has stopped. */
async function measure({ port }, { path, bound, connections, callers }) {
  const replies = [];
  const start = performance.now();
  async function connection() {
    const session = connect(`https://127.0.0.1:${port}`, { rejectUnauthorized: false, maxSessionMemory: 100 });
    await once(session, 'connect');
    const certificate = session.socket.getPeerCertificate().raw;
    const exporter = bound ? session.socket.exportKeyingMaterial(32, 'EXPORTER-Channel-Binding') : undefined;
    async function caller() {
      while (performance.now() - start < SECONDS * 1000) {
        const nonce = randomBytes(32);
        const stream = session.request({
          ':path': `${path}?nonce=${nonce.toString('hex')}${bound ? '&bind=tls-exporter' : ''}`,
        });
        replies.push([Buffer.concat(await stream.toArray()), { certificate, nonce, exporter }]);
      }
    }
    await Promise.all(Array.from({ length: callers }, caller));
    session.close();
  }
  await Promise.all(Array.from({ length: connections }, connection));
  const seconds = (performance.now() - start) / 1000;
  const reports = new Set();
  for (const [bytes, channel] of replies)
    reports.add((await verify(bytes, { allowSimulated: true, channel })).claims.report_data);
  return { rate: replies.length / seconds, reports: reports.size / seconds };
}

export function run() {
  return inLab(async (lab) => {
    const attestation = { 'simulated-delay': '100ms', 'rate-limit': 0, 'api-v1': true };
    const gate = await lab.teegate(await lab.staticUpstream(), { attestation, limits: { 'idle-timeout': '10m' } });
    const results = await interleave(ENDPOINTS, 3, (endpoint) => measure(gate, endpoint));
    printTable('Fresh attestations, each verified, with a device delay of 100 ms', [
      ['', 'attestations/s', 'reports/s'],
      ...results.map(({ rate, reports }, index) => [ENDPOINTS[index].path, rate.toFixed(1), reports.toFixed(1)]),
    ]);
    printTarget('batched, a second', results[0].rate, 'at least', 1000);
    console.log(`  times one report for each request: ${(results[0].rate / results[1].rate).toFixed(0)}`);
  });
}
