/** Verification with certificates and collateral seen before, as a ratio to a peer measured in the same run. */
import { verify as verifySignature, X509Certificate } from 'node:crypto';
import { verify as peerVerify, QuoteVerifier } from '@phala/dcap-qvl';
import { simulateSnp, simulateTdx } from '../dist/testing.js';
import { verify } from '../dist/verify/index.js';
import { median } from './lab.js';
import { CASES, fixture, hasRealEvidence } from './verdict.js';

const WARM_UP = 50;
const ROUNDS = 300;

/** The two take turns, so that a change in the machine's load falls on both. Each must say that it verified. */
async function race(...runners) {
  const times = runners.map(() => []);
  for (let round = -WARM_UP; round < ROUNDS; round++) {
    for (const [index, runner] of runners.entries()) {
      const start = performance.now();
      if (!(await runner())) throw new Error('a verification failed');
      if (round >= 0) times[index].push(performance.now() - start);
    }
  }
  return times.map(median);
}

async function snpRow(name, report, leaf, options) {
  const key = { key: new X509Certificate(leaf).publicKey, dsaEncoding: 'ieee-p1363' };
  const signature = Buffer.concat([0x2a0, 0x2e8].map((at) => Buffer.from(report.subarray(at, at + 48)).reverse()));
  const [ours, peer] = await race(
    async () => (await verify(report, options)).verified,
    () => verifySignature('sha384', report.subarray(0, 0x2a0), key, signature),
  );
  return [
    name,
    ours,
    'one P-384 check',
    peer,
    `${(ours / peer).toFixed(2)} times the cost`,
    '2.5 at most',
    ours <= 2.5 * peer,
  ];
}

function fasterRow(name, ours, peerName, peer, goal) {
  return [
    name,
    ours,
    peerName,
    peer,
    `${(peer / ours).toFixed(1)} times as fast`,
    `${goal} at least`,
    peer >= goal * ours,
  ];
}

async function tdxRow(name, quote, options, theirs) {
  const seconds = options.at.getTime() / 1000;
  const [ours, peer] = await race(
    async () => (await verify(quote, options)).tcb_status === 'UpToDate',
    () => theirs(quote, options.collateral, seconds).status === 'UpToDate',
  );
  return fasterRow(name, ours, '@phala/dcap-qvl', peer, 5);
}

async function tinfoilRow(name) {
  const sides = CASES.SNP();
  const module = await import(sides.peer);
  const [ours, peer] = await race(
    () => sides.ours({ verify }),
    () => sides.theirs(module),
  );
  return fasterRow(name, ours, sides.peer, peer, 2);
}

async function simulatedRows() {
  const [snp, tdx] = await Promise.all([simulateSnp(), simulateTdx()]);
  const peer = QuoteVerifier.newWithRootCa(Buffer.from(tdx.root));
  const common = { allowSimulated: true, at: new Date() };
  return [
    await snpRow('SNP, simulated, with a CRL', snp.report(), snp.leaf, {
      ...common,
      certs: [snp.leaf, snp.ask, snp.root, snp.crl],
    }),
    await tdxRow(
      'TDX, simulated',
      tdx.quote(),
      { ...common, collateral: tdx.collateral.intel },
      peer.verify.bind(peer),
    ),
  ];
}

async function realRows() {
  const vcek = fixture('snp/genoa-v5/vcek.der');
  const snp = { at: new Date('2026-04-01'), certs: [vcek], skip: ['revocation'] };
  const tdx = { at: new Date('2025-06-22'), collateral: JSON.parse(fixture('dcap/tdx.collateral.json')) };
  return [
    await snpRow('SNP, real, without a CRL', fixture('snp/genoa-v5/report.bin'), vcek, snp),
    await tinfoilRow('SNP, real, gzipped, with a CRL'),
    await tdxRow('TDX, real', fixture('dcap/tdx.quote'), tdx, peerVerify),
  ];
}

export async function run() {
  const rows = [...(hasRealEvidence ? await realRows() : []), ...(await simulatedRows())];
  console.log(`Verification: medians of ${ROUNDS} interleaved rounds\n`);
  console.log('| Evidence | teegate | Peer | Peer takes | Ratio | Target |\n|---|---|---|---|---|---|');
  for (const [name, ours, peerName, peer, ratio, target, met] of rows) {
    const cells = [
      name,
      `${ours.toFixed(2)} ms`,
      peerName,
      `${peer.toFixed(2)} ms`,
      ratio,
      `${target}: ${met ? 'met' : 'MISSED'}`,
    ];
    console.log(`| ${cells.join(' | ')} |`);
  }
}
