import { createHash, randomBytes } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { attest } from '../../src/attest/attest.ts';
import { openDevice } from '../../src/attest/device.ts';
import { detect, detectAll } from '../../src/attest/devices/detect.ts';
import { socketAddress } from '../../src/attest/devices/quote-service.ts';
import { survivesThrottling } from '../../src/attest/devices/sev-guest.ts';
import { hostService } from '../../src/attest/host/files.ts';
import { openAttester } from '../../src/attest/open.ts';
import { createQueue } from '../../src/attest/queue.ts';
import { createCollateralSource } from '../../src/collateral/index.ts';
import { verify } from '../../src/verify/index.ts';
import { FUSE, standInMachine, TPM } from '../support/machine.js';
import { describeWith } from '../support/needs.js';

vi.mock('../../src/attest/queue.ts', { spy: true });

const VTPM = 'c476f1eb-0123-45a5-9641-b4e7dde5bfe3';

const verifyJson = (value, options) => verify(Buffer.from(JSON.stringify(value)), { allowSimulated: true, ...options });

/** Only a gate's device takes `collateral`. */
const forAttest = ({ collateral, ...options }) => options;

async function open(machine, options) {
  const device = await openDevice({ ...machine.options, reportsPerSecond: 1000, ...options });
  onTestFinished(device.close);
  return device;
}

/** A gate's document and a bare envelope must both verify offline, and a report for other data must be noticed. */
function worksOn(label, settings = {}, proven = label.replace('gcp-', '')) {
  it(`${label} ${JSON.stringify(settings)}: the evidence passes the verifier`, async () => {
    const machine = await standInMachine(label, settings);
    expect(await detectAll(machine.options)).toContain(label);
    const options = { ...machine.options, svsm: settings.svsm, platform: label === 'nitro-tpm-snp' ? label : 'auto' };
    const device = await open(machine, options);
    expect(device.platform).toBe(label);

    const data = { timestamp: new Date().toISOString() };
    const digest = createHash('sha512').update(JSON.stringify(data)).digest();
    const { evidence, measured } = await device.attest(digest);
    const result = await verifyJson({ evidence, data, collateral: device.collateral() });
    expect(result).toMatchObject({
      platform: proven,
      measured,
      claims: { launch_digest: (machine.cpu ?? machine.nitro).measurement },
    });
    // Unlike a gate's, this document does not bind its list of evidence, which matters where a second piece may follow.
    const unproven = label === 'nitro-tpm' ? [{ name: 'evidence-list', status: 'skipped' }] : [];
    expect(result.checks.filter(({ status }) => status !== 'passed')).toMatchObject(unproven);

    const nonce = randomBytes(20);
    const envelope = await attest(nonce, { ...forAttest(options), source: createCollateralSource(options.collateral) });
    expect(envelope.platform).toBe(label);
    expect(await verifyJson(envelope, { reportData: nonce })).toMatchObject({ report_data_match: true });
    expect([machine.tsmEntries.size, machine.nvIndices.size]).toEqual([0, 0]);

    for (const fault of ['foreign', 'empty', 'EIO']) {
      machine.fault = fault;
      await expect(device.attest(digest), fault).rejects.toThrow();
      expect(device.failure()).toBeDefined();
      machine.fault = undefined;
      await device.attest(digest);
      expect(device.failure()).toBeUndefined();
    }
  });
}

describe('dstack', () => {
  worksOn('dstack', {}, 'tdx');
  worksOn('dstack', { socket: 'run/dstack/tappd.sock' }, 'tdx');

  it('passes over the folder that Docker makes for a socket that is not there', async () => {
    const [older, none] = [await standInMachine('dstack', { socket: 'run/tappd.sock' }), await standInMachine('none')];
    for (const { options } of [older, none]) mkdirSync(join(options.root, 'run/dstack.sock'), { recursive: true });
    expect(await detectAll(none.options)).toEqual([]);
    expect(await attest(Buffer.of(1), forAttest(older.options))).toMatchObject({ platform: 'dstack' });
  });

  it.each(['attestation', 'refusal'])('says what to do on SEV-SNP, where the agent gives its %s', async (dstack) => {
    const { options } = await standInMachine('none', { dstack });
    await expect(attest(Buffer.of(1), forAttest(options))).rejects.toThrow(
      /SEV-SNP is not supported.*the platform snp/,
    );
  });

  it("passes on the agent's reason for failing", async () => {
    const machine = await standInMachine('dstack');
    machine.fault = 'EIO';
    await expect(attest(Buffer.of(1), forAttest(machine.options))).rejects.toThrow(
      /dstack.sock answered with status 400: EIO/,
    );
  });
});

