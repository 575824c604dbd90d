/** The clients against servers that answer a nonce with Tinfoil's v3 document, and against those that pretend to. */
import { createHash, randomBytes, X509Certificate } from 'node:crypto';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { newKeyPair } from '../../src/certs/key-pair.ts';
import { attestedFetch as browserFetch } from '../../src/client/browser.ts';
import { attestedFetch, verifyServer } from '../../src/client/index.ts';
import { teegate } from '../support/cli.js';
import { echo, openGate } from '../support/gate.js';
import {
  ca,
  openGateWithKey,
  openImpostor,
  openSevShim,
  PINNED,
  relayTo,
  SHIM_CERTS,
  snp,
} from '../support/impostors.js';
import { acceptAnyCertificate } from '../support/self-signed.js';

const TINFOIL = '/.well-known/tinfoil-attestation';
const BASE = 'https://tinfoil.sh';
const V2 = { attestation: { 'tinfoil-format': 'v2' } };
const SECRET = { method: 'POST', body: 'secret prompt' };
const OPTIONS = { allowSimulated: true, offline: true, certs: SHIM_CERTS };
const HPKE = Buffer.from(newKeyPair('x25519').publicKey.export({ format: 'jwk' }).x, 'base64url').toString('hex');

const sha256 = (...parts) => parts.reduce((all, part) => all.update(part), createHash('sha256')).digest();
const named = ({ checks }, wanted) => checks.filter(({ status }) => status === wanted).map(({ name }) => name);
const keyOf = ({ cert }) => sha256(new X509Certificate(cert).publicKey.export({ type: 'spki', format: 'der' }));

/** Written from the format's description, with none of the gate's code. */
function v3(identity, nonce) {
  const keys = [
    { id: 'tls', format: `${BASE}/key/spki-fp-sha256/v1`, data: keyOf(identity).toString('hex') },
    { id: 'hpke', format: `${BASE}/key/x25519-hpke/v1`, data: HPKE },
  ];
  const material = JSON.stringify({ format: `${BASE}/crypto-material/v1`, items: keys });
  const devices = JSON.stringify({ format: `${BASE}/device-evidence/v1`, items: [] });
  const algorithm = `${BASE}/report-data/v1`;
  const data = Buffer.concat([sha256(algorithm, Buffer.from(nonce, 'hex'), sha256(material), sha256(devices))], 64);
  return {
    format: `${BASE}/predicate/attestation/v3`,
    challenge: { nonce, report_data: data.toString('hex'), report_data_algorithm: algorithm },
    cpu_evidence: {
      format: `${BASE}/format/sev-snp-report/v1`,
      report_base64: Buffer.from(snp.report(data)).toString('base64'),
      endorsed: {
        crypto_material_hash: sha256(material).toString('hex'),
        device_evidence_hash: sha256(devices).toString('hex'),
      },
    },
    crypto_material: btoa(material),
    device_evidence: btoa(devices),
    collateral: [],
  };
}

const v1 = ({ fingerprint }) => ({
  format: `${BASE}/predicate/sev-snp-guest/v1`,
  body: Buffer.from(snp.report(Buffer.from(fingerprint))).toString('base64'),
});

/** It closes each connection, so that every request needs a proven one. */
function openTinfoil(document = v3) {
  const identity = ca.issue('tinfoil');
  return openImpostor(identity, ({ pathname, searchParams }) => {
    if (pathname === '/v1/models') return { text: 'models', headers: { connection: 'close' } };
    return pathname === TINFOIL ? { text: JSON.stringify(document(identity, searchParams.get('nonce'))) } : undefined;
  });
}

/** An `answer` that hides every route of the gate but Tinfoil's. */
const onlyTinfoil = (gate) => (url) => (url.pathname === TINFOIL ? relayTo(gate)(url) : undefined);

const stale = () => randomBytes(32).toString('hex');
const FORGERIES = [
  ['a document for another nonce', (identity) => v3(identity, stale()), 'binding-mismatch'],
  [
    'an old document with the nonce written in',
    (identity, nonce) => {
      const old = v3(identity, stale());
      return { ...old, challenge: { ...old.challenge, nonce } };
    },
    'binding-mismatch',
  ],
  [
    'a v1 document labelled as v3',
    (identity) => ({ ...v1(identity), format: v3(identity, stale()).format }),
    'malformed',
  ],
  [
    'a document without its challenge',
    (identity, nonce) => ({ ...v3(identity, nonce), challenge: undefined }),
    'malformed',
  ],
];

