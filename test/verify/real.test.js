import { X509Certificate } from 'node:crypto';
import { intel, verify as peerVerify, Quote } from '@phala/dcap-qvl';
import { decode } from 'cborg';
import { describe, expect, it } from 'vitest';
import { inspect, parsePckExtension, parseQuote, verify } from '../../src/verify/index.ts';
import { INTEL_ANCHORS } from '../../src/verify/intel/anchors.ts';
import { AWS_ANCHORS } from '../../src/verify/nitro/anchors.ts';
import { AMD_ANCHORS } from '../../src/verify/snp/anchors.ts';
import { certifiedProduct, matchesChip, tcbDifferences } from '../../src/verify/snp/certificates.ts';
import { parseCertificate } from '../../src/verify/x509/certificate.ts';
import { buildChain } from '../../src/verify/x509/chain.ts';
import { expectOnly, fixture, sha } from '../support/evidence.js';
import { describeWith, FIXTURES } from '../support/needs.js';

const ANCHORS = [...AMD_ANCHORS, ...INTEL_ANCHORS, ...AWS_ANCHORS];
const hex = (bytes) => Buffer.from(bytes).toString('hex');

describe('the built-in roots', () => {
  it('have the published key hashes', () => {
    expect(ANCHORS.filter(({ root }) => !root).map(({ spki }) => hex(sha(256, spki)))).toEqual([
      '9f056bee44377e29308cb5ffa895bdfb62d18881fa6bed8d6f075b0204089cb9',
      '429a69c9422aa258ee4d8db5fcda9c6470ef15f8cd5a9cebd6cbc7d90b863831',
      '4f125410563a2ab9a50356f9243f6fe0b6f73de98603f53f90339c70e9d7ad08',
      'a0af031289f5d5d4132f9186068a7fc13628633ba235777472e29b6b6c67a49e',
      'f2caf5ecc6190b4a8399b78bc58a2bbcd0382375db8a1bfd78a82743874fd225',
    ]);
  });
});

describeWith([FIXTURES], 'real AMD and AWS material', () => {
  it("matches every anchor to the vendor's certificate, as OpenSSL reads it", () => {
    const amd = ['milan', 'genoa', 'turin'].flatMap((product) =>
      ['ark', 'ask', 'asvk'].map((key) => `amd/${product}-${key}`),
    );
    const cose = decode(Buffer.from(JSON.parse(fixture('reports/nitronsm.json')).evidence[0].blob, 'base64'));
    const aws = decode(cose[2], { useMaps: true }).get('cabundle')[0];
    const published = [...[...amd, 'intel/sgx-root-ca'].map((name) => fixture(`vendor-roots/${name}.der`)), aws];
    expect(ANCHORS).toHaveLength(published.length);
    for (const [index, anchor] of ANCHORS.entries()) {
      const certificate = new X509Certificate(published[index]);
      expect({ ...anchor, spki: hex(anchor.spki) }).toMatchObject({
        subject: certificate.subject.replaceAll('\n', ', '),
        issuer: certificate.issuer.replaceAll('\n', ', '),
        serial: certificate.serialNumber.toLowerCase(),
        notBefore: Date.parse(certificate.validFrom),
        notAfter: Date.parse(certificate.validTo),
        spki: hex(certificate.publicKey.export({ type: 'spki', format: 'der' })),
        sha256: hex(sha(256, certificate.raw)),
      });
      expect(certificate.verify(new X509Certificate(published[ANCHORS.indexOf(anchor.root ?? anchor)]).publicKey)).toBe(
        true,
      );
    }
  });

  it("reads a Turin VCEK's chain, 8-byte id and FMC level", async () => {
    const vcek = parseCertificate(fixture('snp/turin/vcek.der'));
    expect((await buildChain(vcek, [], AMD_ANCHORS, {})).root.subject).toMatch(/ARK-Turin$/);
    expect(certifiedProduct(vcek)).toBe('Turin');
    const id = hex(vcek.extensions.get('1.3.6.1.4.1.3704.1.4').value);
    expect(id).toHaveLength(16);
    expect(matchesChip(vcek, { fields: { chip_id: id.padEnd(128, '0') } })).toBe(true);
    expect(tcbDifferences(vcek, { fields: { reported_tcb: { fmc: 255 } } })).toEqual([
      expect.stringMatching(/and \d+ in/),
    ]);
  });

  it('replaces the built-in roots with those that are given', async () => {
    const under = (product) =>
      verify(fixture('snp/genoa-v5/envelope.json'), {
        ...{ at: new Date('2026-04-01'), skip: ['revocation'] },
        trustRoots: [fixture(`vendor-roots/amd/${product}-ark.der`)],
      });
    expect((await under('genoa')).verified).toBe(true);
    await expectOnly(under('milan'), 'certificate-chain', 'untrusted-root');
  });

  it.each(['snp', 'tdx'])('inspects a bare %s HCL report', async (tee) => {
    const fields = await inspect(fixture(`azure/${tee}-hcl-report.bin`));
    expect(fields).toMatchObject({ platform: `az-${tee}`, vm_configuration: { tpm_enabled: true } });
  });
});

