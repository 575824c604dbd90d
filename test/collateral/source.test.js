import { createHash } from 'node:crypto';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCollateralSource, verifyOnline } from '../../src/collateral/index.ts';
import { simulateSgx, simulateSnp, simulateTdx, startKds, startPcs } from '../../src/testing.ts';
import { toPem } from '../../src/util/pem.ts';
import { verify } from '../../src/verify/index.ts';
import { scratch } from '../support/cli.js';
import {
  documentOf,
  entriesOf,
  expectOnly,
  fixture,
  json,
  PAST,
  refusal,
  sha,
  strangerRsaKey,
} from '../support/evidence.js';
import { describeWith, FIXTURES } from '../support/needs.js';
import { relay } from '../support/services.js';

// Whatever the code under test does, no request leaves this machine; each one that tries is noted.
const outside = vi.hoisted(() => []);
vi.mock('../../src/net/http.ts', async (original) => {
  const real = await original();
  async function fetchBytes(url, options) {
    if (new URL(url).hostname === '127.0.0.1') return real.fetchBytes(url, options);
    outside.push(url);
    throw new Error('not on loopback');
  }
  return { ...real, fetchBytes };
});

const [snp, other, tdx, sgx] = await Promise.all([simulateSnp(), simulateSnp(), simulateTdx(), simulateSgx()]);
const HOUR = 3_600_000;

async function started(starting) {
  const service = await starting;
  onTestFinished(() => service.close());
  return service;
}

const paths = ({ requests }) =>
  requests.map((path) =>
    path
      .replace(/[0-9a-f]{16,}\?.*/, 'CHIP')
      .split('/')
      .at(-1),
  );
const online = (bytes, source, options) => verifyOnline(bytes, { source, allowSimulated: true, ...options });
const later = (ms) => vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + ms });

async function amd(chips = [snp], options = {}) {
  const kds = await started(startKds(chips));
  return { kds, source: createCollateralSource({ kdsUrl: kds.url, ...options }) };
}

afterEach(() => {
  vi.useRealTimers();
  expect(outside.splice(0)).toEqual([]);
});

