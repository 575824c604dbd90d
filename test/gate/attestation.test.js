import { createHash, randomBytes, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { verify } from '../../src/verify/index.ts';
import { scratch, teegate } from '../support/cli.js';
import { begin, echo, eventually, http2Session, KEYED, openGate, scrape, send, tlsSocket } from '../support/gate.js';
import { freePort } from '../support/servers.js';

const OURS = '/.well-known/teegate-attestation';
const TINFOIL = '/.well-known/tinfoil-attestation';
const sha256 = (bytes) => createHash('sha256').update(bytes).digest();
const check = (bytes, channel) => verify(bytes, { allowSimulated: true, channel });

async function connected(port, options) {
  const session = http2Session(port, options);
  await once(session, 'connect');
  const exporter =
    session.socket.getProtocol() === 'TLSv1.3' && session.socket.exportKeyingMaterial(32, 'EXPORTER-Channel-Binding');
  return {
    session,
    exporter,
    certificate: session.socket.getPeerCertificate().raw,
    get: (path, headers) => send(port, path, { session, headers }),
  };
}

it('refuses to start with no TEE and no --simulate, and says why', async () => {
  const folder = scratch();
  writeFileSync(join(folder, 'c.yml'), 'upstream-port: 1\nattestation:\n  device-root: .\n');
  const { status, stderr } = await teegate(['-c', join(folder, 'c.yml')]);
  expect([status, stderr]).toEqual([1, expect.stringMatching(/no TEE.*--simulate/s)]);
});

describe.each([
  ['snp', 'sev-snp-guest', 0x50],
  ['tdx', 'tdx-guest', 568],
])('simulated %s', (platform, guest, offset) => {
  it("serves tinfoil v1 over the certificate's hash, with no key and to any origin", async () => {
    const { get, certificate } = await connected((await openGate(KEYED, echo, platform)).port);
    const { json, headers } = await get(TINFOIL);
    expect([json.format, headers['access-control-allow-origin']]).toEqual([
      `https://tinfoil.sh/predicate/${guest}/v1`,
      '*',
    ]);
    const report = Buffer.from(json.body, 'base64');
    expect(report.toString('latin1', offset, offset + 64)).toBe(sha256(certificate).toString('hex'));
    if (platform === 'snp') expect(report).toHaveLength(1184);
    expect(new X509Certificate((await get('/.well-known/tinfoil-certificate')).json.certificate).raw).toEqual(
      certificate,
    );
  });

  it('serves tinfoil v2 over the TLS and HPKE keys', async () => {
    const { get, certificate } = await connected(
      (await openGate({ attestation: { 'tinfoil-format': 'v2' } }, echo, platform)).port,
    );
    const spki = new X509Certificate(certificate).publicKey.export({ type: 'spki', format: 'der' });
    const report = gunzipSync(Buffer.from((await get(TINFOIL)).json.body, 'base64'));
    expect(report.toString('hex', offset, offset + 64)).toBe(
      sha256(spki).toString('hex') + (await get(OURS)).json.data.hpke_key,
    );
  });

  it('serves a cached document that verifies offline with no skipped check, but only with the opt-in', async () => {
    const { get, certificate } = await connected((await openGate(KEYED, echo, platform)).port);
    const { bytes, json } = await get(OURS);
    const result = await check(bytes, { certificate });
    expect([result.platform, result.simulated, result.checks.filter(({ status }) => status !== 'passed')]).toEqual([
      platform,
      true,
      [],
    ]);
    expect(json).not.toHaveProperty('batch');
    expect(json.data).toMatchObject({
      tls: { key_origin: 'generated', key_stored: false },
      version: expect.any(String),
      config_digest: expect.any(String),
    });
    expect((await get(OURS)).text).toBe(String(bytes));
    await expect(verify(bytes)).rejects.toMatchObject({ code: 'simulated' });
  });
});

describe('fresh evidence', () => {
  it('is shared by callers who wait together, each with a proof of its own nonce and connection', async () => {
    const { port } = await openGate({ attestation: { 'simulated-delay': '300ms', 'rate-limit': 0 } });
    const callers = await Promise.all(Array.from({ length: 13 }, () => connected(port)));
    const asked = callers.map(async ({ get, certificate, exporter }, n) => {
      const nonce = randomBytes(1 + n * 5);
      return {
        ...(await get(`${OURS}?nonce=${nonce.toString('hex')}&bind=tls-exporter`)),
        channel: { certificate, nonce, exporter },
      };
    });
    const replies = await Promise.all(asked);
    expect(new Set(replies.map(({ json }) => json.data.batch_root)).size).toBeLessThan(5);
    for (const [n, { bytes, json, channel }] of replies.entries()) {
      const other = replies.at(n - 1).channel;
      expect([(await check(bytes, channel)).verified, json.data.nonce]).toEqual([true, undefined]);
      await expect(check(bytes, other)).rejects.toMatchObject({ code: 'binding-mismatch' });
      await expect(check(bytes, { ...channel, exporter: other.exporter })).rejects.toMatchObject({
        code: 'binding-mismatch',
      });
    }
  });

  it('needs a nonce of 1 to 64 bytes in hex, and TLS 1.3 for the binding', async () => {
    const { port } = await openGate({ attestation: { 'api-v1': true } });
    const queries = [
      'nonce=',
      'nonce=0',
      'nonce=zz',
      `nonce=${'00'.repeat(65)}`,
      'nonce=00&nonce=01',
      'bind=tls-exporter',
      'nonce=00&bind=other',
    ];
    for (const query of queries) expect([query, (await send(port, `${OURS}?${query}`)).status]).toEqual([query, 400]);
    expect((await send(port, `${OURS}?nonce=00&bind=tls-exporter`, { maxVersion: 'TLSv1.2' })).status).toBe(400);
    expect((await send(port, `${OURS}?nonce=${'aB'.repeat(64)}`, { maxVersion: 'TLSv1.2' })).status).toBe(200);
    expect((await send(port, '/api/v1/attestation', { headers: { 'x-attestation-nonce': 'zz' } })).status).toBe(400);
    expect((await send(port, OURS, { body: 'x' })).status).toBe(405);
  });

  it('has a bounded queue, in which a caller who leaves frees its place', async () => {
    const metrics = await freePort();
    const { port } = await openGate({
      'metrics-port': metrics,
      attestation: { 'simulated-delay': '2s', 'max-waiting': 2 },
    });
    const session = http2Session(port);
    const waiting = async () => (await scrape(metrics)).teegate_attestation_waiting;
    const [first, second] = [1, 2].map(() => begin(port, `${OURS}?nonce=00`, { session }));
    expect(await send(port, `${OURS}?nonce=00`, { session })).toMatchObject({
      status: 503,
      headers: { 'retry-after': '1' },
    });
    second.cancel();
    await eventually(waiting).toBe(1);
    expect([(await send(port, `${OURS}?nonce=00`, { session })).status, (await first.response).status]).toEqual([
      200, 200,
    ]);
  });

  it('is limited by address', async () => {
    const { port } = await openGate({ attestation: { 'rate-limit': 0.01 } });
    const statuses = [];
    for (const localAddress of ['127.0.0.1', '127.0.0.1', '127.0.0.2'])
      statuses.push((await send(port, `${OURS}?nonce=00`, { localAddress })).status);
    expect([...statuses, (await send(port, OURS)).status]).toEqual([200, 429, 200, 200]);
  });
});

describe('/api/v1/attestation', () => {
  it("is the upstream's unless it is turned on", async () => {
    expect((await send((await openGate()).port, '/api/v1/attestation')).json.url).toBe('/api/v1/attestation');
  });

  it('states the nonce of the query or the header, and believes no forwarded certificate', async () => {
    const { get, certificate } = await connected((await openGate({ attestation: { 'api-v1': true } })).port);
    const headers = { 'x-attestation-nonce': '02', 'x-forwarded-client-cert': `Hash=${'ab'.repeat(32)}` };
    for (const [query, nonce] of [
      ['?nonce=01', 1],
      ['', 2],
    ]) {
      const { data } = await check((await get(`/api/v1/attestation${query}`, headers)).bytes, {
        certificate,
        nonce: Buffer.of(nonce),
      });
      expect([data.nonce, data.tls.client]).toEqual([`0${nonce}`, undefined]);
    }
  });

  it('stalls a caller who is over the limit, and answers 429 only if that is not enough', async () => {
    const { get } = await connected(
      (await openGate({ attestation: { 'api-v1': true, 'rate-limit': 1, 'stall-timeout': '1500ms' } })).port,
    );
    const finished = [];
    await Promise.all([1, 2, 3].map(async () => finished.push((await get('/api/v1/attestation')).status)));
    expect(finished).toEqual([200, 200, 429]);
  });
});

it('renews a self-signed certificate, and gives each connection the document for the one it was shown', async () => {
  const { port } = await openGate({ tls: { 'self-signed-lifetime': '6s' } });
  const before = await connected(port);
  const [ticket] = await once(await tlsSocket(port), 'session');
  expect((await tlsSocket(port, { session: ticket })).isSessionReused()).toBe(true);
  expect(new X509Certificate(before.certificate).publicKey.asymmetricKeyDetails.namedCurve).toBe('prime256v1');
  await eventually(async () => (await send(port, OURS)).json.data.tls.public).not.toBe(
    sha256(before.certificate).toString('hex'),
  );

  const after = await connected(port, { session: ticket });
  expect(after.session.socket.isSessionReused()).toBe(false);
  for (const { get, certificate } of [before, after]) {
    expect((await check((await get(OURS)).bytes, { certificate })).verified).toBe(true);
    expect((await check((await get(`${OURS}?nonce=01`)).bytes, { certificate, nonce: Buffer.of(1) })).verified).toBe(
      true,
    );
    expect(Buffer.from((await get(TINFOIL)).json.body, 'base64').includes(sha256(certificate).toString('hex'))).toBe(
      true,
    );
  }
});
