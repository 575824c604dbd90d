import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { scratch, teegate } from '../support/cli.js';
import { FUSE, standInMachine } from '../support/machine.js';
import { describeWith } from '../support/needs.js';
import { startSite } from '../support/witness.js';

const VERIFY = ['--offline', '--allow-simulated'];

function on({ options: { root, metadataUrl, collateral } }, command, ...args) {
  const services = ['--metadata-url', metadataUrl, '--kds-url', collateral.kdsUrl, '--pcs-url', collateral.pcsUrl];
  return teegate([
    command,
    '--root',
    root,
    ...(command === 'detect' ? [] : [...services, '--cache-dir', scratch()]),
    ...args,
  ]);
}

describe('teegate detect', () => {
  it('names the platform', async () => {
    const machine = await standInMachine('dstack');
    expect(await on(machine, 'detect')).toMatchObject({ status: 0, stdout: 'dstack\n' });
    expect(JSON.parse((await on(machine, 'detect', '--json')).stdout)).toEqual({
      platform: 'dstack',
      available: ['dstack'],
    });
  });

  it('exits 1 without a TEE', async () => {
    const { status, stdout, stderr } = await on(await standInMachine('none'), 'detect');
    expect([status, stdout]).toEqual([1, '']);
    expect(stderr).toContain('no TEE found');
  });
});

describe('teegate attest', () => {
  it.each([[[]], [['tdx']]])('--simulate %s verifies offline, for its own report data only', async (platform) => {
    const { stdout: input } = await teegate(['attest', '--report-data', '0xC0FFEE', '--simulate', ...platform]);
    const check = (data) => teegate(['verify', '-', ...VERIFY, '--report-data', data], { input });
    expect([(await check('c0ffee')).status, (await check('c0ffef')).status]).toEqual([0, 1]);
  });

  it('binds text and files, and staples collateral', async () => {
    const machine = await standInMachine('dstack');
    const out = join(scratch(), 'evidence.json');
    machine.put('nonce', 'my-nonce');
    const file = join(machine.options.root, 'nonce');
    for (const flags of [
      ['--report-data', 'my-nonce'],
      ['--report-data-text', 'my-nonce'],
      ['--report-data-file', file],
    ]) {
      expect((await on(machine, 'attest', ...flags, '--staple', '--out', out)).status).toBe(0);
      expect((await teegate(['verify', out, ...VERIFY, '--report-data', '6d792d6e6f6e6365'])).status).toBe(0);
    }
  });

  it.each([
    [['--report-data', 'ab'.repeat(65)], 'at most 64 bytes'],
    [['--report-data', 'abc'], 'odd number'],
    [['--platform', 'az-spn'], 'did you mean az-snp'],
    [['--svsm'], 'only on SEV-SNP'],
    [['--out', '/nonexistent/evidence.json'], 'cannot write'],
  ])('exits 2 for %j', async (flags, message) => {
    const { status, stderr } = await on(await standInMachine('dstack'), 'attest', ...flags);
    expect([status, stderr]).toEqual([2, expect.stringContaining(message)]);
  });
});

describe('teegate witness create', () => {
  it("keeps collateral in the user's cache, as its help says", async () => {
    const [{ options }, site] = await Promise.all([standInMachine('dstack'), startSite({ '/': 'one' })]);
    const { kdsUrl, pcsUrl } = options.collateral;
    const machine = ['--root', options.root, '--platform', 'dstack', '--kds-url', kdsUrl, '--pcs-url', pcsUrl];
    const cwd = scratch();
    const env = { XDG_CACHE_HOME: cwd };
    const { status } = await teegate(['witness', 'create', site.url, '-o', '1.json', ...machine], { cwd, env });
    expect(status).toBe(0);
    expect(readdirSync(join(cwd, 'teegate/collateral'))).not.toEqual([]);
  });
});

