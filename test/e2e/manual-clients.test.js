/** The blocks of the page on clients, against a simulated gate. */
import { expect } from 'vitest';
import { KEYED, newKey, openGate } from '../support/gate.js';
import { ca, pemFiles, snp } from '../support/impostors.js';
import { manualPart } from '../support/manual.js';
import { freePort } from '../support/servers.js';
import { openTerminal } from '../support/terminal.js';

const { runs } = manualPart('clients');
const page = 'docs/clients.md';
const SIMULATED = ['--allow-simulated', '--offline'];

async function setUp() {
  const gate = await openGate({ ...KEYED, mtls: { 'listen-port': 0, ...pemFiles(ca.issue('gate')) } });
  const caller = ca.issue('caller');
  return openTerminal({
    swap: {
      'https://gate.example': gate.url,
      'gate.internal:8443': `127.0.0.1:${gate.mtlsPort}`,
      8080: await freePort(),
      '<hex>': snp.measurement,
    },
    flags: { connect: SIMULATED, verify: SIMULATED },
    options: { 'teegate/client': { attestedFetch: { allowSimulated: true, offline: true } } },
    files: {
      'policy.json': JSON.stringify({ measurements: [snp.measurement] }),
      'me.pem': caller.cert,
      'me.key': caller.key,
      'ca.pem': caller.ca,
    },
    env: { KEY: newKey() },
  });
}

runs('attestedFetch reaches the upstream', { page, texts: ['attestedFetch'] }, async (program) => {
  expect(await (await setUp()).run(program)).toMatch(/^snp .*url: '\/v1\/models'.*x-teegate-key-id/s);
});

runs(
  'curl reaches it through connect',
  { page, texts: ['connect', 'curl'], needs: ['curl'] },
  async (connect, curl) => {
    const terminal = await setUp();
    await terminal.start(connect, /http:\/\/127\.0\.0\.1/);
    expect(JSON.parse(await terminal.run(curl))).toMatchObject({ method: 'GET', url: '/v1/models' });
  },
);

runs('both ports verify', { page, texts: ['teegate verify'] }, async (verify) => {
  expect(await (await setUp()).run(verify)).toMatch(
    /ok +nonce [^\n]*exporter.*the firmware is the one expected.*ok +client-certificate.*VERIFIED/s,
  );
});
