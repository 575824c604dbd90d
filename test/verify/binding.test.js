import { X509Certificate } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { simulateSnp, simulateTdx } from '../../src/testing.ts';
import { verify } from '../../src/verify/index.ts';
import { documentOf, entriesOf, expectOnly, json, sha } from '../support/evidence.js';

const [snp, tdx] = await Promise.all([simulateSnp(), simulateTdx()]);
const [certificate, otherCertificate] = tdx.pckChain;
const spki = new X509Certificate(certificate).publicKey.export({ type: 'spki', format: 'der' });
const hex = (bytes) => sha(256, bytes).toString('hex');
const [nonce, exporter, hpke] = [Buffer.from('a nonce'), sha(256, 'exporter'), sha(256, 'hpke')];
const check = (input, options) =>
  verify(input instanceof Uint8Array ? input : json(input), { allowSimulated: true, ...options });
const mismatch = (verification, name) => expectOnly(verification, name, 'binding-mismatch');

/** RFC 9162 §2.1.1 and §2.1.3.1, as they are written there. */
function merkle(leaves, index) {
  if (leaves.length === 1) return { root: sha(256, Buffer.of(0), leaves[0]), path: [] };
  const split = 2 ** Math.ceil(Math.log2(leaves.length) - 1);
  const [left, right] = [merkle(leaves.slice(0, split), index), merkle(leaves.slice(split), index - split)];
  const path = index < split ? [...left.path, right.root] : [...right.path, left.root];
  return { root: sha(256, Buffer.of(1), left.root, right.root), path };
}

function batched(index, size, tail = exporter) {
  const leaves = Array.from({ length: size }, (_, at) => Buffer.of(1, at));
  const { root, path } = merkle(leaves.with(index, Buffer.concat([Buffer.of(nonce.length), nonce, tail])), index);
  const batch = { index, size, path: path.map((hash) => hash.toString('hex')) };
  return documentOf(tdx, { batch_root: root.toString('hex') }, { batch });
}

