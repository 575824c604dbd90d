import { describe, expect, it } from 'vitest';
import { simulateAzure, simulateNitro, simulateSnp, simulateTdx, toEnvelope } from '../../src/testing.ts';
import { verify } from '../../src/verify/index.ts';
import {
  documentOf,
  entriesOf,
  expectOnly,
  json,
  PAST,
  sha,
  strangerKey,
  strangerRsaKey,
} from '../support/evidence.js';

const [snp, tdx, nitro] = await Promise.all([simulateSnp(), simulateTdx(), simulateNitro()]);
const NONCE = Uint8Array.of(1, 2, 3);
const OPTIONS = { allowSimulated: true, reportData: NONCE };
const rsa = strangerRsaKey();

describe.each([
  ['SNP', await simulateAzure(snp), snp.with({ report: { policy: 0xb0000 } })],
  ['TDX', await simulateAzure(tdx), tdx.with({ body: { td_attributes: 1 } })],
])('Azure %s', (_, azure, debuggable) => {
  const check = (changes, options) => verify(entriesOf(azure.with(changes), NONCE), { ...OPTIONS, ...options });

  it.each(['sha256', 'sha384', 'sha512'])('verifies claims hashed with %s', async (claimsHash) => {
    const result = await check(
      { claimsHash },
      { policy: { validation_rules: { 'vm_configuration.secure_boot': true } } },
    );
    expect(result).toMatchObject({ verified: true, platform: azure.platform, report_data_match: true });
    expect(result.claims).toMatchObject({ launch_digest: azure.measurement, signed_data: '010203' });
    expect(Object.keys(result.measured[0].pcrs)).toHaveLength(24);
  });

  it("binds half of a document's digest, but never half of what an envelope is asked for", async () => {
    expect((await verify(json(documentOf(azure, { a: 1 })), { allowSimulated: true })).data).toEqual({ a: 1 });
    const reportData = sha(512, 'long');
    const envelope = json({ ...toEnvelope(azure.platform, azure.evidence(reportData)), collateral: azure.collateral });
    await expectOnly(verify(envelope, { ...OPTIONS, reportData }), 'report-data', 'binding-mismatch');
  });

  it('compares init data through PCR 8', async () => {
    const initData = sha(256, 'init');
    expect((await check({ pcrs: { 8: sha(256, Buffer.alloc(32), initData) } }, { initData })).init_data_match).toBe(
      true,
    );
    await expectOnly(check({}, { initData }), 'init-data', 'binding-mismatch');
  });

  it.each([
    ['a CPU in debug mode', { cpu: debuggable }, 'debug', 'debug-enabled'],
    ['claims that the CPU did not sign', { reportData: '01' }, 'hcl-claims', 'binding-mismatch'],
    ['a quote from another key', { signedBy: rsa }, 'tpm-signature', 'bad-signature'],
    ['another PCR digest', { tpm: { pcrDigest: new Uint8Array(32) } }, 'tpm-pcrs', 'binding-mismatch'],
    ['PCRs outside the selection', { tpm: { selection: [0, 1, 2] } }, 'tpm-pcrs', 'binding-mismatch'],
    ['another PCR bank', { tpm: { bank: 4 } }, [], 'unsupported'],
    ['a structure that the TPM did not make', { tpm: { magic: 0 } }, [], 'malformed'],
    ['a structure that is not a quote', { tpm: { type: 0x8017 } }, [], 'malformed'],
    ['claims without the key', { claims: { keys: [] } }, [], 'malformed'],
    ['a newer HCL version', { hcl: { version: 3 } }, [], 'unsupported'],
  ])('refuses %s', (_, changes, name, code) => expectOnly(check(changes), name, code));

  it('refuses the values of other PCRs in the first places', () => {
    const { evidence } = toEnvelope(azure.platform, azure.with({ tpm: { selection: [22, 23] } }).evidence(NONCE));
    evidence.tpm_quote.pcrs.splice(0, 22);
    return expectOnly(
      verify(json({ evidence, collateral: azure.collateral }), OPTIONS),
      'tpm-pcrs',
      'binding-mismatch',
    );
  });

  it('refuses another nonce', () =>
    expectOnly(check({}, { reportData: Uint8Array.of(9) }), 'report-data', 'binding-mismatch'));

  it('does not verify an HCL report alone', () => expectOnly(verify(azure.hclReport), 'format', 'unsupported'));
});

