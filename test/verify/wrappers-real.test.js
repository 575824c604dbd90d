/** Other services' files from real hardware, as they are and as a relay could change them. */
import { expect, it } from 'vitest';
import { inspect, parseSnpReport, VerificationError, verify } from '../../src/verify/index.ts';
import { expectOnly, fixture, json, refusal } from '../support/evidence.js';
import { describeWith, FIXTURES } from '../support/needs.js';

const NONCE = Buffer.from(`deadbeef${'00'.repeat(27)}01`, 'hex');
const [MODEL, ANNEX] = ['model_attestations.0', 'model_attestations.0.compose_manager_attestation'];

/** The file, and the options of the case in which it passes, less the report data. */
function sample(name) {
  const { args } = JSON.parse(fixture('field/cases.json')).find((one) => one.args[0] === `field/${name}` && !one.exit);
  const values = (flag) => args.filter((_, index) => args[index - 1] === flag);
  const options = {
    at: new Date(values('--at')[0]),
    skip: values('--skip').flatMap((text) => text.split(',')),
    certs: values('--certs').map(fixture),
    collateral: values('--collateral').map((path) => JSON.parse(fixture(path))),
  };
  return [JSON.parse(fixture(args[0])), options];
}

/** `change` gives the member's new value, or `undefined` to delete it. */
function changed(node, path, change) {
  const copy = structuredClone(node);
  const keys = path.split('.');
  const parent = keys.slice(0, -1).reduce((inner, key) => inner[key], copy);
  parent[keys.at(-1)] = change(parent[keys.at(-1)]);
  return copy;
}

/** Flips the low bit of a byte, counted from the end if negative, or of a number. */
const flip = (offset) => (value) => {
  if (typeof value === 'number') return value ^ 1;
  if (Array.isArray(value)) return value.with(offset, value.at(offset) ^ 1);
  const [, prefix, hex] = /^(0x|)([0-9a-f]+)$/.exec(value) ?? [];
  const bytes = hex ? Buffer.from(hex, 'hex') : Buffer.from(value, 'base64');
  bytes[offset < 0 ? bytes.length + offset : offset] ^= 1;
  return hex ? prefix + bytes.toString('hex') : bytes.toString('base64');
};

/** In the measurement of an SNP report, a TDX quote and an HCL report. */
const [SNP, TDX, HCL] = [0x90, 200, 32 + 0x90];
const SIGNED = {
  'veraison/tsm-report.json': { outblob: SNP },
  'trustee/snp.json': {
    'attestation_report.measurement': 0,
    'attestation_report.policy': 0,
    'attestation_report.launch_tcb.microcode': 0,
    'attestation_report.committed.build': 0,
    'attestation_report.signature.r': 71,
  },
  'trustee/tdx.json': { quote: TDX },
  'trustee/az-snp-v0.json': { report: HCL, 'quote.signature': 9 },
  'trustee/az-snp-v2.json': { hcl_report: HCL, 'tpm_quote.message': 50 },
  'tinfoil/v3.json': { 'cpu_evidence.report_base64': SNP },
  'eidola/tinfoil-v3-early.json': { 'cpu.report': SNP, signature: 9 },
  'near-ai/cloud.json': {
    'gateway_attestation.intel_quote': TDX,
    [`${MODEL}.intel_quote`]: TDX,
    [`${ANNEX}.quote`]: TDX,
  },
  'near-ai/phala.json': { intel_quote: TDX },
  'dstack/getquote.json': { quote: TDX },
  'dstack/tdx-attestation.json': { attestation: 4 + TDX },
  'dstack/snp-attestation.json': { attestation: 4 + SNP },
  'aci/ccf.json': { evidence: SNP },
  'teekit/trust-authority.json': { 'tdx.quote': TDX },
  'flashbots/azure-tdx.json': { tdx_quote_base64: TDX, 'tpm_attestation.quote.message': 50 },
  'opensecret/attestation.json': { attestation_document: -1 },
};

const BOUND = {
  'tinfoil/v3.json': [
    ...['challenge.nonce', 'challenge.report_data', 'crypto_material', 'device_evidence'],
    ...['cpu_evidence.endorsed.crypto_material_hash', 'cpu_evidence.endorsed.device_evidence_hash'],
  ],
  'eidola/tinfoil-v3-early.json': ['report_data.tls_key_fp', 'report_data.hpke_key', 'report_data.nonce'],
  'near-ai/cloud.json': [
    ...['gateway_attestation.signing_address', 'gateway_attestation.request_nonce'],
    ...[`${MODEL}.signing_address`, `${MODEL}.request_nonce`, `${ANNEX}.actions_hash`, `${ANNEX}.nonce`],
  ],
  'near-ai/phala.json': ['signing_address', 'request_nonce'],
  'teekit/trust-authority.json': ['tdx.verifier_nonce.val', 'tdx.verifier_nonce.iat'],
  'trustee/az-snp-v0.json': ['quote.pcrs.4'],
  'flashbots/azure-tdx.json': ['tpm_attestation.quote.pcrs.4'],
};