describe("AMD's service", () => {
  it.each([
    ['Milan', 2],
    ['Genoa', 2],
    ['Genoa', 5],
    ['Turin', 2],
    ['Turin', 3],
  ])('supplies all that a bare %s report of version %i needs', async (product, version) => {
    const chip = snp.with({ product, report: { version } });
    const { source } = await amd([chip]);
    expect((await online(chip.report(), source)).claims.platform_data.product).toBe(product);
  });

  it("supplies a VLEK's chain and CRL, but cannot supply the VLEK", async () => {
    const chip = snp.with({ signer: 'vlek' });
    const { kds, source } = await amd([chip]);
    await expectOnly(online(chip.report(), source), 'report-signature', 'collateral-unavailable', /only from the host/);
    await online(chip.report(), source, { certs: [chip.leaf] });
    expect(kds.requests).toEqual(['/vlek/v1/Genoa/cert_chain', '/vlek/v1/Genoa/crl']);
  });

  it('is asked only for what is missing', async () => {
    const { kds, source } = await amd();
    const unstapled = json({ evidence: snp.evidence() });
    await online(entriesOf(snp), source);
    await online(unstapled, source, { skip: ['revocation'] });
    await refusal(online(unstapled, source, { offline: true }));
    expect(kds.requests).toEqual([]);
    await online(entriesOf(snp.with({ crl: { nextUpdate: PAST } })), source);
    expect(paths(kds)).toEqual(['crl']);
  });

  it('is asked once by callers at the same time, and again for the CRL after an hour', async () => {
    const { kds, source } = await amd();
    await Promise.all(Array.from({ length: 8 }, () => online(snp.report(), source)));
    await online(snp.report(), source);
    expect(paths(kds)).toEqual(['CHIP', 'cert_chain', 'crl']);
    later(2 * HOUR);
    await online(snp.report(), source);
    expect(paths(kds).slice(3)).toEqual(['crl']);
  });

  it('is retried after its Retry-After', async () => {
    const { kds, source } = await amd();
    const times = [];
    kds.intercept = () =>
      times.push(performance.now()) === 1 ? { status: 429, headers: { 'retry-after': '1' } } : undefined;
    await online(snp.report(), source);
    expect(times[1] - times[0]).toBeGreaterThan(900);
  });

  it('is left alone for a long Retry-After', async () => {
    const { kds, source } = await amd();
    kds.intercept = () => ({ status: 429, headers: { 'retry-after': '600' } });
    for (const _ of [1, 2]) expect((await refusal(online(snp.report(), source))).message).toMatch(/answered 429/);
    expect(kds.requests).toHaveLength(1);
    kds.intercept = undefined;
    later(601_000);
    expect((await online(snp.report(), source)).verified).toBe(true);
  });

  it('has its throttle waited out when it sends no Retry-After, by early and late callers alike', async () => {
    const updated = snp.with({ tcb: { ...snp.tcb, microcode: snp.tcb.microcode + 1 } });
    const { kds, source } = await amd([snp, updated]);
    const statuses = [];
    let until;
    kds.intercept = () => {
      until ??= performance.now() + 10_000;
      statuses.push(performance.now() < until ? 429 : 200);
      return statuses.at(-1) === 429 ? { status: 429 } : undefined;
    };
    const crowd = (chip) => Array.from({ length: 10 }, () => online(chip.report(), source));
    const early = crowd(snp);
    await expect.poll(() => statuses, { timeout: 30_000 }).toEqual([429]);
    await sleep(2000);
    expect((await Promise.all([...early, ...crowd(updated)])).every(({ verified }) => verified)).toBe(true);
    expect(statuses).toEqual([429, 200, 200, 200, 200]);
  });

  it('is left alone when its throttle outlasts the deadline', async () => {
    const { kds, source } = await amd();
    kds.intercept = () => {
      later(25_000);
      return { status: 429 };
    };
    for (const _ of [1, 2]) expect((await refusal(online(snp.report(), source))).message).toMatch(/answered 429/);
    expect(kds.requests).toHaveLength(1);
  });

  it.each([{ status: 404 }, { status: 500 }, { body: '<html>Maintenance</html>' }, { body: other.leaf }])(
    'leaves evidence undecided when it fails (%#), and that is not cached',
    async (answer) => {
      const { kds, source } = await amd();
      kds.intercept = () => answer;
      const verification = online(snp.report(), source, { certs: [other.leaf] });
      await expectOnly(verification, 'report-signature', 'collateral-unavailable', /cannot fetch/);
      kds.intercept = undefined;
      expect((await online(snp.report(), source)).verified).toBe(true);
    },
  );

  it('is done without in an outage for as long as the copy is valid', async () => {
    const warn = vi.fn();
    const chip = snp.with({ crl: { nextUpdate: new Date(Date.now() + 5 * HOUR) } });
    const { kds, source } = await amd([chip], { log: { warn } });
    await online(chip.report(), source);
    kds.intercept = () => ({ status: 404 });
    later(2 * HOUR);
    for (const _ of [1, 2]) expect((await online(chip.report(), source)).verified).toBe(true);
    expect(warn).toHaveBeenCalledOnce();
    later(4 * HOUR);
    await expectOnly(online(entriesOf(chip), source), 'revocation', 'collateral-unavailable');
  });

  it('staples what the host left out, and sees a revocation on refresh', async () => {
    const chips = [snp];
    const { source } = await amd(chips);
    const evidence = snp.with({ table: [] }).evidence();
    const offline = async (options) =>
      verify(json({ evidence, collateral: await source.staple(evidence, options) }), { allowSimulated: true });
    expect((await offline()).verified).toBe(true);
    chips[0] = snp.with({ certificates: { ask: { revoked: true } } });
    expect((await offline()).verified).toBe(true);
    await expectOnly(offline({ refresh: true }), 'revocation', 'revoked');
    await expect(
      source.staple(other.evidence().map((entry) => ({ ...entry, blob: other.report().toString('base64') }))),
    ).rejects.toMatchObject({ code: 'collateral-unavailable' });
  });
});

it('shows only its public methods, and is the only kind of source accepted', async () => {
  const { source } = await amd();
  expect(Object.keys(source).sort()).toEqual(['intel', 'staple']);
  await expect(online(snp.report(), { ...source })).rejects.toMatchObject({ code: 'usage' });
});

