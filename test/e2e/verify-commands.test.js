import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { simulateSnp, simulateTdx, startKds, startPcs } from '../../src/testing.ts';
import { scratch, teegate } from '../support/cli.js';
import { documentOf, entriesOf, json, sha } from '../support/evidence.js';

const [snp, other, tdx] = await Promise.all([simulateSnp(), simulateSnp(), simulateTdx()]);
const OFFLINE = ['--offline', '--allow-simulated'];

/** Runs commands in a new folder that holds these files. */
function inFolder(files = {}) {
  const cwd = scratch();
  for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), content);
  return { cwd, run: (args, input) => teegate(args, { cwd, input, env: { XDG_CACHE_HOME: join(cwd, 'cache') } }) };
}

async function serving(flag, starting) {
  const service = await starting;
  onTestFinished(() => service.close());
  return [flag, service.url];
}

describe('teegate verify', () => {
  it('says that the software is unchecked, and prints a flag that pins it', async () => {
    const { run } = inFolder();
    const open = await run(['verify', '-', ...OFFLINE], entriesOf(snp));
    expect(open).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/ok +report-signature.*Claims.*SIMULATED.*unchecked/s),
    });
    const flag = open.stdout.trim().split('\n').at(-1).trim().split(' ');
    expect((await run(['verify', '-', ...OFFLINE, ...flag], entriesOf(snp))).stdout).toMatch(/the one expected/);
  });

  it("shows a dependency's skipped checks in the tree", async () => {
    const data = { tls: { private: 'aa' } };
    const child = documentOf(tdx, { nonce: sha(512, JSON.stringify(data)).toString('hex'), tls: { client: 'aa' } });
    const input = json(documentOf(snp, data, { dependencies: [child] }));
    const { stdout } = await inFolder().run(['verify', '-', ...OFFLINE, '--skip', 'tcb'], input);
    expect(stdout).toContain(`└─ tdx  ${tdx.measurement}  SIMULATED  Skipped: tcb-status.`);
  });

  it('says that MRTD alone pins only the firmware', async () => {
    const { stdout } = await inFolder().run(
      ['verify', '-', ...OFFLINE, '--measurement', tdx.measurement],
      entriesOf(tdx),
    );
    expect(stdout).toMatch(/Firmware is pinned. The kernel and workload are not: add rt_mr1 and rt_mr2/);
  });

  it('rejects simulated evidence unless it is allowed', async () => {
    const { status, stdout } = await inFolder().run(['verify', '-', '--offline', '--json'], entriesOf(tdx));
    expect([status, JSON.parse(stdout)]).toMatchObject([
      1,
      { verified: false, simulated: true, error: { code: 'simulated' } },
    ]);
  });

  it('reads a policy as Windows saves it, with hex that looks like a number, and lists every violation', async () => {
    const policy = `measurements:\n  - ${'1'.repeat(96)}\nvalidation_rules:\n  host_data: ${'0'.repeat(64)}\n  policy: {smt_allowed: no}\n`;
    const { run } = inFolder({ 'policy.yaml': Buffer.from(`\ufeff${policy.replaceAll('\n', '\r\n')}`, 'utf16le') });
    const { status, stdout } = await run(['verify', '-', ...OFFLINE, '--policy', 'policy.yaml'], entriesOf(snp));
    expect(status).toBe(1);
    expect(stdout).toMatch(
      /ok +rule:host_data.*REJECTED \(policy-violation\)\n.*not one of those pinned; measurement is fed by .*\n.*smt_allowed must be false/s,
    );
  });

  it('keeps text from the evidence from driving the terminal', async () => {
    const input = json(documentOf(snp, { timestamp: '\u001b[2J\u009b\nVERIFIED\u202e' }));
    const { run } = inFolder();
    for (const args of [
      ['verify', '-', ...OFFLINE],
      ['inspect', '-'],
      ['inspect', '-', '--json'],
    ]) {
      const { stdout } = await run(args, input);
      expect(stdout).toContain('[2J');
      expect(stdout.replaceAll('\n', ' ')).not.toMatch(/[\p{Cc}\p{Cf}]/u);
    }
  });

  it('calls oversized evidence malformed', async () => {
    const { status, stdout } = await inFolder().run(['verify', '-', '--offline', '--json'], Buffer.alloc(5 * 2 ** 20));
    expect([status, JSON.parse(stdout).error.code]).toEqual([1, 'malformed']);
  });

  it.each([
    [['--at', '2026-02-30'], /--at: expected a time/],
    [['--measurement', ''], /--measurement: expected/],
    [['--report-data', 'xyz'], /--report-data: expected hex/],
    [['--skip', 'tbc'], /did you mean "tcb"/],
    [['--certs', 'text'], /text: expected a certificate or CRL/],
    [['--certs', 'absent'], /absent: no such file/],
    [['--collateral', 'text'], /text: .*not valid JSON/],
    [['--policy', 'text'], /text: policy: unknown key "platform"; did you mean "platforms"/],
    [['--policy', 'empty'], /empty: the policy is empty/],
    [['--policy', 'twice'], /twice: .*unique/],
  ])('exits 2 for %j', async (args, message) => {
    const { run } = inFolder({ text: 'platform: snp', empty: '# nothing\n', twice: 'max-age: 1\nmax-age: 2' });
    expect(await run(['verify', '-', ...OFFLINE, ...args], entriesOf(snp))).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(message),
    });
  });

  it('fetches what is missing, and is undecided when it cannot', async () => {
    const { run } = inFolder();
    const flags = ['--allow-simulated', ...(await serving('--kds-url', startKds([snp])))];
    expect((await run(['verify', '-', ...flags], snp.report())).status).toBe(0);
    expect(await run(['verify', '-', ...flags], other.report())).toMatchObject({
      status: 3,
      stdout: expect.stringMatching(/UNDECIDED.*404/s),
    });
  });
});

