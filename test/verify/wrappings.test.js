/** Each form of evidence gives the same result however it was saved. */
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { simulateGpus, simulateNitro, simulateSnp, simulateTdx } from '../../src/testing.ts';
import { toPem } from '../../src/util/pem.ts';
import { inspect, verify } from '../../src/verify/index.ts';
import { documentOf, fixture, json } from '../support/evidence.js';
import { describeWith, FIXTURES } from '../support/needs.js';

const [snp, tdx, nitro, gpus] = await Promise.all([simulateSnp(), simulateTdx(), simulateNitro(), simulateGpus()]);
const OPTIONS = {
  certs: [snp.leaf, snp.ask, snp.root, snp.crl],
  collateral: tdx.collateral.intel,
  allowSimulated: true,
};
const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));

const ENCODINGS = {
  hex: (bytes) => bytes.toString('hex'),
  '0x and upper case': (bytes) => `0x${bytes.toString('hex').toUpperCase()}`,
  'base64 in lines': (bytes) => bytes.toString('base64').replace(/.{76}/g, '$&\n'),
  base64url: (bytes) => bytes.toString('base64url'),
};
const WRAPPINGS = [
  ...Object.values(ENCODINGS).flatMap((encode) => [encode, (bytes) => JSON.stringify(encode(bytes))]),
  (bytes) => JSON.stringify([...bytes]),
  gzipSync,
  (bytes) => JSON.stringify(gzipSync(bytes).toString('base64')),
];

async function expectSameInEveryWrapping(bytes, read) {
  const expected = await read(bytes);
  for (const wrap of WRAPPINGS) expect(await read(Buffer.from(wrap(bytes)))).toEqual(expected);
}

/** SCALE: a version, SNP, the report with its length, three empty parts, the report data and an empty config. */
const dstack = join([0, 3, 0x81, 0x12], snp.report(), [0, 0, 0], Buffer.alloc(64), [0]);
const BINARIES = {
  'an SNP report': join(snp.report()),
  'an SNP report and its table': join(snp.report(), snp.table),
  'a TDX quote': join(tdx.quote()),
  'a Nitro document': join(nitro.document()),
  "dstack's attestation": dstack,
};
const check = (bytes) => verify(bytes, OPTIONS);

it.each(Object.entries({ ...BINARIES, 'a document': json(documentOf(snp, {})) }))(
  'verifies %s in every wrapping',
  (_, bytes) => expectSameInEveryWrapping(bytes, check),
);

it.each([
  ['an SNP report', (blob) => ({ attestation_report: blob })],
  ['an SNP report', (blob) => ({ evidence: blob, endorsements: '' })],
  ['an SNP report and its table', (blob) => ({ provider: 'sev_guest', outblob: blob })],
  ['a TDX quote', (blob) => ({ platform: 'tdx', evidence: { quote: blob } })],
  ['a Nitro document', (blob) => ({ attestation_document: blob })],
  ["dstack's attestation", (blob) => ({ attestation: blob })],
])('verifies %s in JSON, in every encoding (%#)', async (name, place) => {
  const { claims, unverified } = await check(BINARIES[name]);
  for (const encode of Object.values(ENCODINGS))
    expect(await check(json(place(encode(BINARIES[name]))))).toMatchObject({ claims, unverified });
});

it('unwraps only so far', async () => {
  const nested = [1, 2, 3, 4].reduce((bytes) => gzipSync(bytes), snp.report());
  await expect(check(nested)).rejects.toThrow('not an SNP report');
  await expect(check(gzipSync(Buffer.alloc(2 ** 26)))).rejects.toThrow('once unzipped');
});

describe('bytes after evidence', () => {
  const namesTrailing = ({ unverified }) => unverified.some((name) => name.endsWith('trailing_bytes'));

  it.each(Object.entries(BINARIES))('do not refuse %s, and are named unless they are padding', async (_, bytes) => {
    const { claims } = await check(bytes);
    for (const [tail, named] of [
      ['', false],
      ['\r\n', false],
      [Buffer.alloc(4096), false],
      ['x', true],
      ['saved on Monday\n', true],
      [join(Buffer.alloc(40), 'hidden'), true],
      [join('hidden', Buffer.alloc(100)), true],
      [Buffer.alloc(40_000, 0xff), true],
      ['-----BEGIN CERTIFICATE-----\nAAAA', true],
    ]) {
      const result = await check(join(bytes, tail));
      expect([result.claims, namesTrailing(result)]).toEqual([claims, named]);
    }
  });

  it('do not keep the certificates in PEM from being used', async () => {
    const pem = [snp.leaf, snp.ask, snp.root].map((der) => toPem(der)).join('') + toPem(snp.crl, 'X509 CRL');
    const unverifiedAfter = async (text) =>
      (await verify(join(snp.report(), text), { allowSimulated: true })).unverified;
    expect(await unverifiedAfter(pem)).toEqual([]);
    expect(await unverifiedAfter(`subject=CN = SEV-VCEK\n${pem}`)).toEqual(['trailing_bytes']);
  });

  it('are named if they lie between the entries of a certificate table', async () => {
    const index = Buffer.alloc(48);
    index.write('63da758de6644564adc5f4b93be8accd', 'hex');
    index.writeUInt32LE(index.length + 6, 16);
    index.writeUInt32LE(snp.leaf.length, 20);
    const isNamed = async (gap) => namesTrailing(await check(join(snp.report(), index, gap, snp.leaf)));
    expect([await isNamed(Buffer.alloc(6)), await isNamed('hidden')]).toEqual([false, true]);
  });

  it("do not refuse a GPU's report", async () => {
    const report = join(gpus.devices[0].report());
    await expectSameInEveryWrapping(report, inspect);
    expect(await inspect(join(report, 'saved on Monday'))).toEqual(await inspect(report));
  });
});

describeWith([FIXTURES], 'evidence from real hardware', () => {
  const casesIn = (path) => JSON.parse(fixture(path)).filter(({ exit }) => exit === 0);
  const files = new Set([...casesIn('cases.json'), ...casesIn('field/cases.json')].map(({ args }) => args[0]));

  it.each([...files])('%s reads the same as hex, base64 and gzip', async (path) => {
    const bytes = fixture(path);
    const expected = await inspect(bytes);
    for (const wrap of [ENCODINGS.hex, ENCODINGS['base64 in lines'], gzipSync])
      expect(await inspect(Buffer.from(wrap(bytes)))).toEqual(expected);
  });

  it.each(['tdx', 'snp'])("verifies dstack's attestation.bin from %s as it does the JSON", async (platform) => {
    const path = `field/dstack/${platform}-attestation.json`;
    const { args } = casesIn('field/cases.json').find((one) => one.args[0] === path);
    const options = { at: new Date(args[args.indexOf('--at') + 1]), skip: ['revocation', 'tcb'] };
    const raw = Buffer.from(JSON.parse(fixture(path)).attestation, 'hex');
    expect(await verify(raw, options)).toEqual(await verify(fixture(path), options));
    await expectSameInEveryWrapping(raw, (bytes) => verify(bytes, options));
  });
});
