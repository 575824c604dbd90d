/** Other services' forms that have no real sample, built from simulators. */
import { sign } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, it, onTestFinished } from 'vitest';
import { newKeyPair } from '../../src/certs/key-pair.ts';
import { createCollateralSource, verifyOnline } from '../../src/collateral/index.ts';
import { verifyFetching } from '../../src/collateral/online.ts';
import { writeCertificate } from '../../src/testing/x509.ts';
import {
  simulateAzure,
  simulateGpus,
  simulateSgx,
  simulateSnp,
  simulateTdx,
  startOcsp,
  startPcs,
  startRim,
} from '../../src/testing.ts';
import { toPem } from '../../src/util/pem.ts';
import { VerificationError, verify } from '../../src/verify/index.ts';
import { parseCollateralFile } from '../../src/verify/intel/collateral.ts';
import { scratch, teegate } from '../support/cli.js';
import { documentOf, expectOnly, FUTURE, json, PAST, refusal, sha } from '../support/evidence.js';

const [snp, tdx, gpus] = await Promise.all([simulateSnp(), simulateTdx(), simulateGpus({ count: 2 })]);
const second = tdx.with({ pck: { fmspc: '00806F050000' }, body: { mr_td: '77'.repeat(48) } });
const OPTIONS = {
  certs: [snp.leaf, snp.ask, snp.root, snp.crl, ...gpus.collateral],
  collateral: [tdx.collateral.intel, second.collateral.intel],
  allowSimulated: true,
};
const [NONCE, OTHER] = [sha(256, 'nonce'), sha(256, 'other')];
const ADDRESS = sha(256, 'address').subarray(0, 20);
const WANTS_GPUS = {
  policy: { measurements: [snp, tdx, second].map(({ measurement }) => measurement), gpus: { 'min-count': 2 } },
};

const hex = (bytes) => Buffer.from(bytes).toString('hex');
const base64 = (bytes) => Buffer.from(bytes).toString('base64');
const check = (file, options) => verify(json(file), { ...OPTIONS, ...options });

function makeIdentity() {
  const { publicKey, privateKey } = newKeyPair('ec', { namedCurve: 'P-256' });
  const name = { commonName: 'service' };
  const fields = { subject: name, publicKey, notBefore: PAST, notAfter: FUTURE, extensions: [] };
  const key = sha(256, publicKey.export({ type: 'spki', format: 'der' }));
  return { certificate: writeCertificate(fields, { name, privateKey }), key, privateKey };
}
const [own, stranger] = [makeIdentity(), makeIdentity()];

function entry({ machine = tdx, address = ADDRESS, nonce = NONCE, half = address, ...members } = {}) {
  return {
    signing_address: `0x${hex(address)}`,
    request_nonce: hex(nonce),
    intel_quote: hex(machine.quote(Buffer.concat([Buffer.concat([half], 32), nonce]))),
    ...members,
  };
}
const payload = (nonce = NONCE) => JSON.stringify({ nonce: hex(nonce), evidence_list: gpus.evidence(nonce) });

