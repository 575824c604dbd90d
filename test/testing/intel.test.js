import { QuoteVerifier } from '@phala/dcap-qvl';
import { describe, expect, it } from 'vitest';
import { simulateSgx, simulateTdx } from '../../src/testing.ts';

const tdx = await simulateTdx();
const sgx = await simulateSgx();

function peerVerdict(platform) {
  const verifier = QuoteVerifier.newWithRootCa(Buffer.from(platform.root));
  return verifier.verify(Buffer.from(platform.quote('c0ffee')), platform.collateral.intel, Date.now() / 1000);
}

describe('simulated Intel quotes, as @phala/dcap-qvl judges them', () => {
  it.each([
    ['TDX v4', tdx],
    ['TDX v5 with a 1.0 body', tdx.with({ version: 5, bodyType: 2 })],
    ['TDX v5 with a 1.5 body', tdx.with({ version: 5 })],
    ['SGX v3', sgx.with({ pck: { ca: 'processor' } })],
  ])('accepts %s', (_, platform) => {
    const { status, report } = peerVerdict(platform);
    const body = report.asTd10() ?? report.data;
    expect(status).toBe('UpToDate');
    expect(Buffer.from(body.reportData).toString('hex')).toBe('c0ffee'.padEnd(128, '0'));
    expect(Buffer.from(body.mrTd ?? body.mrEnclave).toString('hex')).toBe(platform.measurement);
  });

  it('reads the status and advisories that were set', () => {
    const changes = { status: { platform: 'SWHardeningNeeded' }, advisories: { platform: ['INTEL-SA-00615'] } };
    expect(peerVerdict(tdx.with(changes))).toMatchObject({
      status: 'SWHardeningNeeded',
      advisory_ids: ['INTEL-SA-00615'],
    });
    expect(peerVerdict(tdx.with({ pck: { pceSvn: 12 } })).status).toBe('OutOfDate');
  });

  it.each([
    [{ certificates: { pck: { revoked: true } } }, /revoked/],
    [{ certificates: { pckCa: { notAfter: new Date(1e12) } } }, /expired/],
    [{ tcbInfo: { fmspc: '000000000000' } }, /Fmspc mismatch/],
    [{ qeReport: { report_data: '01' } }, /QE report hash/],
    [{ qeIdentity: (identity) => identity.isvprodid++ }, /ISVPRODID/],
    [{ body: { td_attributes: 0x10000001 } }, /Debug/],
  ])('refuses what was bent: %o', (changes, reason) => {
    expect(() => peerVerdict(tdx.with(changes))).toThrow(reason);
  });
});
