import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { simulateNitro, simulateSnp, simulateTdx, toEnvelope } from '../../src/testing.ts';
import { toPem } from '../../src/util/pem.ts';
import { verify } from '../../src/verify/index.ts';
import { expectOnly, json } from '../support/evidence.js';

const [snp, tdx, nitro] = await Promise.all([simulateSnp(), simulateTdx(), simulateNitro()]);
const OPTIONS = {
  certs: [snp.leaf, snp.ask, snp.root, snp.crl],
  collateral: tdx.collateral.intel,
  allowSimulated: true,
};
const LIMIT = 4 * 2 ** 20;
const V2 = 'https://tinfoil.sh/predicate/sev-snp-guest/v2';

const SAVED = {
  'UTF-8': (text) => Buffer.from(text),
  'UTF-8 with a mark': (text) => Buffer.from(`\ufeff${text}\r\n`),
  'UTF-16LE with a mark': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16BE with a mark': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
};

describe.each([
  ['snp', snp, Buffer.from(snp.report())],
  ['tdx', tdx, Buffer.concat([tdx.quote(), Buffer.alloc(70)])],
  ['nitro', nitro, Buffer.from(nitro.document())],
])('%s evidence', (platform, simulator, raw) => {
  const envelope = toEnvelope(platform, simulator.evidence());
  const texts = [
    raw.toString('hex'),
    `0x${raw.toString('hex').toUpperCase()}`,
    raw.toString('hex').replace(/.{60}/g, '$&\r\n'),
    raw.toString('base64').replace(/.{76}/g, '$&\n'),
    raw.toString('base64url'),
    JSON.stringify(envelope, null, 2),
    JSON.stringify(platform === 'nitro' ? { evidence: envelope.evidence } : envelope.evidence),
  ];

  it.each(Object.entries(SAVED))('is recognised in every text form saved as %s', async (_, save) => {
    for (const bytes of [raw, ...texts.map(save)]) {
      expect(await verify(bytes, OPTIONS)).toMatchObject({
        platform,
        claims: { launch_digest: simulator.measurement },
      });
    }
  });
});

describe('inputs', () => {
  it("reads dstack's own reply, which has the quote in hex", async () => {
    const platform = tdx.with({ eventLog: 'dstack' });
    const reply = { quote: platform.quote().toString('hex'), event_log: platform.dstackLog };
    expect((await verify(json(reply), OPTIONS)).claims.platform_data.events).toHaveLength(2);
  });

  it('reads certificates and CRLs from one PEM file, however it was saved', async () => {
    const pem = `0 comment\n${[snp.leaf, snp.ask, snp.root].map((der) => toPem(der)).join('')}${toPem(snp.crl, 'X509 CRL')}`;
    for (const save of Object.values(SAVED)) {
      const certs = [save(pem.replaceAll('\n', '\r\n'))];
      expect((await verify(snp.report(), { certs, allowSimulated: true })).verified).toBe(true);
    }
  });

  it('is not affected by a change to the bytes while it runs', async () => {
    const report = snp.report();
    const verification = verify(report, OPTIONS);
    report.fill(0);
    expect((await verification).claims.launch_digest).toBe(snp.measurement);
  });

  it.each([
    ['nothing', '', 'malformed', /empty/],
    ['prose', 'not evidence!', 'malformed', /not an SNP report/],
    ['a short report', snp.report().subarray(0, 1000), 'malformed', /1184 bytes, found 1000/],
    ['a short quote', tdx.quote().subarray(0, 1000), 'malformed', /truncated/],
    [
      'a short certificate table',
      Buffer.concat([snp.report(), snp.table.subarray(0, 200)]),
      'malformed',
      /past its end/,
    ],
    ['short JSON', '{"evidence":[', 'malformed', /not valid JSON/],
    ['other JSON', '{"a":1}', 'malformed', /not an attestation document/],
    ['no evidence', '{"evidence":[],"data":{}}', 'malformed', /no evidence/],
    ['an unknown kind', '{"evidence":[{"kind":"constructor"}]}', 'unsupported', /constructor/],
    ['an unknown format', '{"format":"v3","body":""}', 'unsupported', /v3/],
    ['a false label', json(toEnvelope('az-snp', snp.evidence())), 'malformed', /says az-snp, but holds snp/],
    ['too many bytes', Buffer.alloc(LIMIT + 1), 'malformed', /limit/],
    [
      'a gzip bomb',
      json({ format: V2, body: gzipSync(Buffer.alloc(16 * LIMIT)).toString('base64') }),
      'malformed',
      /unzipped/,
    ],
    ['short gzip', json({ format: V2, body: gzipSync(snp.report()).toString('base64', 0, 99) }), 'malformed', /gzip/],
    ['deep JSON', `{"a":${'['.repeat(1e5)}${']'.repeat(1e5)}}`, 'malformed', /nested/],
    ['a long string of escapes', `{"a":"${'\\"'.repeat(2e6)}"}`, 'malformed', /not an attestation document/],
    ['deep CBOR', Buffer.alloc(30_000, 0x84), 'malformed', /CBOR/],
  ])('refuses %s', (_, input, code, message) => expectOnly(verify(Buffer.from(input), OPTIONS), [], code, message));
});