describe("NEAR AI's entries", () => {
  it('bind an Ed25519 key, which is its own address', async () => {
    const file = entry({ address: OTHER, signing_algo: 'ed25519', signing_public_key: hex(OTHER) });
    expect(await check(file)).toMatchObject({ bound: { signing_address: hex(OTHER) }, unverified: [] });
    await expectOnly(check({ ...file, signing_public_key: hex(NONCE) }), 'wrapper-binding', 'binding-mismatch');
    await expectOnly(check({ ...file, signing_algo: 'ecdsa' }), [], 'malformed', /20 bytes/);
    await expectOnly(check({ ...file, signing_algo: 'rsa' }), [], 'unsupported');
  });

  it('bind a TLS key, which cannot be dropped or replaced', async () => {
    const file = entry({ half: sha(256, ADDRESS, own.key), tls_cert_fingerprint: hex(own.key) });
    const over = ({ certificate }) => check(file, { channel: { certificate, nonce: NONCE } });
    expect((await over(own)).bound.tls_spki).toBe(hex(own.key));
    await expectOnly(over(stranger), 'tls-certificate', 'binding-mismatch');
    for (const tls_cert_fingerprint of [undefined, '', hex(stranger.key)]) {
      await expectOnly(check({ ...file, tls_cert_fingerprint }), 'wrapper-binding', 'binding-mismatch');
    }
  });

  it("gain nothing from Venice's verdicts", async () => {
    const verdicts = { verified: true, server_verification: { tdx: { valid: true } } };
    const file = { ...entry(), nonce: hex(NONCE), nvidia_payload: null, ...verdicts };
    expect((await check(file)).unverified).toEqual(Object.keys(verdicts));
    await expectOnly(check({ ...file, nonce: hex(OTHER) }), 'wrapper-binding', 'binding-mismatch');
    await expectOnly(check({ ...file, request_nonce: hex(OTHER) }), 'wrapper-binding', 'binding-mismatch');
  });

  it('are refused with two genuine copies of the quote that differ, or with a quote from SGX', async () => {
    const quote = entry({ machine: second }).intel_quote;
    await expectOnly(check(entry({ quote })), 'wrapper-binding', 'binding-mismatch', /quote differs from intel_quote/);
    await expectOnly(check(entry({ machine: await simulateSgx() })), [], 'malformed', /SGX/);
  });

  it("ask the compose manager's quote for the nonce in the expected report data", async () => {
    const annex = (nonce) => ({
      quote: hex(tdx.quote(Buffer.concat([OTHER, nonce]))),
      ...{ actions_hash: hex(OTHER), nonce: hex(nonce) },
    });
    const reportData = Buffer.concat([ADDRESS, Buffer.alloc(12), NONCE]);
    const [fresh, stale] = [NONCE, OTHER].map((nonce) => entry({ compose_manager_attestation: annex(nonce) }));
    expect((await check(fresh, { reportData })).others[0].bound.actions_hash).toBe(hex(OTHER));
    for (const options of [{ reportData }, { channel: { nonce: NONCE } }]) {
      await expectOnly(check(stale, options), 'quote:compose_manager_attestation', 'binding-mismatch');
    }
  });
});

