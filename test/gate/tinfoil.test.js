/** A gate as Tinfoil's clients see it. v2 is judged by their own verifier, and v3 by the format's description. */
import { createHash, randomBytes, X509Certificate } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { verifyAttestation, verifyCertificate } from '@tinfoilsh/verifier';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { identityFrom } from '../../src/certs/identity.ts';
import { newKeyPair } from '../../src/certs/key-pair.ts';
import { verifyServer } from '../../src/client/index.ts';
import { writeCertificate } from '../../src/testing/x509.ts';
import { namingDocument } from '../../src/tinfoil/gate/certificate.ts';
import { toPem } from '../../src/util/pem.ts';
import { verify } from '../../src/verify/index.ts';
import { altNames, validNow } from '../support/ca.js';
import { scratch } from '../support/cli.js';
import { echo, eventually, http2Session, KEYED, openGate, send, spawnGate, tlsSocket } from '../support/gate.js';
import { ca, pemFiles } from '../support/impostors.js';
import { FUSE, standInMachine } from '../support/machine.js';
import { describeWith } from '../support/needs.js';
import { PEBBLE, startPebble } from '../support/services.js';

const DOCUMENT = '/.well-known/tinfoil-attestation';
const OURS = '/.well-known/teegate-attestation';
const V2 = { attestation: { 'tinfoil-format': 'v2' } };
const SIMULATED = { allowSimulated: true, offline: true };
const sha256 = (...parts) => parts.reduce((all, part) => all.update(part), createHash('sha256')).digest();
const keyOf = (certificate) =>
  sha256(new X509Certificate(certificate).publicKey.export({ type: 'spki', format: 'der' })).toString('hex');
const shownBy = async (port) => (await tlsSocket(port)).getPeerCertificate().raw;

/** What Tinfoil's client fetches, once the certificate has passed its verifier for `host`. */
async function accepted(port, host, options) {
  const get = (path) => send(port, path, options);
  const [document, served] = [await get(DOCUMENT), await get('/.well-known/tinfoil-certificate')];
  const { collateral, data } = (await get(OURS)).json;
  const { certificate } = served.json;
  const { dnsNames } = await verifyCertificate(certificate, host, document.json, data.hpke_key);
  expect(keyOf(certificate)).toBe(data.tls.spki);
  return { document: document.json, certificate, dnsNames, collateral, data };
}