describe('teegate doctor', () => {
  it('passes a healthy machine, and saves evidence that verifies', async () => {
    const machine = await standInMachine('dstack', { secureBoot: true });
    const file = join(scratch(), 'saved.json');
    const { status, stdout } = await on(machine, 'doctor', '--save', file);
    expect(stdout).toMatch(/ok +secure-boot +on[\s\S]*HEALTHY/);
    expect([status, (await teegate(['verify', file, ...VERIFY])).status]).toEqual([0, 0]);
  });

  it('looks at a GPU that is present without being asked', async () => {
    const machine = await standInMachine('dstack');
    machine.put('sys/bus/pci/devices/0000:01:00.0/vendor', '0x10de\n');
    machine.put('sys/bus/pci/devices/0000:01:00.0/class', '0x030200\n');
    expect(await on(machine, 'doctor')).toMatchObject({ status: 1, stdout: expect.stringContaining('libnvidia-ml') });
  });

  it('saves bad evidence too', async () => {
    const machine = await standInMachine('dstack');
    const file = join(scratch(), 'saved.json');
    machine.fault = 'foreign';
    expect((await on(machine, 'doctor', '--save', file)).status).toBe(1);
    expect(JSON.parse(readFileSync(file))).toMatchObject({
      evidence: [{ kind: 'tdx' }],
      doctor: { verdict: 'failed' },
    });
  });

  it('is undecided while the vendor is down', async () => {
    const machine = await standInMachine('dstack');
    machine.pcs.intercept = () => ({ status: 404 });
    const { status, stdout } = await on(machine, 'doctor', '--json');
    expect(status).toBe(3);
    expect(JSON.parse(stdout).checks).toContainEqual(
      expect.objectContaining({ name: 'collateral', fix: expect.stringContaining('--pcs-url') }),
    );
  });

  it.each([
    [{ body: { td_attributes: 0x10000001 } }, /To fix: launch the VM without its debug/],
    [{ status: { platform: 'OutOfDate' } }, /To fix: .*firmware/],
  ])('says what to do about %j', async (cpu, advice) => {
    expect(await on(await standInMachine('dstack', { cpu }), 'doctor')).toMatchObject({
      status: 1,
      stdout: expect.stringMatching(advice),
    });
  });

  it('gives the command that makes a missing device node', async () => {
    const machine = await standInMachine('none');
    machine.put('sys/devices/virtual/misc/sev-guest/dev', '10:125\n');
    expect((await on(machine, 'doctor')).stdout).toContain('`mknod -m 600 /dev/sev-guest c 10 125`');
  });

  it('names the missing module, and configfs only if it is not mounted', async () => {
    const machine = await standInMachine('none');
    machine.put('proc/cpuinfo', 'processor\t: 0\nflags\t\t: fpu tdx_guest avx\n');
    expect((await on(machine, 'doctor')).stdout).toMatch(/with `modprobe tdx-guest`.*mount -t configfs/);
    machine.put('sys/kernel/config/pci_ep/controllers', '');
    expect((await on(machine, 'doctor')).stdout).not.toContain('mount -t');
  });
});

describeWith(FUSE, 'teegate doctor on devices', () => {
  it('asks for root when configfs-tsm refuses it', async () => {
    const machine = await standInMachine('snp');
    machine.fault = 'denied';
    expect((await on(machine, 'doctor')).stdout).toMatch(/tsm\/report: permission denied; run as root.*AppArmor/);
  });

  it('makes ioctls from a process of its own', async () => {
    const { status, stdout } = await on(await standInMachine('snp', { ioctl: true }), 'doctor');
    expect([status, stdout.includes('To fix')]).toEqual([0, false]);
  });

  it('says that a kernel which throttling breaks is asked slowly', async () => {
    const machine = await standInMachine('snp', { ioctl: true });
    machine.put('proc/version', 'Linux version 6.1.2 (root@host) #1 SMP\n');
    expect(await on(machine, 'doctor')).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/reports-per-second defaults to 0\.5[\s\S]*To fix: update to Linux 6\.1\.21/),
    });
  });

  it('advises an update, and nothing else, for a report that is too new', async () => {
    const { status, stdout } = await on(await standInMachine('snp', { cpu: { report: { version: 6 } } }), 'doctor');
    expect([status, stdout.match(/To fix: \w+ \w+/g)]).toEqual([1, ['To fix: update teegate']]);
  });
});