describe('several quotes', () => {
  const cloud = { gateway_attestation: entry(), model_attestations: [entry({ machine: second })] };
  const MODEL = 'quote:model_attestations[0]';
  const measurements = [tdx.measurement, second.measurement];

  it('must each meet the policy', async () => {
    expect(await check(cloud, { policy: { measurements } })).toMatchObject({
      covers: ['firmware'],
      others: [{ member: 'model_attestations[0]', claims: { launch_digest: second.measurement } }],
    });
    await expectOnly(check(cloud, { policy: { measurements: [tdx.measurement] } }), MODEL, 'policy-violation');
    await expectOnly(
      check(cloud, { policy: { measurements: [second.measurement] } }),
      'measurement',
      'policy-violation',
    );
  });

  it('must each have the report data and the nonce', async () => {
    const stale = { ...cloud, model_attestations: [entry({ nonce: OTHER })] };
    const reportData = Buffer.concat([ADDRESS, Buffer.alloc(12), NONCE]);
    for (const options of [{ reportData }, { channel: { nonce: NONCE } }]) {
      expect((await check(cloud, options)).verified).toBe(true);
      await expectOnly(check(stale, options), MODEL, 'binding-mismatch');
    }
  });

  it('cover only what the pins cover in all of them', async () => {
    const [zero, full] = ['00', '11'].map((byte) => byte.repeat(48));
    const booted = (rt_mr2) => entry({ machine: tdx.with({ body: { rt_mr1: full, rt_mr2 } }) });
    const policy = { measurements, validation_rules: { rt_mr1: full, rt_mr2: { allow_list: [zero, full] } } };
    const file = (rt_mr2) => ({ ...booted(full), all_attestations: [booted(rt_mr2)] });
    expect((await check(file(full), { policy })).covers).toEqual(['firmware', 'kernel']);
    expect((await check(file(zero), { policy })).covers).toEqual(['firmware']);
    const strict = check(file(zero), { policy: { ...policy, 'must-cover': 'kernel' } });
    await expectOnly(strict, 'quote:all_attestations[0]', 'policy-violation');
  });

  it('must each be endorsed', async () => {
    const endorsing = (digests) =>
      verifyFetching(
        json(cloud),
        { ...OPTIONS, offline: true },
        {
          async endorse({ claims }) {
            if (digests.includes(claims.launch_digest)) return { checks: [], pins: { fields: ['mr_td'] } };
            throw new VerificationError('policy-violation', 'not endorsed');
          },
        },
      );
    expect(await endorsing(measurements)).toMatchObject({ covers: ['firmware'], others: [{ covers: ['firmware'] }] });
    await expectOnly(endorsing([tdx.measurement]), MODEL, 'policy-violation');
  });

  it('are found in every list, and limited in number', async () => {
    const forged = { ...entry(), request_nonce: hex(OTHER) };
    const nested = { ...cloud, model_attestations: [entry({ all_attestations: [forged] })] };
    await expectOnly(check(nested), `${MODEL}.all_attestations[0]`, 'binding-mismatch');
    await expectOnly(check({ model_attestations: [] }), [], 'malformed', /no evidence/);
    await expectOnly(check({ ...cloud, all_attestations: Array(63).fill(entry()) }), [], 'malformed', /64 quotes/);
  });

  it('have collateral fetched for each FMSPC, and for the GPUs when the policy asks', async () => {
    const services = await Promise.all([startPcs(OPTIONS.collateral), startRim([gpus]), startOcsp([gpus])]);
    for (const service of services) onTestFinished(() => service.close());
    const [pcsUrl, rimUrl, ocspUrl] = services.map(({ url }) => url);
    const source = createCollateralSource({ pcsUrl, rimUrl, ocspUrl, cacheDir: scratch() });
    const file = { ...cloud, model_attestations: [entry({ machine: second, nvidia_payload: payload() })] };
    const result = await verifyOnline(json(file), { source, allowSimulated: true, ...WANTS_GPUS });
    expect([result.tcb_status, result.others[0].tcb_status, result.gpus.length]).toEqual(['UpToDate', 'UpToDate', 2]);

    const cwd = scratch();
    const run = (command) => teegate(command.split(' '), { cwd, input: json(file) });
    writeFileSync(join(cwd, 'policy.json'), json(WANTS_GPUS.policy));
    await run(`collateral - --gpus --cache-dir cache --pcs-url ${pcsUrl} --rim-url ${rimUrl} --ocsp-url ${ocspUrl}`);
    const saved = '--certs certs --collateral certs/collateral.json --collateral certs/collateral-2.json';
    const { stdout, stderr } = await run(`verify - --offline --allow-simulated --policy policy.json ${saved}`);
    expect(stdout, stderr).toMatch(/^Devices$.*^VERIFIED/ms);
  });

  it('can take their collateral from one file', async () => {
    expect((await check(cloud, { collateral: parseCollateralFile(String(json(OPTIONS.collateral))) })).verified).toBe(
      true,
    );
    expect(() => parseCollateralFile('[]')).toThrow(/should be an object/);
  });
});