describe('with tinfoil-format: v2', () => {
  it.each(['snp', 'tdx'])('the self-signed certificate of TLS has the names, on %s', async (platform) => {
    const { port, url } = await openGate(V2, echo, platform);
    const { certificate, dnsNames, document, data } = await accepted(port, 'localhost');
    const leaf = new X509Certificate(certificate);
    expect(leaf.raw).toEqual(await shownBy(port));
    expect([leaf.verify(leaf.publicKey), leaf.checkIP('127.0.0.1'), leaf.checkIP('::1')]).toEqual([
      true,
      '127.0.0.1',
      '::1',
    ]);
    expect(dnsNames.filter((name) => name.length > 63)).toEqual([]);
    expect((await send(port, DOCUMENT)).json).toEqual(document);
    expect((await verifyServer(url, SIMULATED)).verified).toBe(true);

    await expect(verifyCertificate(certificate, 'a.test', document, data.hpke_key)).rejects.toThrow('domain mismatch');
    const other = (await send((await openGate(V2, echo, platform)).port, DOCUMENT)).json;
    await expect(verifyCertificate(certificate, 'localhost', other, data.hpke_key)).rejects.toThrow('hash mismatch');
  });

  it('a renewal brings a new pair, and an open connection keeps its own', async () => {
    const { port } = await spawnGate({ ...V2, workers: 2, tls: { 'self-signed-lifetime': '3s' } });
    const session = http2Session(port);
    const first = await accepted(port, 'localhost', { session });
    await eventually(async () => keyOf(await shownBy(port))).not.toBe(first.data.tls.spki);
    const second = await accepted(port, 'localhost', { session: http2Session(port) });
    expect(second.document).not.toEqual(first.document);
    expect((await accepted(port, 'localhost', { session })).certificate).toBe(first.certificate);
  });

  it.each([
    ['ec', { namedCurve: 'P-384' }],
    ['rsa', { modulusLength: 2048 }],
    ['ed25519', {}],
  ])('an %s certificate from a file stays in TLS, and the route has one for the same key', async (type, options) => {
    const { publicKey, privateKey } = newKeyPair(type, options);
    const extensions = [altNames(['*.gate.test', 'spiffe://gate.test/a', '00aaaa.hpke.gate.test'])];
    const raw = writeCertificate({ subject: { commonName: 'gate' }, publicKey, ...validNow(), extensions }, ca.issuer);
    const key = privateKey.export({ type: 'pkcs8', format: 'pem' });
    const files = pemFiles({ cert: toPem(raw), key, ca: ca.pem });
    const { port } = await openGate({ ...V2, tls: { cert: files.cert, key: files.key } });
    const { dnsNames } = await accepted(port, 'api.gate.test');
    expect(dnsNames.filter((name) => !name.endsWith('.teegate.invalid'))).toEqual(['*.gate.test']);
    expect(await shownBy(port)).toEqual(Buffer.from(raw));
  });

  it('replaced files get a new pair', async () => {
    const { cert, key } = pemFiles(ca.issue('first', ['a.test']));
    const { port } = await openGate({ ...V2, tls: { cert, key } });
    await accepted(port, 'a.test');
    const next = ca.issue('second', ['b.test']);
    writeFileSync(cert, next.cert);
    writeFileSync(key, next.key);
    await eventually(async () => keyOf(await shownBy(port))).toBe(keyOf(next.cert));
    expect((await accepted(port, 'b.test')).dnsNames).not.toContain('a.test');
  });

  it('the key is spelt in numbered pieces of lower-case base32', async () => {
    const { cert, key } = ca.issue('gate');
    const hpkeKey = Buffer.from(Array.from({ length: 32 }, (_, index) => index));
    const named = await namingDocument(identityFrom(cert, key, 'file'), { format: 'a', body: 'b' }, hpkeKey);
    expect(new X509Certificate(named.cert).subjectAltName.match(/\w+(?=\.hpke\.)/g)).toEqual([
      '00aaaqeayeaudaocajbifqydiob4ibceqtcqkrmfyy',
      '01denbwha5dypq',
    ]);
  });
});

describeWith(PEBBLE, 'with tinfoil-format: v2 and ACME', () => {
  it('the order is for the domain alone, and a cached certificate fits the next start', async () => {
    const [pebble, folder] = [await startPebble(), scratch()];
    const settings = { ...V2, domain: ['a.teegate.test'], 'listen-port': pebble.tlsPort, 'cache-dir': folder };
    const cached = () =>
      readdirSync(folder).flatMap((name) => (name.endsWith('.json') ? readFileSync(join(folder, name)) : []));
    async function boot() {
      const { port, close } = await openGate({ ...settings, acme: pebble.acme });
      const trusting = { ca: await pebble.root(), servername: 'a.teegate.test', rejectUnauthorized: true };
      await eventually(() => send(port, '/', trusting).then(({ status }) => status, String)).toBe(200);
      const { data } = await accepted(port, 'a.teegate.test', trusting);
      expect(new X509Certificate(await shownBy(port)).subjectAltName).toBe('DNS:a.teegate.test');
      await close();
      return { ...data.tls, hpke: data.hpke_key, cache: cached() };
    }
    const [first, second] = [await boot(), await boot()];
    expect(second).toMatchObject({ public: first.public, key_origin: 'cache', cache: first.cache });
    expect(second.hpke).not.toBe(first.hpke);
  });
});

