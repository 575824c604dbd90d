/** As of when a saved receipt is judged, and what else its file may hold. */
import { expect, it, onTestFinished, vi } from 'vitest';
import { createCollateralSource, verifyOnline } from '../../src/collateral/index.ts';
import { simulateSnp, simulateTdx, startKds } from '../../src/testing.ts';
import { verify } from '../../src/verify/index.ts';
import { accepted } from '../../src/web/accepted.ts';
import { documentOf, expectOnly, json, namesOf } from '../support/evidence.js';
import { savedReceiptOf } from '../support/receipts.js';

const THEN = '2026-09-01T00:00:00Z';
const [now, LATER] = [new Date(THEN), new Date('2039-12-01')];
const [snp, tdx] = await Promise.all([simulateSnp({ now }), simulateTdx({ now })]);
const check = (saved, options) => verify(json(saved), { allowSimulated: true, ...options });
const BODIES = { request: Buffer.from('asked'), reply: Buffer.from('answered') };
const [ENDED, REVOKED] = [{ nextUpdate: new Date('2040-01-01') }, { revoked: true }];
const intelLater = (changes) => tdx.with({ now: LATER, ...changes }).collateral.intel;
const timeCheck = ({ checks }) => checks.find(({ name }) => name === 'receipt-time');

function travelTo(time) {
  vi.setSystemTime(time);
  onTestFinished(() => vi.useRealTimers());
}