describe('in Node', () => {
  it('v3 proves the key and freshness, and leaves the connection and the caller unproven', async () => {
    const { url } = await openTinfoil();
    const result = await verifyServer(url, OPTIONS);
    expect(named(result, 'passed')).toEqual(expect.arrayContaining(['tls-certificate', 'nonce']));
    expect([named(result, 'skipped'), result.hpke_key]).toEqual([['channel-binding'], HPKE]);
    const { cert, key } = ca.issue('caller');
    const asCaller = await verifyServer(url, { ...OPTIONS, tls: { cert, key } });
    expect(named(asCaller, 'skipped')).toEqual(['client-certificate', 'channel-binding']);
    await expect(verifyServer(url, { ...OPTIONS, fallback: false })).rejects.toMatchObject({ code: 'unsupported' });
  });

  it('a server that ignores the nonce passes, without freshness', async () => {
    const shim = await openSevShim({ version: 'v2' });
    const result = await verifyServer(shim.url, OPTIONS);
    expect(shim.heard()).toMatch(/tinfoil-attestation\?nonce=[\da-f]{64} /);
    expect(named(result, 'skipped')).toEqual(['freshness', 'channel-binding']);
    expect(named(result, 'passed')).not.toContain('nonce');
  });

  it.each([
    ...FORGERIES,
    ['a document for another key', (_, nonce) => v3(ca.issue('other'), nonce), 'binding-mismatch'],
  ])('nothing is sent after %s, and nothing weaker is asked for', async (_, document, code) => {
    const server = await openTinfoil(document);
    await expect(attestedFetch({ ...PINNED, ...OPTIONS })(server.url, SECRET)).rejects.toMatchObject({ code });
    expect(server.heard()).not.toMatch(/secret|POST/);
    expect(server.paths.filter((path) => path === TINFOIL)).toHaveLength(1);
  });

  it('an origin that was fresh may not go back to ignoring the nonce', async () => {
    let document = v3;
    const { url, heard } = await openTinfoil((...asked) => document(...asked));
    const fetch = attestedFetch({ ...PINNED, ...OPTIONS });
    onTestFinished(() => fetch.close());
    expect(await (await fetch(`${url}/v1/models`)).text()).toBe('models');
    document = v1;
    await fetch.close();
    await expect(fetch(url, SECRET)).rejects.toThrow('now ignores the nonce');
    expect(heard()).not.toMatch(/secret|POST/);
  });

  it.each([{}, V2])(
    "a relay with a gate's key is found out by the mark in v3, at either fallback (%j)",
    async (settings) => {
      const gate = await openGateWithKey(settings);
      const viaApi = ({ pathname, search }) =>
        pathname.startsWith('/api') ? relayTo(gate)({ pathname: TINFOIL, search }) : undefined;
      for (const answer of [onlyTinfoil(gate), viaApi]) {
        const { url } = await openImpostor(gate.identity, answer);
        await expect(verifyServer(url, OPTIONS)).rejects.toThrow('it may be a relay');
      }
    },
  );

  it.each(['snp', 'tdx'])("a gate's own v3 on %s verifies offline, from its stapled collateral", async (platform) => {
    const nonce = '01'.repeat(32);
    const { text: input } = await relayTo(await openGate(V2, echo, platform))({
      pathname: TINFOIL,
      search: `?nonce=${nonce}`,
    });
    const { status, stdout } = await teegate(
      `verify - --nonce ${nonce} --offline --allow-simulated --json`.split(' '),
      { input },
    );
    const result = JSON.parse(stdout);
    expect([status, result.platform, named(result, 'skipped')]).toEqual([0, platform, []]);
  });
});

describe('in a browser', () => {
  const { offline, ...BROWSER } = { ...PINNED, certs: SHIM_CERTS };
  beforeEach(acceptAnyCertificate);

  it('with fallback, bodies are encrypted to the key in a fresh v3 document', async () => {
    const server = await openTinfoil();
    await expect(browserFetch(BROWSER)(server.url, SECRET)).rejects.toMatchObject({ code: 'collateral-unavailable' });
    expect(server.paths).not.toContain(TINFOIL);
    const fetch = browserFetch({ ...BROWSER, fallback: true });
    expect((await fetch(server.url, SECRET)).status).toBe(404);
    expect([fetch.lastResult.hpke_key, named(fetch.lastResult, 'passed').includes('nonce')]).toEqual([HPKE, true]);
    expect(server.heard()).toMatch(/ehbp-encapsulated-key/i);
    expect(server.heard()).not.toContain('secret');
  });

  it.each([...FORGERIES, ['a document that ignores the nonce', v1, 'binding-mismatch']])(
    'nothing is sent after %s',
    async (_, document, code) => {
      const server = await openTinfoil(document);
      await expect(browserFetch({ ...BROWSER, fallback: true })(server.url, SECRET)).rejects.toMatchObject({ code });
      expect(server.heard()).not.toContain('POST');
    },
  );

  it("a gate's v3, which says less, does not pass for its own document", async () => {
    const gate = await openGate(V2);
    const { url, heard } = await openImpostor(ca.issue('middle'), ({ search }) =>
      relayTo(gate)({ pathname: TINFOIL, search }),
    );
    await expect(browserFetch(BROWSER)(url, SECRET)).rejects.toThrow("is not a teegate's document");
    expect(heard()).not.toContain('POST');
  });

  it('there is no fallback to a marked document, nor for an origin that was a gate', async () => {
    const [marked, unmarked] = await Promise.all([openGate(), openGate(V2)]);
    let answer = onlyTinfoil(marked);
    const { url } = await openImpostor(ca.issue('middle'), (asked) => answer(asked));
    const fetch = browserFetch({ ...BROWSER, fallback: true });
    await expect(fetch(url)).rejects.toThrow('it may be a relay');
    answer = relayTo(unmarked);
    // This relay passes on the gate's evidence, but not the sealed request that follows it.
    await expect(fetch(url)).rejects.toThrow('without a seal');
    answer = onlyTinfoil(unmarked);
    await fetch.close();
    await expect(fetch(url)).rejects.toThrow('teegate-attestation answered 404');
  });
});