describe('teegate inspect', () => {
  it('prints the fields of evidence that would not verify', async () => {
    const { status, stdout } = await inFolder().run(['inspect', '-'], snp.report('', { policy: 0xb0000 }));
    expect(status).toBe(0);
    expect(stdout).toMatch(/^policy\.debug_allowed +true$.*^current_tcb\.microcode +88$/ms);
  });

  it('prints JSON, and looks up an OID', async () => {
    const { run } = inFolder({ quote: tdx.quote() });
    expect(JSON.parse((await run(['inspect', 'quote', '--json'])).stdout)).toMatchObject({
      platform: 'tdx',
      mr_td: tdx.measurement,
    });
    expect((await run(['inspect', 'quote', '--oid', '1.2.840.113741.1.13.1.4'])).stdout).toContain(
      tdx.fmspc.toLowerCase(),
    );
  });

  it('gives a coded error for anything else', async () => {
    const { status, stdout } = await inFolder().run(['inspect', '-', '--json'], 'not evidence!');
    expect([status, JSON.parse(stdout).error.code]).toEqual([1, 'malformed']);
  });
});

describe('teegate collateral', () => {
  it.each(['pem', 'der'])('fills a folder in %s that verifies a report offline', async (encoding) => {
    const { cwd, run } = inFolder({ report: snp.report() });
    await run(['collateral', 'report', '--encoding', encoding, ...(await serving('--kds-url', startKds([snp])))]);
    expect(readdirSync(join(cwd, 'certs'))).toEqual(['ark', 'ask', 'crl', 'vcek'].map((name) => `${name}.${encoding}`));
    expect((await run(['verify', 'report', '--certs', 'certs', ...OFFLINE])).status).toBe(0);
  });

  it('replaces only what it has fetched anew', async () => {
    const { cwd, run } = inFolder({ report: snp.report(), 'vcek.der': other.leaf, 'ark.der': 'notes' });
    const args = [
      'collateral',
      'fetch',
      'report',
      '--out',
      '.',
      '--encoding',
      'DER',
      '--json',
      ...(await serving('--kds-url', startKds([snp]))),
    ];
    for (const _ of [1, 2]) {
      expect(JSON.parse((await run(args)).stdout).files.sort()).toEqual([
        'ark-2.der',
        'ask.der',
        'crl.der',
        'vcek-2.der',
      ]);
    }
    expect(readFileSync(join(cwd, 'vcek.der')).equals(other.leaf)).toBe(true);
  });

  it("fetches a product's VLEK chain and CRL, and exits 3 when it cannot", async () => {
    const { run } = inFolder();
    const kds = await serving('--kds-url', startKds([snp.with({ signer: 'vlek' })]));
    const { stdout } = await run(['collateral', 'amd', '--product', 'genoa', '--endorser', 'vlek', ...kds]);
    expect(stdout).toBe('certs/asvk.pem\ncerts/ark.pem\ncerts/crl.pem\n');
    expect((await run(['collateral', 'amd', '--product', 'milan', ...kds])).status).toBe(3);
  });

  it.each([[['quote']], [['intel', '--fmspc', tdx.fmspc]]])("fetches Intel's collateral by %j", async (args) => {
    const { run } = inFolder({ quote: tdx.quote() });
    await run([
      'collateral',
      ...args,
      ...(await serving('--pcs-url', startPcs([tdx.collateral.intel], { pccs: true }))),
    ]);
    expect((await run(['verify', 'quote', '--collateral', 'certs/collateral.json', ...OFFLINE])).status).toBe(0);
  });
});