it.each([snp, tdx])('passes after all its collateral has expired, as its evidence alone does not', async (platform) => {
  const saved = await savedReceiptOf(platform, THEN);
  expect(timeCheck(await check(saved)).detail).not.toContain('judged as of then');
  travelTo('2040-01-01');
  await expect(check(JSON.parse(saved.evidence))).rejects.toMatchObject({ code: 'expired' });
  for (const at of [undefined, new Date('2039-01-01')]) {
    const result = await check(saved, { at, bodies: BODIES, policy: { 'max-age': '5m' } });
    expect(timeCheck(result)).toMatchObject({
      status: 'skipped',
      detail: expect.stringMatching(/host's word.*as of then/),
    });
  }
  await expectOnly(check(saved, { policy: { measurements: ['00'.repeat(48)] } }), 'measurement', 'policy-violation');
});

it('firmware floors apply as of now, unless a time is given', async () => {
  const saved = await savedReceiptOf(snp.with({ tcb: { snp: 26 } }), THEN);
  for (const today of ['2026-10-14', '2040-01-01']) {
    travelTo(today);
    await expect(check(saved)).rejects.toThrow('AMD-SB-3020');
    expect((await check(saved, { at: new Date(THEN) })).verified).toBe(true);
  }
});

it('a later revocation counts, whatever time the receipt claims', async () => {
  const saved = await savedReceiptOf(snp, THEN);
  const { crl } = snp.with({ now: LATER, certificates: { ask: { revoked: true } } });
  travelTo('2040-01-01');
  await expect(check(saved, { certs: [crl] })).rejects.toThrow('revoked');
});

it.each([
  ['AMD', snp, { certs: [snp.with({ now: LATER, crl: ENDED, certificates: { ask: REVOKED } }).crl] }],
  ['Intel', tdx, { collateral: intelLater({ crls: { pck: ENDED }, certificates: { pck: REVOKED } }) }],
])('a revocation by %s counts in an outage too, though its list has expired', async (_, platform, revoking) => {
  const [saved, service] = [await savedReceiptOf(platform, THEN), await startKds([])];
  onTestFinished(service.close);
  service.intercept = () => ({ status: 404 });
  travelTo('2045-01-01');
  const source = createCollateralSource({ kdsUrl: service.url, pcsUrl: service.url });
  const online = (options) => verifyOnline(json(saved), { allowSimulated: true, source, ...options });
  expect((await online()).verified).toBe(true);
  expect(service.requests).not.toEqual([]);
  await expect(online(revoking)).rejects.toThrow('revoked');
});

it("Intel's current rating counts, though something else has expired", async () => {
  const saved = await savedReceiptOf(tdx.with({ certificates: { pck: { notAfter: new Date('2027-01-01') } } }), THEN);
  const today = new Date('2028-01-01');
  const collateral = intelLater({ now: today, advisories: { platform: ['INTEL-SA-00001'] } });
  travelTo(today);
  const result = await check(saved, { collateral });
  expect([result.advisory_ids, timeCheck(result).detail]).toEqual([
    ['INTEL-SA-00001'],
    expect.stringContaining('then'),
  ]);
  const policy = { 'deny-advisories': ['INTEL-SA-00001'] };
  await expectOnly(check(saved, { collateral, policy }), 'advisories', 'policy-violation');
});

it('max-age is the age of the evidence when the request came', async () => {
  const saved = await savedReceiptOf(snp, THEN, { time: '2026-09-01T00:06:00Z' });
  await expectOnly(check(saved, { policy: { 'max-age': '5m' } }), 'max-age', 'policy-violation');
});

it('without its salt, all but the bodies verify', async () => {
  const saved = { ...(await savedReceiptOf(snp, THEN)), salt: undefined };
  expect(namesOf(await check(saved), 'skipped')).toEqual(expect.arrayContaining(['receipt-request', 'receipt-reply']));
  await expectOnly(
    check(saved, { bodies: BODIES }),
    ['receipt-request', 'receipt-reply'],
    'binding-mismatch',
    /no salt/,
  );
});

it('a changed salt fails even without the bodies', async () => {
  const saved = { ...(await savedReceiptOf(snp, THEN)), salt: '00'.repeat(32) };
  await expectOnly(check(saved), 'receipt-salt', 'binding-mismatch');
});

it('a reply under a reloaded config is marked, and fails a pin on the config', async () => {
  const saved = await savedReceiptOf(snp, THEN, { config_digest: 'ab'.repeat(32) });
  const { checks, data } = await check(saved);
  expect(namesOf({ checks }, 'skipped')).toContain('receipt-config');
  const policy = { measurements: [snp.measurement], validation_rules: { data: { config_digest: data.config_digest } } };
  await expectOnly(check(saved, { policy }), 'receipt-config', 'policy-violation');
});

it('evidence that states no key vouches for no receipt, and is none', async () => {
  const [saved, document] = [await savedReceiptOf(snp, THEN), documentOf(snp, {})];
  await expectOnly(check({ ...saved, evidence: JSON.stringify(document) }), 'receipt', 'binding-mismatch');
  await expectOnly(check(document, { bodies: BODIES }), 'receipt', 'binding-mismatch', /not a receipt/);
});

it.each([
  [() => ({ version: 2 }), {}, 'unsupported'],
  [() => ({ format: 'teegate-evidence' }), {}, 'malformed'],
  [() => ({ jws: undefined }), {}, 'malformed'],
  [() => ({ note: 'paid' }), {}, 'malformed'],
  [({ jws }) => ({ jws: `${jws}==` }), {}, 'malformed'],
  [(saved) => ({ evidence: JSON.stringify(saved) }), {}, 'malformed'],
  [() => ({}), { channel: { nonce: Buffer.alloc(32) } }, 'unsupported'],
])('refuses a file with %s under %j', async (changes, options, code) => {
  const saved = await savedReceiptOf(snp, THEN);
  await expect(check({ ...saved, ...changes(saved) }, options)).rejects.toMatchObject({ code });
});

it('the page relies on a receipt only if real hardware ran pinned software', async () => {
  const saved = await savedReceiptOf(snp, THEN);
  const verdictUnder = async (policy) => accepted({ ...(await check(saved, { policy })), simulated: false }, {});
  const pinned = await verdictUnder({ measurements: [snp.measurement] });
  expect(pinned).toMatchObject({ kind: 'verified', reason: expect.stringMatching(/model tiny.*host's word/) });
  expect(await verdictUnder({})).toMatchObject({ kind: 'partial', answer: 'Do not rely on this receipt.' });
});