describe('the disk cache', () => {
  async function filled() {
    const cacheDir = join(scratch(), 'new');
    const { kds, source } = await amd([snp], { cacheDir });
    await online(snp.report(), source);
    kds.requests.length = 0;
    const files = readdirSync(cacheDir).map((name) => join(cacheDir, name));
    return { kds, files, again: () => online(snp.report(), createCollateralSource({ kdsUrl: kds.url, cacheDir })) };
  }

  it('serves another process', async () => {
    const { kds, again } = await filled();
    expect((await again()).verified).toBe(true);
    expect(kds.requests).toEqual([]);
  });

  it.each([
    [1, []],
    [2, ['crl']],
  ])('given a stored entry of version %i, asks for %j', async (version, asked) => {
    const cacheDir = scratch();
    const { kds, source } = await amd([snp], { cacheDir });
    const key = `${kds.url}/vcek/v1/Genoa/crl`;
    const text = Buffer.from(snp.crl).toString('base64');
    const name = `${createHash('sha256').update(key).digest('hex')}.json`;
    writeFileSync(
      join(cacheDir, name),
      `{"version":${version},"key":"${key}","text":"${text}","fetchedAt":${Date.now()}}`,
    );
    expect((await online(json({ evidence: snp.evidence() }), source)).verified).toBe(true);
    expect(paths(kds)).toEqual(asked);
  });

  it('is refilled when its files are damaged', async () => {
    const { kds, files, again } = await filled();
    for (const [index, file] of files.entries())
      writeFileSync(file, ['', 'null', '{"version":1,"text":"AA","fetchedAt":0}'][index]);
    expect((await again()).verified).toBe(true);
    expect(kds.requests).toHaveLength(3);
  });

  it('is verified like anything else', async () => {
    const { files, again } = await filled();
    const text = Buffer.from(snp.with({ crl: { signedBy: strangerRsaKey() } }).crl).toString('base64');
    for (const file of files) writeFileSync(file, JSON.stringify({ version: 1, text, fetchedAt: Date.now() }));
    await expectOnly(again(), 'revocation', 'bad-signature');
  });

  it('is done without when it cannot be written', async () => {
    const [cacheDir, warn] = [join(scratch(), 'file'), vi.fn()];
    writeFileSync(cacheDir, '');
    const { source } = await amd([snp], { cacheDir, log: { warn } });
    expect((await online(snp.report(), source)).verified).toBe(true);
    expect(warn).toHaveBeenCalled();
  });
});

describe("Intel's service", () => {
  async function intel(platform, options, suffix = '') {
    const pcs = await started(startPcs([platform.collateral.intel], options));
    return { pcs, source: createCollateralSource({ pcsUrl: pcs.url + suffix }) };
  }

  it.each([
    ['TDX from a PCS', tdx, {}, ''],
    ['TDX from a PCCS', tdx, { pccs: true }, '/sgx/certification/v4/'],
    ['SGX from a PCCS', sgx.with({ pck: { ca: 'processor' } }), { pccs: true }, '/'],
  ])('supplies %s', async (_, platform, options, suffix) => {
    const { source } = await intel(platform, options, suffix);
    expect((await online(platform.quote(), source)).tcb_status).toBe('UpToDate');
    const ca = platform === tdx ? 'platform' : 'processor';
    expect(await source.intel({ tee: platform.tee, fmspc: platform.fmspc, ca })).toEqual(platform.collateral.intel);
  });

  it('supplies the PCK chain for a quote that has only a PPID', async () => {
    const platform = sgx.with({ certification: { type: 3, data: Buffer.alloc(404, 7) } });
    const { pcs, source } = await intel(platform, { pccs: true });
    const [leaf, ...issuers] = platform.pckChain.map((der) => toPem(der));
    const headers = { 'SGX-PCK-Certificate-Issuer-Chain': encodeURIComponent(issuers.join('')) };
    pcs.intercept = ({ searchParams }) =>
      searchParams.get('encrypted_ppid') === '07'.repeat(384) ? { headers, body: leaf } : undefined;
    expect((await online(platform.quote(), source)).verified).toBe(true);
  });

  it('is not trusted without an issuer chain', async () => {
    const { pcs, source } = await intel(tdx);
    pcs.intercept = ({ pathname }) =>
      pathname.endsWith('/tcb') ? { body: `{"tcbInfo":${tdx.collateral.intel.tcb_info},"signature":""}` } : undefined;
    await expectOnly(
      online(tdx.quote(), source),
      ['revocation', 'tcb-status'],
      'collateral-unavailable',
      /issuer-chain/,
    );
  });

  it('replaces stale stapled collateral, and an outage then leaves evidence undecided', async () => {
    const stale = entriesOf(tdx.with({ tcbInfo: { nextUpdate: PAST } }));
    const { pcs, source } = await intel(tdx);
    pcs.intercept = () => ({ status: 404 });
    await expectOnly(online(stale, source), 'tcb-status', 'collateral-unavailable');
    pcs.intercept = undefined;
    expect((await online(stale, source)).verified).toBe(true);
  });

  describe('with an early evaluation that finds the host out of date', () => {
    async function both() {
      const early = await started(startPcs([tdx.with({ status: { platform: 'OutOfDate' } }).collateral.intel]));
      const pcs = await started(startPcs([tdx.collateral.intel]));
      pcs.intercept = ({ pathname, search }) =>
        search.endsWith('update=early') ? relay(early.url + pathname + search) : undefined;
      const cacheDir = scratch();
      return {
        pcs,
        early,
        cacheDir,
        open: (tcbUpdate) => createCollateralSource({ pcsUrl: pcs.url, cacheDir, tcbUpdate }),
      };
    }

    it('gives it for both statements when asked, and keeps the two apart in the cache', async () => {
      const { pcs, early, open } = await both();
      for (const _ of [1, 2]) {
        expect((await online(tdx.quote(), open())).tcb_status).toBe('UpToDate');
        await expectOnly(online(tdx.quote(), open('early')), 'tcb-status', 'tcb-rejected');
      }
      expect(paths(early).sort()).toEqual([
        'identity?update=early',
        `tcb?fmspc=${tdx.fmspc.toUpperCase()}&update=early`,
      ]);
      expect(pcs.requests.filter((path) => path.includes('/tcb?'))).toHaveLength(2);
    });

    it('sets a stapled evaluation aside, even in an outage', async () => {
      const { early, open } = await both();
      early.intercept = () => ({ status: 404 });
      expect((await refusal(online(entriesOf(tdx), open('early')))).code).toBe('collateral-unavailable');
      early.intercept = undefined;
      await expectOnly(online(entriesOf(tdx), open('early')), 'tcb-status', 'tcb-rejected');
    });

    it('reads an entry stored under the key of version 1 as the standard one', async () => {
      const { pcs, cacheDir, open } = await both();
      const key = `${pcs.url}/tdx/certification/v4/tcb?fmspc=${tdx.fmspc.toLowerCase()}#platform`;
      const entry = { version: 1, key, text: JSON.stringify(tdx.collateral.intel), fetchedAt: Date.now() };
      writeFileSync(join(cacheDir, `${sha(256, key).toString('hex')}.json`), JSON.stringify(entry));
      for (const update of [undefined, 'standard'])
        expect((await online(tdx.quote(), open(update))).verified).toBe(true);
      expect(pcs.requests).toEqual([]);
      expect(() => open('erly')).toThrow(/tcbUpdate.*early/);
    });
  });

  it('is asked for a nested dependency too', async () => {
    const { source } = await intel(tdx);
    const data = { tls: { private: 'aa' } };
    const child = { nonce: sha(512, JSON.stringify(data)).toString('hex'), tls: { client: 'aa' } };
    const document = documentOf(snp, data, { dependencies: [documentOf(tdx, child, { collateral: undefined })] });
    expect((await online(json(document), source)).dependencies[0].tcb_status).toBe('UpToDate');
  });
});