describe('GPU evidence beside a quote', () => {
  const envelope = (nonce) => ({ quote: base64(tdx.quote(NONCE)), nvidia_payload: payload(nonce) });

  it.each([
    ['an entry', (nonce) => entry({ nvidia_payload: payload(nonce) })],
    ['an envelope', envelope],
  ])('in %s is named, or else verified and tied to the quote', async (_, make) => {
    expect(await check(make(OTHER))).toMatchObject({ unverified: ['nvidia_payload'] });
    expect(await check(make(NONCE), WANTS_GPUS)).toMatchObject({ unverified: [], gpus: [{}, {}] });
    await expectOnly(check(make(OTHER), WANTS_GPUS), 'gpu-quote', 'binding-mismatch');
    await expectOnly(check(make(Buffer.alloc(32)), WANTS_GPUS), 'gpu-quote', 'binding-mismatch');
    await expectOnly(check({ ...make(NONCE), nvidia_payload: '' }, WANTS_GPUS), 'gpu-policy', 'policy-violation');
    await expectOnly(check({ ...make(NONCE), nvidia_payload: '{' }, WANTS_GPUS), 'gpu-quote', 'malformed');
    await expectOnly(check(make(NONCE), { policy: { gpus: { 'min-count': 3 } } }), 'gpu-policy', 'policy-violation');
  });

  it('is asked of every model, and of a gateway that has none', async () => {
    const cloud = (...model_attestations) => check({ gateway_attestation: entry(), model_attestations }, WANTS_GPUS);
    const model = entry({ nvidia_payload: payload() });
    expect((await cloud(model, model)).gpus).toHaveLength(2);
    await expectOnly(cloud(model, entry()), 'quote:model_attestations[1]', 'policy-violation');
    await expectOnly(cloud(), 'gpu-policy', 'policy-violation');
  });

  it('in a document is named, and meets no policy', async () => {
    const document = documentOf(tdx, { a: 1 }, { nvidia_payload: payload() });
    expect((await check(document)).unverified).toEqual(['nvidia_payload']);
    await expectOnly(check(document, WANTS_GPUS), 'gpu-policy', 'policy-violation');
  });

  it('in a Trustee request is an entry of its own', async () => {
    const request = (tee, evidence) => ({ tee, evidence: json(evidence).toString('base64url') });
    const devices = request('nvidia', { device_evidence_list: gpus.evidence(NONCE) });
    const file = { verification_requests: [devices, request('tdx', { quote: base64(tdx.quote(NONCE)) })] };
    expect((await check(file)).unverified).toEqual(['verification_requests[0].evidence']);
    expect(await check(file, WANTS_GPUS)).toMatchObject({ platform: 'tdx', unverified: [], gpus: [{}, {}] });
    expect((await check({ verification_requests: [devices] })).platform).toBe('nvidia-gpu');
  });
});

describe('Chutes', () => {
  const key = base64(Buffer.alloc(1184, 7));
  const half = sha(256, hex(NONCE) + key);
  const quoteOf = (machine) => base64(machine.quote(Buffer.concat([half, own.key])));
  const instance = (machine, changes) => ({
    ...{ quote: quoteOf(machine), certificate: base64(own.certificate) },
    ...{ instance_id: 'a', gpu_evidence: gpus.evidence(half), ...changes },
  });
  const reply = (changes) => ({ evidence: [instance(tdx), instance(second, changes)], failed_instance_ids: [] });
  const relayed = (changes) => ({
    attestation_type: 'chutes',
    all_attestations: [{ intel_quote: quoteOf(tdx), nonce: hex(NONCE), e2e_pubkey: key, ...changes }],
  });

  it("binds each instance's certificate key, and proves no nonce", async () => {
    const result = await check(reply(), WANTS_GPUS);
    expect(result.bound).toEqual({ tls_spki: hex(own.key) });
    expect(result.unverified).toEqual(['evidence[0].instance_id', 'evidence[1].instance_id', 'failed_instance_ids']);
    const other = { certificate: base64(stranger.certificate) };
    await expectOnly(check(reply(other)), 'quote:evidence[1]', 'binding-mismatch');
    await expectOnly(check(instance(tdx, other)), 'wrapper-binding', 'binding-mismatch');
    await expectOnly(check(reply({ certificate: undefined })), [], 'malformed', /evidence\[1\]\.certificate/);
    expect((await refusal(check(reply(), { channel: { nonce: NONCE } }))).code).toBe('binding-mismatch');
  });

  it('refuses a flipped bit in a quote, and a reply in which every instance failed', async () => {
    const quote = Buffer.from(quoteOf(second), 'base64');
    quote[200] ^= 1;
    await expectOnly(check(reply({ quote: base64(quote) })), 'quote:evidence[1]', 'bad-signature');
    await expectOnly(check({ evidence: [], failed_instance_ids: ['a'] }), [], 'malformed', /no evidence/);
  });

  it("binds the nonce and the encryption key in RedPill's relay", async () => {
    expect((await check(relayed(), { channel: { nonce: NONCE } })).bound).toEqual({
      nonce: hex(NONCE),
      e2e_pubkey: key,
    });
    for (const change of [{ nonce: hex(OTHER) }, { e2e_pubkey: `C${key.slice(1)}` }]) {
      await expectOnly(check(relayed(change)), 'wrapper-binding', 'binding-mismatch');
    }
    const shifted = { nonce: hex(NONCE).slice(0, 62), e2e_pubkey: hex(NONCE).slice(62) + key };
    for (const change of [shifted, { nonce: undefined }, { e2e_pubkey: null }]) {
      await expectOnly(check(relayed(change)), [], 'malformed');
    }
    await expectOnly(check({ ...relayed(), attestation_type: undefined }), [], 'malformed');
  });
});

