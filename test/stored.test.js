/**
 * `stored/` holds version 1 of each format that teegate keeps on disk, as it was first written. Never write these anew:
 * users have such files. Their keys were made for this test and guard nothing. Witness records are in `witness/stored/`.
 */
import { createPrivateKey } from 'node:crypto';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, it, onTestFinished, vi } from 'vitest';
import { parseKey } from '../src/access/keys.ts';
import { issueKey } from '../src/access/signer.ts';
import { accountSlot, certificateSlot } from '../src/certs/cache.ts';
import { createCache } from '../src/collateral/cache.ts';
import { createKds } from '../src/collateral/kds.ts';
import { silentLog } from '../src/util/log.ts';
import { verify } from '../src/verify/index.ts';
import { parseSnpReport } from '../src/verify/snp/report.ts';
import { scratch } from './support/cli.js';
import { bearer, openGate, send } from './support/gate.js';
import { ask, openCounting } from './support/inference.js';
import { ROOT } from './support/needs.js';

const SOON_AFTER = new Date('2027-01-02T11:15:00Z');
/** Files are named for the service that they came from. Neither is contacted. */
const [CA, KDS] = ['https://127.0.0.1:41933/dir', 'http://127.0.0.1:44729'];

let folder;
const read = (name) => readFileSync(join(folder, name), 'utf8');

beforeEach(() => {
  // A copy, since a file that is taken for damaged gets renamed.
  folder = scratch();
  cpSync(join(ROOT, 'test/stored'), folder, { recursive: true });
  vi.setSystemTime(SOON_AFTER);
  onTestFinished(() => vi.useRealTimers());
});

it("a signer file's old key opens a gate, and so does one that it issues now", async () => {
  const [signer, key] = [read('signer.json'), read('key.txt').trim()];
  const { port } = await openGate({ 'api-signer-public-key': JSON.parse(signer).public_key });
  for (const one of [key, issueKey(signer)]) expect((await send(port, '/', { headers: bearer(one) })).status).toBe(200);
  // Lists of revoked keys hold this.
  expect(parseKey(key).id).toBe('67925407aa469a97c603116b31530ef8');
});

it("a key with a plan finds its budget in a killed gate's folder, and the records that waited there are posted", async () => {
  const signer = JSON.parse(read('signer.json')).public_key;
  const gate = await openCounting({ 'api-signer-public-key': signer, 'state-dir': join(folder, 'state') });
  const { headers } = await ask(gate.port, '{"model":"tiny"}', { headers: bearer(read('plan-key.txt').trim()) });
  // Two whole requests, one that the kill cut off, and this one's input.
  expect(Number(headers['x-ratelimit-remaining-tokens'])).toBe(1e6 - 16 - 16 - 10 - 4);
  expect(await gate.recorded()).toMatchObject([
    { id: 'e8843310-6b4d-49f3-9d61-7b240d713205', output_tokens: 9, estimated: false },
    { id: 'b86aec49-a55e-4d06-84a8-2a4dc3ba7130', output_tokens: 3, estimated: true },
    { key_id: '688870aed27512d29e72dee2dd938e90', customer: 'acme' },
  ]);
});

it("an ACME account's key is found and read", async () => {
  const key = await accountSlot(join(folder, 'acme'), CA, silentLog).read();
  const stored = JSON.parse(read('acme/account-49833542ab17ff07.json')).key;
  expect(createPrivateKey(key).equals(createPrivateKey(stored))).toBe(true);
});

it('an ACME certificate is found and read, with its key', async () => {
  expect(await certificateSlot(join(folder, 'acme'), CA, ['a.teegate.test'], silentLog).read()).toMatchObject({
    fingerprint: '2ab853ee645f4856fc52cd40cdd9ed44199e30e2d92b7c59f8f718e0a2c5a614',
    key: expect.stringContaining('PRIVATE KEY'),
    origin: 'cache',
    notAfter: Date.parse('2032-01-02T11:13:01Z'),
  });
});

it('cached collateral is used, with no question to the service', async () => {
  const get = vi.fn().mockRejectedValue(new Error('the service was asked'));
  const kds = createKds(KDS, get, createCache(join(folder, 'collateral'), silentLog));
  const report = parseSnpReport(readFileSync(join(folder, 'report.bin')));
  const found = [
    await kds.vcek(report, 'Genoa'),
    ...(await kds.chain('Genoa', 'VCEK')),
    await kds.crl('Genoa', 'VCEK'),
  ];
  expect(found.map(({ der }) => der.length > 0)).toEqual([true, true, true, true]);
  expect(get).not.toHaveBeenCalled();
});

it('a receipt verifies with its bodies, long after its collateral has expired', async () => {
  vi.setSystemTime('2040-01-01');
  const bodies = { request: Buffer.from(read('receipt/request.txt')), reply: Buffer.from(read('receipt/reply.txt')) };
  // Later releases have higher firmware floors.
  const options = { allowSimulated: true, skip: ['tcb'], bodies };
  const { receipt } = await verify(Buffer.from(read('receipt/receipt.json')), options);
  expect(receipt).toMatchObject({ model: 'tiny', input_tokens: 7, output_tokens: 9, complete: true });
});

it('saved evidence verifies', async () => {
  const at = new Date('2027-01-03');
  expect((await verify(Buffer.from(read('evidence.json')), { allowSimulated: true, at })).platform).toBe('snp');
});