describeWith(FUSE, 'configfs-tsm', () => {
  for (const label of ['snp', 'tdx', 'gcp-snp', 'gcp-tdx']) worksOn(label);
  worksOn('snp', { cpu: { product: 'Turin', table: [] } });
  worksOn('snp', { floor: 2, svsm: {} });

  it.each([
    ['raced', /someone else wrote to our entry \(generation 3, expected 2\)/],
    ['ETIMEDOUT', /until reboot/],
    ['ENXIO', /firmware refused/],
    ['EBUSY', /limiting requests/],
    ['empty', /empty report/],
  ])('explains the fault %s and leaves no entry behind', async (fault, message) => {
    const machine = await standInMachine('snp');
    const device = await open(machine);
    machine.fault = fault;
    await expect(device.attest(randomBytes(64))).rejects.toThrow(message);
    expect(machine.tsmEntries.size).toBe(0);
  });

  it("asks for the guest's own VMPL unless told otherwise, and never below it", async () => {
    const machine = await standInMachine('snp', { floor: 2 });
    const vmplWith = async (options) =>
      (await (await open(machine, options)).attest(randomBytes(64))).evidence[0].data.vmpl;
    expect([await vmplWith({}), await vmplWith({ vmpl: 3 })]).toEqual([2, 3]);
    await expect(vmplWith({ vmpl: 0 })).rejects.toThrow('runs at VMPL 2');
  });

  it.each([
    ['service_provider', {}, 'all v0'],
    ['service_provider', { serviceGuid: VTPM, manifestVersion: 1 }, `${VTPM} v1`],
    ['svsm', {}, 'all v0'],
  ])('makes an SVSM report through %s with %o', async (svsmSwitch, svsm, manifest) => {
    const machine = await standInMachine('snp', { floor: 2, svsmSwitch });
    const reportData = randomBytes(64);
    const envelope = await attest(reportData, { ...forAttest(machine.options), svsm });
    const { claims } = await verifyJson(envelope, { reportData, certs: [machine.cpu.crl] });
    expect(claims.platform_data).toMatchObject({ vmpl: 0, svsm_manifest: Buffer.from(manifest).toString('hex') });
  });

  it('says when there is no SVSM, or no such service', async () => {
    const [plain, underSvsm] = [await standInMachine('snp'), await standInMachine('snp', { floor: 1 })];
    await expect(open(plain, { svsm: {} })).rejects.toThrow('does not run under an SVSM');
    await expect(open(underSvsm, { svsm: { serviceGuid: VTPM.replace('c', 'd') } })).rejects.toThrow('SVSM service');
  });

  it('carries the boot event log without its padding, and leaves out one that does not add up', async () => {
    const machine = await standInMachine('tdx');
    const logOf = async () => (await attest(Buffer.of(1), forAttest(machine.options))).evidence.cc_eventlog;
    expect(Buffer.from(await logOf(), 'base64')).toEqual(machine.cpu.ccel.subarray(0, -64));
    for (const log of [machine.cpu.with({ bootEvents: [{ rtmr: 0, data: 'other' }] }).ccel, 'not a log']) {
      machine.put('sys/firmware/acpi/tables/data/CCEL', log);
      expect(await logOf()).toBeUndefined();
    }
  });

  it('does not take another provider for the one that was named', async () => {
    await expect(open(await standInMachine('tdx'), { platform: 'snp' })).rejects.toThrow(
      /sev-guest: it does not exist/,
    );
  });
});