describe('Tinfoil', () => {
  const BASE = 'https://tinfoil.sh';
  const format = `${BASE}/predicate/attestation/v3`;
  const tls = { id: 'tls', format: `${BASE}/key/spki-fp-sha256/v1`, data: hex(own.key) };

  function v3({ keys = [tls], devices = [], algorithm = `${BASE}/report-data/v1`, collateral } = {}) {
    const material = json({ format: `${BASE}/crypto-material/v1`, items: keys });
    const section = json({ format: `${BASE}/device-evidence/v1`, items: devices });
    const [first, last] = [sha(256, material), sha(256, section)];
    const reportData = Buffer.concat([sha(256, algorithm, NONCE, first, last)], 64);
    const endorsed = { crypto_material_hash: hex(first), device_evidence_hash: hex(last) };
    return {
      ...{ format, crypto_material: base64(material), device_evidence: base64(section), collateral },
      challenge: { nonce: hex(NONCE), report_data: hex(reportData), report_data_algorithm: algorithm },
      cpu_evidence: { format: `${BASE}/format/tdx-quote/v1`, report_base64: base64(tdx.quote(reportData)), endorsed },
    };
  }

  function early(lists, edit = (document) => document) {
    const hashes = Object.entries(lists).map(([name, list]) => [`${name}_evidence_hash`, hex(sha(256, json(list)))]);
    const stated = { tls_key_fp: hex(own.key), hpke_key: hex(OTHER), nonce: hex(NONCE), ...Object.fromEntries(hashes) };
    const report = snp.report(sha(256, Buffer.from(Object.values(stated).join(''), 'hex')));
    const cpu = { platform: 'sev-snp', report: base64(report) };
    const certificate = toPem(own.certificate);
    const document = edit({ format, report_data: stated, cpu, ...lists, certificate, signature: '' });
    return { ...document, signature: base64(sign('sha256', json(document), own.privateKey)) };
  }

  it('v3 binds its GPUs, and names the entries of its collateral that were not used', async () => {
    const devices = gpus.evidence(NONCE).map((evidence, index) => ({ id: `gpu${index}`, kind: 'gpu', evidence }));
    const file = v3({ devices, collateral: [{ id: 'code', format: `${BASE}/collateral/sigstore-code/v1`, data: {} }] });
    expect((await check(file)).unverified).toEqual(['collateral[0]', 'device_evidence']);
    const result = await check(file, { ...WANTS_GPUS, channel: { certificate: own.certificate, nonce: NONCE } });
    expect(result).toMatchObject({ unverified: ['collateral[0]'], gpus: [{}, {}] });
    await expectOnly(check(v3(), WANTS_GPUS), 'gpu-policy', 'policy-violation');
  });

  it('v3 is refused with keys or an algorithm that could be misread', async () => {
    await expectOnly(check(v3({ keys: [tls, tls] })), 'wrapper-binding', 'malformed');
    await expectOnly(check(v3({ keys: [{ ...tls, format: 'other' }] })), 'wrapper-binding', 'unsupported');
    await expectOnly(check(v3({ algorithm: '' })), 'wrapper-binding', 'unsupported');
    const channel = { certificate: own.certificate };
    await expectOnly(check(v3({ keys: [] }), { channel }), 'tls-certificate', 'binding-mismatch');
  });

  it('early v3 binds its GPUs and its certificate, even against whoever has the TLS key', async () => {
    const lists = { gpu: { evidences: gpus.evidence(NONCE) } };
    const pretty = Buffer.from(JSON.stringify(early(lists), null, 2));
    expect(await verify(pretty, { ...OPTIONS, ...WANTS_GPUS })).toMatchObject({ unverified: [], gpus: [{}, {}] });
    const changes = [{ gpu: undefined }, { gpu: { evidences: [] } }, { nvswitch: lists.gpu }];
    for (const change of [...changes, { certificate: toPem(stranger.certificate) }]) {
      const file = early(lists, (document) => ({ ...document, ...change }));
      await expectOnly(check(file), 'wrapper-binding', 'binding-mismatch');
    }
  });

  it('a bundle binds what v2 binds', async () => {
    const bundle = (report) => ({
      enclaveAttestationReport: { format: `${BASE}/predicate/sev-snp-guest/v2`, body: base64(gzipSync(report)) },
    });
    const report = snp.report(Buffer.concat([own.key, OTHER]));
    const over = ({ certificate }) => check(bundle(report), { channel: { certificate } });
    expect((await over(own)).hpke_key).toBe(hex(OTHER));
    await expectOnly(over(stranger), 'tls-certificate', 'binding-mismatch');
    await expectOnly(check(bundle(report.with(0x90, report[0x90] ^ 1))), 'report-signature', 'bad-signature');
  });
});