describe("Tinfoil's check of the report", () => {
  const vcekIn = ({ certs }) => certs[0];
  /** The one step that simulated evidence cannot pass: the VCEK's chain to the ARK that the package has built in. */
  function trustAnyVcek() {
    const require = createRequire(import.meta.url);
    const folder = join(import.meta.dirname, '../../node_modules/@tinfoilsh/verifier/dist');
    const { CertificateChain } = require(join(folder, 'sev/cert-chain.js'));
    const spy = vi.spyOn(CertificateChain.prototype, 'verifyChain').mockResolvedValue(true);
    onTestFinished(() => spy.mockRestore());
  }

  it("reads a simulated report, and stops at AMD's chain", async () => {
    const { document, collateral } = await accepted((await openGate(V2)).port, 'localhost');
    await expect(verifyAttestation(document, vcekIn(collateral))).rejects.toThrow('not a valid AMD organization');
  });

  describeWith(FUSE, 'on a Genoa with the TSME and firmware that its policy requires', () => {
    it('passes every other step, and gives the keys of the gate', async () => {
      const report = { platform_info: 0x27, current_build: 21, committed_build: 21 };
      const { options, cpu } = await standInMachine('snp', { cpu: { report } });
      const attestation = { ...V2.attestation, platform: 'snp', 'device-root': options.root };
      const settings = { attestation, collateral: { 'kds-url': options.collateral.kdsUrl } };
      const { port } = await spawnGate(settings, echo, { args: [] });
      const { document, data } = await accepted(port, 'localhost');
      trustAnyVcek();
      expect(await verifyAttestation(document, Buffer.from(cpu.leaf).toString('base64'))).toEqual({
        measurement: { type: document.format, registers: [cpu.measurement] },
        tlsPublicKeyFingerprint: keyOf(await shownBy(port)),
        hpkePublicKey: data.hpke_key,
      });
      const { collateral } = (await send((await openGate()).port, OURS)).json;
      await expect(verifyAttestation(document, vcekIn(collateral))).rejects.toThrow('signature is invalid');
    });
  });
});