describe("the vendors' own services", () => {
  it('are never asked about simulated evidence', async () => {
    const source = createCollateralSource();
    const vlek = snp.with({ signer: 'vlek' });
    for (const platform of [snp, snp.with({ product: 'Turin', table: [] }), vlek, snp.with({ marked: false }), tdx]) {
      await refusal(online(json({ evidence: platform.evidence() }), source));
      expect(await source.staple(platform.evidence())).toEqual({});
    }
  });

  it('cannot be replaced by something that is not an HTTP URL', () => {
    expect(() => createCollateralSource({ kdsUrl: 'kds.example' })).toThrow(/not an HTTP or HTTPS URL/);
  });
});

describeWith([FIXTURES], 'services that serve real material', () => {
  it("asks for a real report's VCEK by its chip id and reported TCB", async () => {
    const { kds, source } = await amd([]);
    const report = fixture('snp/milan-v2/report.bin');
    kds.intercept = () => ({ body: fixture('snp/milan-v2/vcek.der') });
    await verifyOnline(report, { source, skip: ['revocation', 'tcb'], at: new Date('2026-04-01') });
    expect(kds.requests).toEqual([
      `/vcek/v1/Milan/${report.toString('hex', 0x1a0, 0x1e0)}?blSPL=3&teeSPL=0&snpSPL=8&ucodeSPL=115`,
    ]);
  });

  it('verifies Azure TDX with the response bodies that Intel served', async () => {
    const pcs = await started(startPcs([JSON.parse(fixture('dcap/fmspc-90c06f.collateral.json'))]));
    const chain = encodeURIComponent(fixture('intel-pcs/tcb_signing_chain.pem'));
    const headers = { 'TCB-Info-Issuer-Chain': chain, 'SGX-Enclave-Identity-Issuer-Chain': chain };
    const files = { tcb: 'tcb_info_90c06f000000.json', identity: 'td_qe_identity.json' };
    pcs.intercept = ({ pathname }) => {
      const file = files[pathname.split('/').at(-1)];
      return file && { headers, body: fixture(`intel-pcs/${file}`) };
    };
    const options = { source: createCollateralSource({ pcsUrl: pcs.url }), at: new Date('2026-03-20') };
    expect((await verifyOnline(fixture('azure/tdx-bare.json'), options)).tcb_status).toBe('UpToDate');
  });
});