describeWith(FUSE, 'ioctls', () => {
  worksOn('snp', { ioctl: true });
  worksOn('snp', { ioctl: true, certsNeeded: 20480 });
  worksOn('snp', { ioctl: true, dstack: 'attestation' });
  worksOn('tdx', { ioctl: true });
  for (const label of ['nitro', 'nitro-tpm', 'nitro-tpm-snp']) worksOn(label);

  it("takes /dev/sev-guest's VMPL from sysfs, and explains the firmware's and the host's refusals", async () => {
    const machine = await standInMachine('snp', { ioctl: true, floor: 1 });
    await expect(open(machine)).rejects.toThrow(/status 0x16, a bad parameter/);
    machine.put('sys/devices/system/cpu/sev/vmpl', '1\n');
    const device = await open(machine);
    for (const [fault, message] of Object.entries({ throttled: /limiting requests/, ENOTTY: /reboot the VM/ })) {
      machine.fault = fault;
      await expect(device.attest(randomBytes(64))).rejects.toThrow(message);
    }
  });

  it.each([
    ['nitro', 'EPERM', /dev\/nsm: permission denied; run as root, or give this user access to it \(EPERM\)$/],
    ['snp', 'EACCES', /dev\/sev-guest: permission denied.*--user 0.*udev rule/],
    ['nitro-tpm', 'EACCES', /dev\/tpm0: permission denied.*group tss.*tpm\.conf/],
  ])('says what access %s needs after %s', async (platform, fault, message) => {
    const machine = await standInMachine(platform, { ioctl: true });
    machine.fault = fault;
    await expect(open(machine)).rejects.toThrow(message);
  });

  it('keeps the event loop turning while a driver hangs', async () => {
    const machine = await standInMachine('snp', { ioctl: true });
    const device = await open(machine);
    machine.fault = 'hang';
    const pending = device.attest(randomBytes(64));
    expect(await Promise.race([pending, new Promise((resolve) => setTimeout(resolve, 200, 'timer'))])).toBe('timer');
    machine.fault = undefined;
    expect((await pending).evidence).toHaveLength(1);
  });

  it.each([
    ['ffffffff', /announced 4294967295 bytes/],
    ['0000001801', /hung up/],
    ['00000018 01000000 01000000 18000000 00000000 00000000 ff000000', /holds no quote/],
  ])("refuses the quote service's reply %s", async (hex, message) => {
    const machine = await standInMachine('tdx', { ioctl: true });
    machine.quoteFrame = Buffer.from(hex.replaceAll(' ', ''), 'hex');
    await expect(open(machine)).rejects.toThrow(message);
  });

  it('prefers a bare SNP report on AWS, which every format can carry', async () => {
    expect(await detect({ root: (await standInMachine('nitro-tpm-snp')).options.root })).toBe('snp');
  });
});

it('lays out a vsock address as struct sockaddr_vm', () => {
  expect(socketAddress('vsock:2:4050').toString('hex')).toBe('28000000d20f00000200000000000000');
  expect(() => socketAddress('example.com:4050')).toThrow('vsock:CID:PORT');
});

it("gives a stand-in machine no default address on the real one's host", () => {
  expect(() => hostService({ root: '/stand-in' }, 'metadataUrl')).toThrow('metadataUrl must be given');
  expect(hostService({ root: '/stand-in' }, 'quoteService')).toBe('/stand-in/run/qgs.sock');
});

it.each([
  ['5.19.0-46-generic (buildd@host) #47-Ubuntu SMP', false],
  ['6.0.19 (root@host) #1 SMP', false],
  ['6.1.20 (root@host) #1 SMP', false],
  ['6.1.21 (root@host) #1 SMP', true],
  ['6.1.0-7-amd64 (gcc-12 (Debian 12.2.0-14) 12.2.0) #1 SMP PREEMPT_DYNAMIC Debian 6.1.20-2 (2023-04-08)', false],
  ['6.1.0-18-amd64 (gcc-12 (Debian 12.2.0-14) 12.2.0) #1 SMP PREEMPT_DYNAMIC Debian 6.1.76-1 (2024-02-01)', true],
  ['6.2.7 (root@host) #1 SMP', false],
  ['6.2.8 (root@host) #1 SMP', true],
  ['6.3.0 (root@host) #1 SMP', true],
  ['6.10.0 (root@host) #1 SMP', true],
  ['7.0.0 (root@host) #1 SMP', true],
])('Linux %s survives throttling: %s', (version, expected) => {
  expect(survivesThrottling(`Linux version ${version}`)).toBe(expected);
});

describeWith(FUSE, 'a kernel that throttling breaks', () => {
  async function machineWith(version, platform = 'snp', settings = { ioctl: true }) {
    const machine = await standInMachine(platform, settings);
    machine.put('proc/version', `Linux version ${version} (root@host) #1 SMP\n`);
    return machine;
  }

  it("is asked once in two seconds, from a gate's first report on, and by attest() too", async () => {
    const machine = await machineWith('6.1.2');
    const started = performance.now();
    const device = await open(machine, { reportsPerSecond: undefined });
    for (let i = 0; i < 2; i++) await device.attest(randomBytes(64));
    const middle = performance.now();
    for (let i = 0; i < 2; i++) await attest(Buffer.of(1), forAttest(machine.options));
    expect(middle - started).toBeGreaterThan(3900);
    expect(performance.now() - middle).toBeGreaterThan(1900);
  });

  it.each([
    ['6.1.21', undefined, 1],
    ['6.1.21', 5, 0],
    ['6.1.2', undefined, 0],
  ])(
    'on Linux %s with the rate %s, leaves out %i of the pauses of a start',
    async (version, reportsPerSecond, unpaced) => {
      await open(await machineWith(version), { reportsPerSecond });
      expect(createQueue).toHaveBeenLastCalledWith(expect.objectContaining({ unpaced }));
    },
  );

  it.each([
    ['6.1.2', 'nitro-tpm-snp', { ioctl: true }, true],
    ['6.1.21', 'snp', { ioctl: true }, false],
    ['5.14.0', 'snp', {}, false],
  ])('Linux %s on %s with %o is one: %s', async (version, platform, settings, expected) => {
    const { options } = await machineWith(version, platform, settings);
    expect(Boolean((await openAttester({ ...options, platform })).fragile)).toBe(expected);
  });
});