describe("a document's data", () => {
  const written = '{"10":1.0,"2":"a b \\" \\\\","é":"\\u00e9","empty":{}}';
  const text = (data) => {
    const [evidence, collateral] = [snp.evidence(sha(512, written)), snp.collateral].map((part) =>
      JSON.stringify(part),
    );
    return `{"evidence":${evidence},"collateral":${collateral},"data":${data}}`;
  };

  it('is hashed as written, less whitespace between tokens', async () => {
    const spaced = written.replace(/([{,])"/g, '$1\r\n\t "').replaceAll('":', '" : ');
    for (const encoding of ['utf8', 'utf16le']) {
      expect((await check(Buffer.from(`\ufeff${text(spaced)}`, encoding))).data).toEqual(JSON.parse(written));
    }
  });

  it('is refused once it is re-serialised or changed', async () => {
    await mismatch(check(Buffer.from(text(JSON.stringify(JSON.parse(written))))), 'document-data');
    await mismatch(check(Buffer.from(text(written.replace('a b', 'ab')))), 'document-data');
  });

  it.each([`${written},"data":{}`, `{},"d\\u0061ta":${written}`, '{"a":{"b":1,"b":2}}'])(
    'refuses duplicate keys in %s',
    (data) => expectOnly(check(Buffer.from(text(data))), [], 'malformed', /twice/),
  );

  it("never trusts an entry's own data", async () => {
    const document = documentOf(snp, { hpke_key: hpke.toString('hex') });
    document.evidence[0].data = { measurement: '00' };
    expect(await check(document)).toMatchObject({
      claims: { launch_digest: snp.measurement },
      hpke_key: hpke.toString('hex'),
    });
  });
});

describe('the channel of a document', () => {
  const tls = { public: hex(certificate), spki: hex(spki), client: hex(otherCertificate) };

  it('proves each part', async () => {
    const channel = { certificate, nonce, clientCertificate: otherCertificate };
    const { checks } = await check(documentOf(snp, { tls, nonce: nonce.toString('hex') }), { channel });
    expect(checks.map(({ name }) => name)).toEqual(
      expect.arrayContaining(['tls-certificate', 'nonce', 'client-certificate']),
    );
    expect(
      (await check(documentOf(snp, { tls: { private: tls.public } }), { channel: { certificate } })).verified,
    ).toBe(true);
  });

  it.each([
    ['another certificate', { tls }, { certificate: otherCertificate }, 'tls-certificate'],
    ['another key', { tls: { ...tls, spki: hex('other') } }, { certificate }, 'tls-certificate'],
    ['no certificate', {}, { certificate }, 'tls-certificate'],
    ['another client', { tls }, { clientCertificate: certificate }, 'client-certificate'],
    ['no nonce', { tls }, { nonce }, 'nonce'],
    ['another nonce', { nonce: '00' }, { nonce }, 'nonce'],
    ['data.nonce in place of the exporter', { nonce: nonce.toString('hex') }, { nonce, exporter }, 'nonce'],
    ['an exporter without a nonce', { tls }, { exporter }, 'nonce'],
  ])('refuses %s', (_, data, channel, name) => mismatch(check(documentOf(snp, data), { channel }), name));

  it('refuses an empty certificate, as a resumed session shows', () =>
    mismatch(check(documentOf(snp, { tls }), { channel: { certificate: null } }), []));

  it('accepts every place in batches of up to nine', async () => {
    for (let size = 1; size <= 9; size++) {
      for (let index = 0; index < size; index++) {
        expect((await check(batched(index, size), { channel: { nonce, exporter } })).verified).toBe(true);
      }
    }
    expect((await check(batched(1, 2, Buffer.of()), { channel: { nonce } })).verified).toBe(true);
  });

  it('refuses a proof for another leaf or place', async () => {
    const document = batched(2, 5);
    const { batch } = document;
    await mismatch(check(document, { channel: { nonce, exporter: hpke } }), 'nonce');
    await mismatch(check(document, { channel: { nonce: Buffer.concat([nonce, exporter]) } }), 'nonce');
    for (const changes of [
      { index: 3 },
      { index: 5 },
      { size: 4 },
      { path: batch.path.slice(1) },
      { path: [...batch.path, hex('')] },
    ]) {
      await mismatch(
        check({ ...document, batch: { ...batch, ...changes } }, { channel: { nonce, exporter } }),
        'nonce',
      );
    }
  });

  it('can never be proven by entries without data', () =>
    mismatch(check(entriesOf(snp, Buffer.from(hex(certificate))), { channel: { certificate } }), 'tls-certificate'));
});

describe.each([
  ['sev-snp', snp.report],
  ['tdx', tdx.quote],
])('tinfoil documents from %s', (tee, make) => {
  const options = { certs: [snp.leaf, snp.ask, snp.root, snp.crl], collateral: tdx.collateral.intel };
  const over = (input, channel = { certificate }) => check(input, { ...options, channel });
  const tinfoil = (version, reportData) => ({
    format: `https://tinfoil.sh/predicate/${tee}-guest/${version}`,
    body: Buffer.from(version === 'v2' ? gzipSync(make(reportData)) : make(reportData)).toString('base64'),
  });
  const [v1, v2] = [Buffer.from(hex(certificate)), Buffer.concat([sha(256, spki), hpke])];

  it('binds the certificate or its key in v1, and bare', async () => {
    for (const input of [tinfoil('v1', v1), tinfoil('v1', Buffer.from(hex(spki))), make(v1), make(v2)]) {
      expect((await over(input)).hpke_key).toBeUndefined();
      await mismatch(over(input, { certificate: otherCertificate }), 'tls-certificate');
    }
  });

  it('binds the key and yields the HPKE key in v2', async () => {
    expect((await over(tinfoil('v2', v2))).hpke_key).toBe(hpke.toString('hex'));
    await mismatch(over(tinfoil('v2', v2), { certificate: otherCertificate }), 'tls-certificate');
  });

  it('reads no key out of a v1 report that is labelled v2', async () => {
    expect((await over(tinfoil('v2', v1), {})).hpke_key).toBeUndefined();
    await mismatch(over(tinfoil('v2', v1)), 'tls-certificate');
  });

  it('cannot prove a nonce', () => mismatch(over(tinfoil('v1', v1), { nonce }), 'nonce'));
});

describe('dependencies', () => {
  const data = { tls: { private: 'aa' } };
  const linked = (parent) => ({
    nonce: sha(512, JSON.stringify(parent)).toString('hex'),
    tls: { client: 'aa', private: 'aa' },
  });
  const tree = (platform, childData = linked(data)) =>
    documentOf(snp, data, { dependencies: [documentOf(platform, childData)] });
  const chain = (parent, depth) =>
    documentOf(tdx, parent, { dependencies: depth > 0 ? [chain(linked(parent), depth - 1)] : [] });

  it("verifies them without the top document's measurements and rules", async () => {
    const policy = { measurements: [snp.measurement], platforms: ['snp'], validation_rules: { vmpl: 0 } };
    const { dependencies } = await check(tree(tdx), { policy });
    expect(dependencies).toMatchObject([{ verified: true, platform: 'tdx', data: linked(data) }]);
  });

  it.each([
    ['another nonce', tdx, { ...linked(data), nonce: '00' }, 'binding-mismatch'],
    ['another client', tdx, { ...linked(data), tls: { client: 'bb' } }, 'binding-mismatch'],
    ['no client', tdx, { ...linked(data), tls: {} }, 'binding-mismatch'],
    ['debugging', snp.with({ report: { policy: 0xb0000 } }), linked(data), 'debug-enabled'],
    ['an old TCB', tdx.with({ status: { qe: 'OutOfDate' } }), linked(data), 'tcb-rejected'],
  ])('refuses one with %s', (_, platform, childData, code) =>
    expectOnly(check(tree(platform, childData)), 'dependency:1', code, /^dependency 1: /),
  );

  it('refuses one when neither side names a certificate', () => {
    const dependencies = [documentOf(tdx, { nonce: linked({}).nonce })];
    return mismatch(check(documentOf(snp, {}, { dependencies })), 'dependency:1');
  });

  it('refuses a simulated one under a parent that is not', () => {
    const parent = snp.with({ marked: false });
    const document = documentOf(parent, data, { dependencies: [documentOf(tdx, linked(data))] });
    return expectOnly(verify(json(document), { trustRoots: [parent.root] }), 'dependency:1', 'simulated');
  });

  it('goes sixteen deep and no further', async () => {
    expect((await check(chain(data, 16))).verified).toBe(true);
    await expectOnly(check(chain(data, 17)), [], 'malformed', /deeper than 16/);
  });

  it('limits their number', () => {
    const dependencies = Array(256).fill({ evidence: snp.with({ table: [] }).evidence(), data });
    return expectOnly(check(documentOf(snp, data, { dependencies })), [], 'malformed', /256 documents/);
  });
});
