import { verify, X509Certificate } from 'node:crypto';
import { expect, it } from 'vitest';
import { simulateSnp } from '../../src/testing.ts';

const snp = await simulateSnp();

it.each([
  ['Milan', 'vcek', '0a01000000001bde', 'teegate SIMULATED'],
  ['Genoa', 'vlek', '0a01000000001b58', '\0'.repeat(64)],
  ['Turin', 'vcek', '020a011b00000051', 'teegateS'.padEnd(64, '\0')],
])("writes a %s report under a %s that OpenSSL's primitives verify", (product, signer, tcb, chipId) => {
  const chip = snp.with({ product, signer });
  const [leaf, ask, root] = [chip.leaf, chip.ask, chip.root].map((der) => new X509Certificate(der));
  expect([leaf.verify(ask.publicKey), ask.verify(root.publicKey), root.verify(root.publicKey)]).toEqual([
    true,
    true,
    true,
  ]);
  expect(root.subject).toBe(`O=teegate SIMULATED\nCN=ARK-${product}`);

  const report = chip.report('c0ffee');
  const signature = Buffer.concat([0x2a0, 0x2e8].map((at) => report.subarray(at, at + 48).toReversed()));
  const key = { key: leaf.publicKey, dsaEncoding: 'ieee-p1363' };
  expect(verify('sha384', report.subarray(0, 0x2a0), key, signature)).toBe(true);
  expect(report.toString('hex', 0x180, 0x188)).toBe(tcb);
  expect(report.toString('latin1', 0x1a0, 0x1a0 + chipId.length)).toBe(chipId);
});

it('refuses a misspelt or oversized field, so that a test cannot pass by changing nothing', () => {
  expect(() => snp.report('', { measurment: '00' })).toThrow('unknown field measurment');
  expect(() => snp.report('00'.repeat(65))).toThrow('report_data must be at most 64 bytes');
  expect(() => snp.report('', { cpuid_step: 256 })).toThrow('does not fit');
});