/** These only repeat or explain signed values, so a file without them claims less and still passes. */
const REPEATED = {
  'near-ai/phala.json': ['quote'],
  'near-ai/cloud.json': [
    'gateway_attestation.report_data',
    `${ANNEX}.report_data`,
    `${MODEL}.event_log.22.event_payload`,
  ],
  'dstack/quote-report.json': ['report_data'],
  'near-mpc/array-log.json': ['event_log.0.digest'],
};

const rowsOf = (table) => Object.entries(table).flatMap(([name, paths]) => paths.map((path) => [name, path]));

async function codeAfter(name, path, change) {
  const [file, options] = sample(name);
  return (await refusal(verify(json(changed(file, path, change)), options))).code;
}

describeWith([FIXTURES], 'a flipped bit', () => {
  const signed = Object.entries(SIGNED).flatMap(([name, paths]) => Object.entries(paths).map((row) => [name, ...row]));
  it.each(signed)('in %s, in %s, is a bad signature', async (name, path, offset) => {
    expect(await codeAfter(name, path, flip(offset))).toBe('bad-signature');
  });

  it.each([...rowsOf(BOUND), ...rowsOf(REPEATED)])('in %s, in %s, breaks the binding', async (name, path) => {
    for (const offset of [0, -1]) expect(await codeAfter(name, path, flip(offset))).toBe('binding-mismatch');
  });

  it('in the claims of an HCL report breaks the binding', async () => {
    const other = (text) => btoa(Buffer.from(text, 'base64').toString('latin1').replace('data":"0', 'data":"1'));
    expect(await codeAfter('flashbots/azure-tdx.json', 'hcl_report_base64', other)).toBe('binding-mismatch');
  });

  it.each([
    ['dstack/tdx-attestation.json', 'report data', ({ claims }) => claims.report_data],
    ['dstack/snp-attestation.json', 'report data', ({ claims }) => claims.report_data],
    ['dstack/tdx-attestation.json', 'runtime events', () => Buffer.from('compose-hash').toString('hex')],
  ])('in %s, in the %s after the quote, breaks the binding', async (name, _, find) => {
    const [file, options] = sample(name);
    const offset = file.attestation.lastIndexOf(find(await verify(json(file), options))) / 2;
    expect(await codeAfter(name, 'attestation', flip(offset))).toBe('binding-mismatch');
  });

  it("in a Trustee request's report is a bad signature", async () => {
    const inner = json(changed(sample('trustee/snp.json')[0], 'attestation_report.measurement', flip(0)));
    const path = 'verification_requests.0.evidence';
    expect(await codeAfter('trustee/request.json', path, () => inner.toString('base64url'))).toBe('bad-signature');
  });
});

describeWith([FIXTURES], 'a bound member that a relay removed or emptied', () => {
  it.each(rowsOf(BOUND))('is missed in %s: %s', async (name, path) => {
    for (const value of [undefined, null, '']) {
      expect(['malformed', 'binding-mismatch']).toContain(await codeAfter(name, path, () => value));
    }
  });

  it('does not turn an entry with a false address into a dstack envelope', async () => {
    const [, options] = sample('near-ai/phala.json');
    const { intel_quote, ...rest } = JSON.parse(fixture('field/near-ai/phala-other-address.json'));
    await expectOnly(verify(json(rest), options), 'wrapper-binding', 'binding-mismatch');
  });

  it.each(Object.keys(SIGNED))('never makes %s claim more, or crash the verifier', async (name) => {
    const [file, options] = sample(name);
    const before = await verify(json(file), options);
    const known = [before, ...(before.others ?? [])].map(({ bound, measured }) => ({ bound, measured }));
    for (const member of Object.keys(file)) {
      for (const value of [undefined, null, '', [], {}, [null], 1]) {
        const after = await verify(json({ ...file, [member]: value }), options).catch((error) => error);
        if (after instanceof Error) expect(after, member).toBeInstanceOf(VerificationError);
        else expect(known, member).toContainEqual({ bound: after.bound, measured: after.measured });
      }
    }
  });
});