describe('a request with a nonce', () => {
  const fresh = (port, nonce = randomBytes(32), options) =>
    send(port, `${DOCUMENT}?nonce=${nonce.toString('hex')}`, options);
  const decode = (text) => Buffer.from(text, 'base64');
  const itemsOf = (section) => JSON.parse(decode(section)).items;

  /** Collateral in the forms that `verify` takes beside a bare report. */
  function supplies([{ format, data }, crl]) {
    if (format.includes('amd-vcek')) {
      return {
        certs: [decode(data.vcek_der_base64), Buffer.from(data.cert_chain_pem), decode(crl.data.crl_der_base64)],
      };
    }
    const [tcb, qe, pckCrl, rootCrl] = ['/tcb?fmspc=', '/qe/identity', '/pckcrl?ca=', 'RootCA.der'].map((part) => {
      const { headers, body_base64 } = data.responses.find(({ url }) => url.includes(part));
      return { chain: decodeURIComponent(Object.values(headers)[0]?.[0]), body: decode(body_base64) };
    });
    const signed = (name, { chain, body }) => {
      const [, text, signature] = /^\{"\w+":(.*),"signature":"(\w+)"\}$/s.exec(body);
      return { [name]: text, [`${name}_signature`]: signature, [`${name}_issuer_chain`]: chain };
    };
    const crls = { pck_crl: pckCrl.body.toString('hex'), root_ca_crl: rootCrl.body.toString('hex') };
    return {
      collateral: {
        ...signed('tcb_info', tcb),
        ...signed('qe_identity', qe),
        ...crls,
        pck_crl_issuer_chain: pckCrl.chain,
      },
    };
  }

  it.each([
    ['snp', 'sev-snp-report'],
    ['tdx', 'tdx-quote'],
  ])(
    'gets v3 on %s, whose report binds the nonce and both sections and needs no other collateral',
    async (platform, name) => {
      const { port } = await openGate({ ...KEYED, ...V2 }, echo, platform);
      const nonce = randomBytes(32);
      const { json, headers } = await send(port, `${DOCUMENT}?nonce=${nonce.toString('hex').toUpperCase()}`);
      expect(headers).toMatchObject({ 'access-control-allow-origin': '*', 'cache-control': 'no-store' });
      const [keys, devices] = [json.crypto_material, json.device_evidence].map((section) => sha256(decode(section)));
      const algorithm = 'https://tinfoil.sh/report-data/v1';
      const reportData = Buffer.concat([sha256(algorithm, nonce, keys, devices), Buffer.alloc(32)]);
      expect(json).toEqual({
        format: 'https://tinfoil.sh/predicate/attestation/v3',
        challenge: {
          nonce: nonce.toString('hex'),
          report_data: reportData.toString('hex'),
          report_data_algorithm: algorithm,
        },
        cpu_evidence: {
          format: `https://tinfoil.sh/format/${name}/v1`,
          report_base64: expect.any(String),
          endorsed: { crypto_material_hash: keys.toString('hex'), device_evidence_hash: devices.toString('hex') },
        },
        crypto_material: expect.any(String),
        device_evidence: btoa('{"format":"https://tinfoil.sh/device-evidence/v1","items":[]}'),
        collateral: expect.any(Array),
      });
      expect(JSON.parse(decode(json.crypto_material))).toEqual({
        format: 'https://tinfoil.sh/crypto-material/v1',
        items: [
          { id: 'tls', format: 'https://tinfoil.sh/key/spki-fp-sha256/v1', data: keyOf(await shownBy(port)) },
          {
            id: 'hpke',
            format: 'https://tinfoil.sh/key/x25519-hpke/v1',
            data: (await send(port, OURS)).json.data.hpke_key,
          },
        ],
      });
      const report = decode(json.cpu_evidence.report_base64);
      if (platform === 'snp') expect(report).toHaveLength(1184);
      const { checks } = await verify(report, { allowSimulated: true, reportData, ...supplies(json.collateral) });
      expect(checks.filter(({ status }) => status !== 'passed')).toEqual([]);
    },
  );

  it('gets v3 under the default format too, marked with the certificate', async () => {
    const { port } = await openGate();
    const items = itemsOf((await fresh(port)).json.crypto_material);
    expect(items.map(({ id }) => id)).toEqual(['tls', 'hpke', 'teegate']);
    expect(items[2].data).toBe(sha256(await shownBy(port)).toString('hex'));
    expect((await send(port, `${DOCUMENT}?other=1`)).json.format).toMatch(/v1$/);
  });

  it('gets the GPUs and switches that the gate last verified, also through a worker', async () => {
    const { port } = await spawnGate({ workers: 2, attestation: { gpus: 8 } });
    const { json } = await fresh(port);
    expect(Object.keys(json).at(-1)).toBe('collateral');
    expect(json.cpu_evidence.endorsed.device_evidence_hash).toBe(sha256(decode(json.device_evidence)).toString('hex'));
    const items = itemsOf(json.device_evidence);
    expect(items.map(({ id }) => id).join()).toBe('gpu0,gpu1,gpu2,gpu3,gpu4,gpu5,gpu6,gpu7,nvswitch');
    expect(items[0]).toMatchObject({ kind: 'gpu', vendor: 'nvidia', evidence: { arch: 'HOPPER' } });
    const certs = (await send(port, OURS)).json.gpu_evidence.collateral.map(decode);
    const result = await verify(Buffer.from(JSON.stringify(items.map(({ evidence }) => evidence))), {
      allowSimulated: true,
      certs,
    });
    expect(result.gpus).toHaveLength(8);
  });

  it('is refused unless the nonce is 32 bytes, given once', async () => {
    const { port } = await openGate();
    const good = 'ab'.repeat(32);
    for (const nonce of ['', 'ab', `${good}ab`, `${good}a`, 'zz'.repeat(32), `${good}&nonce=${good}`]) {
      const { status, json } = await send(port, `${DOCUMENT}?nonce=${nonce}`);
      expect([status, json.error.message]).toEqual([400, expect.stringContaining('32 bytes')]);
    }
  });

  it("draws on the address's limit for fresh evidence", async () => {
    const { port } = await openGate({ attestation: { 'rate-limit': 0.01 } });
    expect((await fresh(port)).status).toBe(200);
    expect(await fresh(port)).toMatchObject({ status: 429, headers: { 'retry-after': expect.any(String) } });
    expect([(await send(port, `${OURS}?nonce=01`)).status, (await send(port, DOCUMENT)).status]).toEqual([429, 200]);
  });

  it('waits in a line of its own, which other callers pass when it is full', async () => {
    const attestation = { 'simulated-delay': '500ms', 'max-waiting': 4, 'api-v1': true };
    const { port } = await openGate({ attestation });
    const session = http2Session(port);
    const order = [];
    const flood = Array.from({ length: 6 }, () =>
      fresh(port, undefined, { session }).then(({ status }) => order.push(status)),
    );
    await eventually(() => order[0]).toBe(503);
    const others = await Promise.all(
      [`${OURS}?nonce=01`, '/api/v1/attestation'].map((path) => send(port, path, { session })),
    );
    expect(others.map(({ status }) => status)).toEqual([200, 200]);
    expect(order.length).toBeLessThan(6);
    await Promise.all(flood);
    expect(order).toEqual([503, 200, 200, 200, 200, 200]);
  });
});