describeWith(FUSE, 'a TDX host that gives configfs-tsm no quote', () => {
  worksOn('tdx', { unwired: 'empty' });

  it.each(['empty', 'EIO'])('after %s, the quote service is used for as long as it answers', async (unwired) => {
    const machine = await standInMachine('tdx', { unwired });
    const device = await open(machine);
    await device.attest(randomBytes(64));
    expect(machine.requests).toEqual(['configfs-tsm']);
    Object.assign(machine, { unwired: undefined, quoteFrame: Buffer.of() });
    await expect(device.attest(randomBytes(64))).rejects.toThrow('hung up');
    await device.attest(randomBytes(64));
  });

  it('gives both reasons and names the setting when neither way works', async () => {
    const machine = await standInMachine('tdx');
    machine.fault = 'empty';
    await expect(open(machine)).rejects.toThrow(
      /empty report, and then .*tdx_guest: it does not exist.*set quote-service/,
    );
  });
});

describeWith(TPM, 'Azure', () => {
  worksOn('az-snp');
  worksOn('az-tdx');

  it('asks the metadata service once, and outlives its failure', async () => {
    const machine = await standInMachine('az-tdx');
    const device = await open(machine);
    machine.fault = 'metadata';
    await device.attest(randomBytes(64));
    expect(machine.requests).toEqual(['POST /acc/tdquote']);
    await expect(open(machine)).rejects.toThrow('status 400');
  });

  /** The CPU's fields, from evidence that a client has verified. */
  async function verifiedData(device) {
    const reportData = randomBytes(32);
    const { evidence } = await device.attest(Buffer.concat([reportData], 64));
    await verifyJson({ evidence, collateral: device.collateral() }, { reportData, skip: ['revocation'] });
    return evidence[0].data;
  }

  it('serves each new SNP report with the same VCEK, until the TCB or the chip changes', async () => {
    const machine = await standInMachine('az-snp');
    const device = await open(machine);
    for (const [changes, data, requests] of [
      [{ report: { guest_svn: 7 } }, { guest_svn: 7 }, 1],
      [{ tcb: { snp: 28 } }, { reported_tcb: { snp_spl: 28 } }, 2],
      [{ chipId: 'ab'.repeat(64) }, { chip_id: 'ab'.repeat(64) }, 3],
    ]) {
      await machine.renewHcl(changes);
      expect(await verifiedData(device)).toMatchObject(data);
      expect(machine.requests).toHaveLength(requests);
    }
  });

  it.each([
    ['az-snp', 'metadata', { tcb: { snp: 28 } }, 'reported_tcb'],
    ['az-tdx', 'silent metadata', { body: { mr_owner: '01' } }, 'mr_owner'],
  ])('%s keeps its last report and proof together through the fault "%s"', async (label, fault, changes, name) => {
    const machine = await standInMachine(label);
    const device = await open(machine);
    const before = (await verifiedData(device))[name];
    machine.fault = fault;
    await machine.renewHcl(changes);
    for (let i = 0; i < 2; i++) expect((await verifiedData(device))[name]).toEqual(before);
    expect(machine.requests).toHaveLength(2);

    machine.fault = undefined;
    const now = performance.now.bind(performance);
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + 15_000);
    onTestFinished(() => clock.mockRestore());
    expect((await verifiedData(device))[name]).not.toEqual(before);
  });

  it('asks for the VCEK again after bad evidence, and keeps it if that fails', async () => {
    const machine = await standInMachine('az-snp');
    const device = await open(machine);
    machine.fault = 'foreign';
    await expect(device.attest(randomBytes(64))).rejects.toThrow('failed its check');
    machine.fault = 'metadata';
    await verifiedData(device);
    expect(machine.requests).toHaveLength(2);
  });

  it('refuses data that it could bind only in part, and the other kind of CPU', async () => {
    const machine = await standInMachine('az-snp');
    await expect(attest(randomBytes(33), forAttest(machine.options))).rejects.toThrow('at most 32 bytes');
    await expect(open(machine, { platform: 'az-tdx' })).rejects.toThrow('found az-snp');
  });
});