describeWith([FIXTURES], 'real wrappers', () => {
  it.each([
    ['tinfoil/bundle.json', ['domain']],
    ['near-ai/phala.json', ['vm_config']],
    ['dstack/tdx-attestation.json', ['attestation.event_log', 'attestation.vm_config']],
    ['dstack/snp-attestation.json', ['attestation.config', 'attestation.runtime_events', 'attestation.vm_config']],
    ['aci/ccf.json', ['endorsed_tcb', 'uvm_endorsements']],
    ['teekit/trust-authority.json', ['tdx.verifier_nonce.signature']],
    ['flashbots/azure-tdx.json', ['tpm_attestation.ak_certificate_pem', 'tpm_attestation.event_log']],
    ['trustee/request.json', ['policy_ids']],
    ['tinfoil/v3.json', []],
    ['opensecret/attestation.json', []],
  ])('name what was not verified in %s, and any member added to it', async (name, names) => {
    const [file, options] = sample(name);
    expect((await verify(json({ ...file, verified: true }), options)).unverified).toEqual([...names, 'verified']);
  });

  it.each(['tinfoil/v3.json', 'eidola/tinfoil-v3-early.json'])('give the nonce and the keys of %s', async (name) => {
    const [file, options] = sample(name);
    const { nonce } = file.challenge ?? file.report_data;
    const keys = file.crypto_material
      ? JSON.parse(atob(file.crypto_material)).items.map(({ data }) => data)
      : [file.report_data.tls_key_fp, file.report_data.hpke_key];
    const asking = (channel) => verify(json(file), { ...options, channel });
    expect(await asking({ nonce: Buffer.from(nonce, 'hex') })).toMatchObject({
      bound: { nonce, tls_spki: keys[0] },
      hpke_key: keys[1],
    });
    await expectOnly(asking({ nonce: NONCE }), 'nonce', 'binding-mismatch');
    await expectOnly(asking({ nonce: Buffer.from(nonce, 'hex'), exporter: NONCE }), 'nonce', 'binding-mismatch');
    await expectOnly(asking({ certificate: fixture('field/tinfoil/vcek.der') }), 'tls-certificate', 'binding-mismatch');
  });

  it("verify NEAR AI's eight GPUs only when the policy asks, and then stop naming them", async () => {
    const [file, { at }] = sample('near-ai/cloud.json');
    const options = { at, skip: ['revocation', 'tcb', 'rim'], channel: { nonce: NONCE } };
    const member = 'model_attestations[0].nvidia_payload';
    const plain = await verify(json(file), options);
    expect([plain.gpus, plain.unverified.includes(member)]).toEqual([undefined, true]);
    const measurements = [plain, ...plain.others].map(({ claims }) => claims.launch_digest);
    const asked = await verify(json(file), { ...options, policy: { measurements, gpus: { 'min-count': 8 } } });
    expect(asked.gpus).toHaveLength(8);
    expect(asked.unverified).toEqual(plain.unverified.filter((name) => name !== member));
  });

  it('are inspected quote by quote', async () => {
    const { format, member, others } = await inspect(fixture('field/near-ai/cloud.json'));
    expect([format, member, others.length]).toEqual(['near-ai', 'gateway_attestation', 2]);
    expect(others[0].mr_td).toMatch(/^b24d3b24/);
  });

  it.each([
    ['a number too large for its field', 'attestation_report.reported_tcb.snp', 23 + 256],
    ['a byte too large', 'attestation_report.measurement.0', 0x6a + 256],
    ['a field too long', 'attestation_report.family_id.16', 0],
  ])("refuse %s in Trustee's report", async (_, path, value) => {
    expect(await codeAfter('trustee/snp.json', path, () => value)).toBe('malformed');
  });

  it('refuse a Trustee request that names another TEE', async () => {
    expect(await codeAfter('trustee/request.json', 'verification_requests.0.tee', () => 'tdx')).toBe('malformed');
    expect(await codeAfter('trustee/request.json', 'verification_requests.0.tee', () => 'sample')).toBe('unsupported');
  });

  it("lay out a Turin report in Trustee's form", async () => {
    const bytes = fixture('field/microsoft/turin.bin');
    const { fields } = parseSnpReport(bytes);
    const template = sample('trustee/snp.json')[0].attestation_report;
    const same = Object.keys(template).filter((name) => name in fields);
    const list = (value) => (typeof value === 'string' ? [...Buffer.from(value, 'hex')] : value);
    const number = (offset) => Number(bytes.readBigUInt64LE(offset));
    const attestation_report = {
      ...Object.fromEntries(same.map((name) => [name, list(fields[name])])),
      ...{ sig_algo: 1, policy: number(0x08), plat_info: number(0x40), key_info: number(0x48) },
      ...{ cpuid_fam_id: bytes[0x188], cpuid_mod_id: bytes[0x189], cpuid_step: bytes[0x18a] },
      ...{ current: fields.current_version, committed: fields.committed_version },
      ...{ launch_mit_vector: number(0x1f8), current_mit_vector: number(0x200) },
      signature: { r: [...bytes.subarray(0x2a0, 0x2e8)], s: [...bytes.subarray(0x2e8, 0x330)] },
    };
    const options = {
      certs: [fixture('field/microsoft/turin-vcek.pem')],
      skip: ['revocation'],
      at: new Date('2026-04-01'),
    };
    const { claims } = await verify(json({ attestation_report, cert_chain: null }), options);
    expect(claims.platform_data).toMatchObject({ product: 'Turin', version: 5 });
  });

  it("read Trustee's first form of Azure TDX evidence, in which bytes are lists", async () => {
    const [file, options] = sample('flashbots/azure-tdx.json');
    const list = (text) => [...Buffer.from(text, 'base64')];
    const lists = { hcl_report: list(file.hcl_report_base64), td_quote: list(file.tdx_quote_base64) };
    const result = await verify(json({ ...lists, tpm_quote: file.tpm_attestation.quote }), options);
    expect(result).toMatchObject({ platform: 'az-tdx', unverified: [] });
  });
});