describeWith([FIXTURES], 'real Intel quotes, beside @phala/dcap-qvl', () => {
  const quotes = {
    ...Object.fromEntries(
      ['sgx', 'tdx', 'tdx-outdated', 'tdx-v4', 'tdx-v5', 'tdx-ccel'].map((name) => [
        name,
        fixture(`dcap/${name}.quote`),
      ]),
    ),
    dstack: Buffer.from(String(fixture('dcap/dstack.quote.hex')).trim(), 'hex'),
    azure: Buffer.from(JSON.parse(fixture('azure/tdx-bare.json')).td_quote, 'base64'),
    'older azure': Buffer.from(JSON.parse(fixture('azure/tdx.json')).evidence.td_quote, 'base64'),
    gcp: Buffer.from(JSON.parse(fixture('reports/tdx.json')).evidence[0].blob, 'base64'),
  };
  const sets = { sgx: '2025-06-22', tdx: '2025-06-22', 'tdx-outdated': '2026-02-21', 'fmspc-90c06f': '2026-03-20' };

  it('gives the same verdict for every quote with every collateral, current and expired', async () => {
    const accepted = [];
    for (const [name, quote] of Object.entries(quotes)) {
      for (const [set, day] of Object.entries(sets)) {
        const collateral = JSON.parse(fixture(`dcap/${set}.collateral.json`));
        for (const at of [new Date(`${day}T12:00Z`), new Date('2026-12-01')]) {
          const ours = await verify(quote, { collateral, at }).then(
            (result) => [result.tcb_status, result.advisory_ids],
            () => 'refused',
          );
          const peer = async () => peerVerify(quote, collateral, at / 1000);
          const theirs = await peer().then(
            (result) => [result.status, result.advisory_ids],
            () => 'refused',
          );
          expect(ours, `${name} with ${set} at ${at.toISOString()}`).toEqual(theirs);
          if (ours !== 'refused') accepted.push(`${name}/${set}`);
        }
      }
    }
    expect(accepted).toEqual(expect.arrayContaining(['sgx/sgx', 'tdx/tdx', 'azure/fmspc-90c06f']));
  });

  it.each(Object.entries(quotes))('reads the same fields from %s', (_, bytes) => {
    const [ours, theirs] = [parseQuote(bytes), Quote.parse(bytes)];
    const body = theirs.report.asTd10() ?? theirs.report.data;
    const shared = Object.entries(ours.report)
      .map(([name, value]) => [value, body[name.replace(/_(.)/g, (_, letter) => letter.toUpperCase())]])
      .filter(([, peer]) => peer !== undefined);
    expect(shared.length).toBeGreaterThanOrEqual(8);
    for (const [value, peer] of shared) expect(value).toBe(typeof peer === 'number' ? peer : hex(peer));
    expect(parsePckExtension(ours.certification.data).fmspc).toBe(hex(intel.getFmspc(theirs)));
  });
});