describe('other forms', () => {
  it("binds Intel Trust Authority's runtime data, with or without a nonce", async () => {
    const file = { quote: base64(tdx.quote(sha(512, NONCE))), runtime_data: base64(NONCE) };
    expect((await check({ tdx: file })).unverified).toEqual([]);
    for (const runtime_data of [base64(OTHER), null]) {
      await expectOnly(check({ tdx: { ...file, runtime_data } }), 'wrapper-binding', 'binding-mismatch');
    }
  });

  it("reads configfs-tsm's TDX quote, and refuses a provider that does not fit", async () => {
    const outblob = base64(tdx.quote());
    expect((await check({ provider: 'tdx_guest\n', outblob })).platform).toBe('tdx');
    await expectOnly(check({ provider: 'arm_cca_guest', outblob }), [], 'unsupported');
  });

  it.each([
    ['another version', '0100', 'unsupported'],
    ['another kind', '0001', 'unsupported'],
    ['a length past the end', '0000feffffff', 'malformed'],
    ['a huge list', '000000feffffff', 'malformed'],
  ])("refuses dstack's attestation with %s", (_, attestation, code) => expectOnly(check({ attestation }), [], code));

  it("holds Azure's user-data claim against the nonce: in version 2, and as Flashbots' 64 bytes", async () => {
    const long = Buffer.concat([NONCE, OTHER]);
    const azure = await simulateAzure(tdx, { claims: { 'user-data': hex(long) } });
    const evidenceFor = (nonce) => JSON.parse(Buffer.from(azure.evidence(nonce)[0].blob, 'base64'));
    await expectOnly(check({ ...evidenceFor(NONCE), version: 2 }), 'hcl-user-data', 'binding-mismatch');
    function flashbots(nonce, reportData) {
      const { td_quote: tdx_quote_base64, hcl_report: hcl_report_base64, tpm_quote: quote } = evidenceFor(nonce);
      return check({ tdx_quote_base64, hcl_report_base64, tpm_attestation: { quote } }, { reportData });
    }
    for (const expected of [NONCE, long]) expect((await flashbots(NONCE, expected)).report_data_match).toBe(true);
    await expectOnly(flashbots(NONCE, Buffer.concat([NONCE, NONCE])), 'report-data', 'binding-mismatch');
    await expectOnly(flashbots(OTHER, long), 'report-data', 'binding-mismatch');
  });

  it('refuses a file in two forms at once', async () => {
    const file = entry({ outblob: base64(tdx.quote()), provider: 'tdx_guest' });
    await expectOnly(check(file), [], 'malformed', /two forms.*NEAR AI.*configfs-tsm/);
  });

  it('lists the forms for unknown JSON, and says where it seems to hold evidence', async () => {
    const file = { data: [{ blob: hex(tdx.quote()) }], sev: base64(snp.report()), text: 'x'.repeat(2000) };
    const { code, message } = await refusal(check(file));
    expect(code).toBe('malformed');
    expect(message).toMatch(/Tinfoil.*Trustee.*NEAR AI.*OpenSecret/);
    expect(message.match(/".*" looks like .*/g)).toEqual([
      '"data[0].blob" looks like an Intel quote',
      '"sev" looks like an SEV-SNP report',
    ]);
  });
});