describe('Nitro', () => {
  const check = (changes, options) => verify(nitro.with(changes).document(NONCE), { ...OPTIONS, ...options });

  it.each([
    ['an enclave', {}, 'nitro'],
    ['a tagged document', { tagged: true }, 'nitro'],
    ['a NitroTPM', { tpm: true }, 'nitro-tpm'],
  ])('verifies %s, raw and in an envelope', async (_, changes, platform) => {
    expect(await check(changes)).toMatchObject({ platform, claims: { launch_digest: nitro.measurement } });
    const envelope = json(toEnvelope(platform, nitro.with(changes).evidence(NONCE)));
    expect((await verify(envelope, OPTIONS)).platform).toBe(platform);
  });

  it.each([
    ['a root that is not AWS', { marked: false }, 'nitro-chain', 'untrusted-root'],
    ['a forged leaf', { certificates: { leaf: { signedBy: strangerKey('P-384') } } }, 'nitro-chain', 'bad-signature'],
    ['an issuer that is no CA', { certificates: { intermediate: { ca: false } } }, 'nitro-chain', 'untrusted-root'],
    ['a forged document', { signedBy: strangerKey('P-384') }, 'nitro-signature', 'bad-signature'],
    ['an expired leaf', { certificates: { leaf: { notAfter: PAST } } }, 'nitro-dates', 'expired'],
    ['zero PCRs', { pcrs: { 0: '', 1: '', 2: '' } }, 'debug', 'debug-enabled'],
    ['no nonce', { payload: { nonce: null } }, 'report-data', 'binding-mismatch'],
    ['another algorithm', { algorithm: -7 }, [], 'unsupported'],
    ['another digest', { payload: { digest: 'SHA256' } }, [], 'unsupported'],
    ['no PCRs', { payload: { pcrs: new Map() } }, [], 'malformed'],
  ])('refuses %s', (_, changes, name, code) => expectOnly(check(changes), name, code));

  it('bounds the age of its own timestamp', async () => {
    const policy = { 'max-age': '1h' };
    expect((await check({}, { policy })).verified).toBe(true);
    await expectOnly(check({ payload: { timestamp: PAST.getTime() } }, { policy }), 'max-age', 'policy-violation');
  });

  describe('chained to SNP', () => {
    const tpm = nitro.with({ tpm: true });
    const options = { ...OPTIONS, certs: [snp.crl] };

    it("reports the CPU's measurement, and both as measured", async () => {
      const evidence = tpm.evidence(NONCE, snp);
      for (const input of [{ evidence }, toEnvelope('nitro-tpm-snp', evidence)]) {
        const result = await verify(json(input), options);
        expect(result).toMatchObject({ platform: 'nitro-tpm-snp', claims: { launch_digest: snp.measurement } });
        expect(result.measured.map(({ kind }) => kind)).toEqual(['nitrotpm', 'sevsnp']);
      }
    });

    it('refuses a report that binds the nonce and not the document', () => {
      const evidence = [...tpm.evidence(NONCE), ...snp.evidence(NONCE)];
      return expectOnly(verify(json({ evidence }), options), 'evidence-chain', 'binding-mismatch');
    });

    it('refuses any other pair, and an enclave passed off as a TPM', async () => {
      await expectOnly(verify(json({ evidence: nitro.evidence(NONCE, snp) }), options), [], 'unsupported');
      const evidence = [{ ...nitro.evidence(NONCE)[0], kind: 'nitrotpm' }];
      await expectOnly(verify(json({ evidence }), options), [], 'malformed');
    });
  });
});
