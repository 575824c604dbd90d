/**
 * What a host can make the firmware start. There is no TEE here, so the test puts the table of hashes into memory, as
 * QEMU does under SEV-SNP. Debian's stock firmware shows that each attempt is well formed.
 */
import { copyFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { footerValue, guid, parseFirmware } from '../../src/measure/ovmf.ts';
import { KERNEL } from '../measure/files.js';
import { run, scratch, teegate } from '../support/cli.js';
import { EFI_TOOLS, efiProgram, FIND_TPM, hex, PATIENCE_MS, runMachine, startTpm } from '../support/efi.js';
import { sha } from '../support/evidence.js';
import { describeWith, ROOT } from '../support/needs.js';

const STOCK = '/usr/share/ovmf/OVMF.fd';
const BUILDER = ['TEST_IMAGE', 'curl', 'g++', 'iasl', 'make', 'nasm', 'patch', 'xz', '/usr/include/uuid/uuid.h'];
const BUILD_MS = 60 * 60_000;
const REFUSAL = 'teegate firmware: -kernel is missing';

const [OWNER, HOST] = ["the owner's kernel", "the host's code"];
const saying = (text) => `say("${text}"); stop()`;

async function build(platform, path, env) {
  const { status, stderr } = await run(process.execPath, [join(ROOT, 'image/firmware/build.js'), platform, path], {
    env,
  });
  expect(status, stderr).toBe(0);
}

function put(folder, name, size, fields) {
  const bytes = Buffer.alloc(size);
  for (const [offset, value] of Object.entries(fields)) bytes.set(Buffer.from(value, 'hex'), Number(offset));
  writeFileSync(join(folder, name), bytes);
  return join(folder, name);
}

/** QEMU's flags for a kernel and its hashes, with no initrd or command line. */
function hashed(folder, firmware, kernel) {
  const entry = (id, ...data) => Buffer.concat([guid(id), Buffer.of(18 + Buffer.concat(data).length, 0), ...data]);
  const table = entry(
    '9438d606-4f22-4cc9-b479-a793d411fd21',
    entry('97d02dd8-bd20-4c94-aa78-e7714d36ab2a', sha(256, '\0')),
    entry('44baf731-3a2f-4bd7-9af1-41e29169781d', sha(256, '')),
    entry('4de79437-abd2-427f-b835-d5b172d2045b', sha(256, readFileSync(kernel))),
  );
  const address = footerValue(parseFirmware(firmware), '7255371f-3a3b-4b04-927b-1da6efa8d454');
  const loader = `loader,file=${put(folder, 'hashes', table.length, { 0: table })},addr=${address},force-raw=on`;
  return ['-kernel', kernel, ...(address ? ['-device', loader] : [])];
}

function optionRom(folder) {
  const driver = readFileSync(efiProgram(folder, 'driver', saying(HOST), 'driver'));
  const headers = { 0: '55aa4000f10e00000b006486', 22: '00021c00', 28: '50434952', 38: '18', 44: '400000000380' };
  return ['-device', `virtio-rng-pci,romfile=${put(folder, 'rom', 0x8000, { ...headers, 512: driver })}`];
}

/** A bzImage that is not an EFI program. Its handover entry writes to the serial port and stops the machine. */
function legacyKernel(folder) {
  const code = `66baf803${Buffer.from(HOST).toString('hex').replace(/../g, 'b0$&ee')}e6f4`;
  const header = { 497: '09', 510: '55aaeb6a486472530f02', 529: '01', 562: '200001000b', 603: '02', 610: '010010' };
  return ['-kernel', put(folder, 'bzImage', 0x2000, { ...header, 5648: code })];
}

function bootDisk(folder) {
  mkdirSync(join(folder, 'disk/EFI/BOOT'), { recursive: true });
  efiProgram(join(folder, 'disk/EFI/BOOT'), 'BOOTX64', saying(HOST));
  return ['-drive', `format=raw,file=fat:${folder}/disk,if=virtio,readonly=on`];
}

/** What the host offers, its flags, the body of the owner's kernel, and what safe firmware prints. */
const ATTEMPTS = [
  ['an option ROM', optionRom, saying(OWNER), OWNER],
  ['a kernel that is not an EFI program', legacyKernel, undefined, REFUSAL],
  ['a disk', bootDisk, undefined, REFUSAL],
  ['a disk, after the kernel fails', bootDisk, 'return 1L << 63 | 1', REFUSAL],
  ['a TPM', startTpm, `${FIND_TPM} say(tpm ? "${HOST}" : "${OWNER}"); stop()`, OWNER],
  [
    'SMBIOS strings',
    () => ['-smbios', 'type=11,value=io.systemd.stub.kernel-cmdline-extra=rdinit=/bin/sh'],
    `call *smbios; short handle = -2; u8 type = 11; void *record;
     ((call)system[12][40])(${hex('f63f580336cb4049947eb9b39f4afaf7')}, 0, &smbios);
     say(smbios[3](smbios, &handle, &type, &record, 0L) ? "${OWNER}" : "${HOST}"); stop()`,
    OWNER,
  ],
];

async function boot(firmware, flagsOf, body, signal) {
  const folder = scratch();
  const kernel = body ? hashed(folder, firmware, efiProgram(folder, 'kernel', body)) : [];
  return runMachine(['-bios', firmware, ...kernel, ...(await flagsOf(folder))], signal);
}

describeWith([...BUILDER, ...EFI_TOOLS, STOCK], 'the firmware', () => {
  const slow = { timeout: PATIENCE_MS };
  let built;
  beforeAll(async () => {
    built = mkdtempSync(join(tmpdir(), 'teegate-'));
    for (const platform of ['snp', 'tdx']) await build(platform, join(built, platform));
  }, BUILD_MS);
  afterAll(() => rmSync(built, { recursive: true, force: true }));

  it.for(ATTEMPTS)('of Debian takes %s from the host', slow, async ([, flagsOf, body], { signal }) => {
    expect(await boot(STOCK, flagsOf, body, signal)).toContain(HOST);
  });

  describe.each([
    ['snp', '--vcpus 1 --vcpu-type EPYC-v4 --kernel'],
    ['tdx', '--unpatched-kernel --append ro --kernel'],
  ])('for %s', (platform, measureFlags) => {
    const shim = (folder) => ['-fw_cfg', `name=etc/boot/shim,file=${efiProgram(folder, 'shim', saying(HOST))}`];

    it.for([...ATTEMPTS, ['a shim', shim, saying(OWNER), OWNER]])(
      'does not take %s',
      slow,
      async ([, flagsOf, body, expected], { signal }) => {
        const output = await boot(join(built, platform), flagsOf, body, signal);
        expect(output).toContain(expected);
        expect(output).not.toContain(HOST);
      },
    );

    it("keeps no variables in the host's flash", slow, async ({ signal }) => {
      const folder = scratch();
      const [firmware, flash] = [join(built, platform), join(folder, 'flash')];
      copyFileSync(firmware, flash);
      const kernel = hashed(folder, firmware, efiProgram(folder, 'kernel', saying(OWNER)));
      expect(await runMachine(['-drive', `if=pflash,format=raw,file=${flash}`, ...kernel], signal)).toContain(OWNER);
      expect(sha(256, readFileSync(flash))).toEqual(sha(256, readFileSync(firmware)));
    });

    it('gets a policy that covers the kernel', async () => {
      const cwd = scratch();
      writeFileSync(join(cwd, 'vmlinuz'), KERNEL);
      const line = `measure ${platform} --ovmf ${join(built, platform)} ${measureFlags} vmlinuz --write-policy policy`;
      expect(await teegate(line.split(' '), { cwd })).toMatchObject({ status: 0, stderr: '' });
      expect(readFileSync(join(cwd, 'policy'), 'utf8')).toContain('pins-cover: kernel');
    });
  });

  it.for([
    ['kernel', (folder) => ['-kernel', efiProgram(folder, 'other', saying(HOST))]],
    ['command line', () => ['-append', 'rdinit=/bin/sh']],
  ])('for snp does not use another %s', slow, async ([, flagsOf], { signal }) => {
    expect(await boot(join(built, 'snp'), flagsOf, saying(OWNER), signal)).toContain(REFUSAL);
  });

  it('is the same when it is built again, below a longer path', { timeout: BUILD_MS }, async () => {
    await build('snp', join(built, 'again'), { XDG_CACHE_HOME: join(scratch(), 'long'.repeat(16)) });
    const [first, second] = ['snp', 'again'].map((name) => sha(256, readFileSync(join(built, name))));
    expect(second).toEqual(first);
  });
});
