/** A digest that leaves out part of its input is worse than none. */
import { appendFileSync, existsSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { measureEif, measureSnp, measureTdx, measureUki } from '../../src/measure/index.ts';
import { open, whole } from '../../src/measure/source.ts';
import { CLI, run, scratch, teegate } from '../support/cli.js';
import { disk, EIF_SECTIONS, edited, eif, filler, firmware, KERNEL, PE, pe, uki } from './files.js';

const ovmf = firmware();
const initrd = filler(100);
const snp = (options) => measureSnp({ ovmf, vcpus: 2, vcpuType: 'EPYC-v4', ...options });
const tdx = (options) => measureTdx({ ovmf, ...options });
const direct = (options) => tdx({ kernel: KERNEL, append: 'ro', ...options });

function expectRefusal(call, message) {
  expect(call).toThrow(expect.objectContaining({ code: 'usage', message: expect.stringMatching(message) }));
}

describe('snp', () => {
  it.each([
    [/would not cover the kernel/, { kernel: KERNEL, ovmf: firmware({ sev: [[0x800000, 0x1000, 1]] }) }],
    [/would not cover the kernel/, { kernel: KERNEL, ovmf: firmware({ hashes: 0 }) }],
    [/would not cover the kernel/, { kernel: KERNEL, ovmf: firmware({ hashes: 0x800c00 }) }],
    [/fit in its page/, { kernel: KERNEL, ovmf: firmware({ hashes: 0x804f80 }) }],
    [/only with a kernel/, { initrd }],
    [/only with a kernel/, { append: '' }],
    [/no NUL/, { kernel: KERNEL, append: 'ro\0init=/bin/sh' }],
    [/UTF-8/, { kernel: KERNEL, append: 'caf\uFFFD' }],
    [/the kernel: expected a path or a Uint8Array/, { kernel: '' }],
    [/the initrd: expected a path or a Uint8Array/, { kernel: KERNEL, initrd: null }],
    [/found kind 7/, { ovmf: firmware({ sev: [[0x800000, 0x1000, 7]] }) }],
    [/whole pages/, { ovmf: firmware({ sev: [[0x800000, 0x1001, 1]] }) }],
    [/at most 268435456 bytes/, { ovmf: firmware({ sev: [[0, 0xfffff000, 1]] }) }],
    [/start address/, { ovmf: firmware({ start: 0 }) }],
    [/the firmware: expected OVMF/, { ovmf: uki() }],
    [/expected 1 to 4096, found 0/, { vcpus: 0 }],
    [/expected 1 to 4096/, { vcpus: undefined }],
    [/did you mean "EPYC-Milan"/, { vcpuType: 'EPYC-Milam' }],
    [/QEMU's -cpu/, { vcpuType: undefined }],
    ...['host', 'EPYC-Turin-v9', 'EPYC-Milan,stepping=2', '', null].map((vcpuType) => [/--vcpu-sig/, { vcpuType }]),
    [/only one of them/, { vcpuSig: 0x800f12 }],
    ...[0, -1, 1.5, 0x10489617, 2n ** 32n + 0xf00n, '0xa00f11', null].map((vcpuSig) => [
      /CPUID leaf 1/,
      { vcpuType: undefined, vcpuSig },
    ]),
    [/did you mean "gce"/, { vmmType: 'gcp' }],
    [/bit 0/, { guestFeatures: 0x20 }],
    [/bit 0/, { guestFeatures: -1 }],
    [/96 hex digits/, { ovmfHash: 'abcd' }],
    [/did you mean initrd/, { kernel: KERNEL, initrds: initrd }],
  ])('refuses with %s (%#)', (message, options) => expectRefusal(() => snp(options), message));

  it('needs no vCPU type where none is measured', () => {
    expect(snp({ vmmType: 'ec2', vcpuType: undefined })).toEqual(snp({ vmmType: 'ec2' }));
  });
});

describe('tdx', () => {
  it.each([
    [/only with a kernel/, { initrd }],
    [/either the UKI or those/, { uki: uki(), append: 'ro' }],
    [/either the UKI or those/, { uki: uki(), initrd }],
    [/either the UKI or those/, { uki: uki(), kernel: KERNEL }],
    [/booted directly/, { uki: uki(), memory: 2 ** 30 }],
    [/booted directly/, { unpatchedKernel: true }],
    [/booted directly/, { initrdPrefix: true }],
    [/only for a UKI/, { secureBoot: true }],
    [/only with the UKI/, { gpt: disk() }],
    [/only with the partition table/, { uki: uki(), loaders: [KERNEL] }],
    [/the disk: expected a raw disk image/, { uki: uki(), gpt: uki() }],
    [/header of 92 bytes that matches/, { uki: uki(), gpt: edited(disk(), 570, 1) }],
    [/table that matches its checksum/, { uki: uki(), gpt: edited(disk(), 1200, 1) }],
    [/a \.ucode section/, { uki: uki({ '.ucode': 'x' }, 258) }],
    [/a \.pcrsig section/, { uki: uki({ '.pcrsig': 'x' }) }],
    [/a \.pcrpkey section/, { uki: uki({ '.pcrpkey': 'x' }) }],
    [/expected a \.cmdline section/, { uki: uki({ '.cmdline': undefined }) }],
    [/ASCII/, { uki: uki({ '.cmdline': 'ro\0hidden' }) }],
    [/ASCII/, { uki: uki({ '.cmdline': ' ro' }) }],
    [/stub 261 adds a random secret/, { uki: uki({ '.cmdline': 'console=ttyS0' }, 261), gpt: disk() }],
    ...['ro', 'ro netconsole=@/,@10.0.0.1/', 'console ro'].map((line) => [
      /stub 261 adds the console/,
      { uki: uki({ '.cmdline': line }, 261) },
    ]),
    [/261 or earlier, found 262/, { uki: uki({ '.cmdline': 'console=ttyS0' }, 262) }],
    [/split OVMF_CODE/, { ovmf: firmware({ tdx: [[0x1000, 0x2000, 0xffffe000, 1]] }) }],
    [/would not cover the firmware/, { ovmf: firmware({ tdx: [[0, 0x2000, 0xffffe000, 0]] }) }],
    [/unknown attributes/, { ovmf: firmware({ tdx: [[0, 0x2000, 0xffffe000, 5]] }) }],
    [/no TDX metadata/, { ovmf: edited(ovmf, 7680, 0) }],
    [/did you mean twoPass/, { twopass: true }],
  ])('refuses with %s (%#)', (message, options) => expectRefusal(() => tdx(options), message));

  it.each([
    [/expected a Linux bzImage/, { kernel: uki() }],
    [/protocol 2.12 or later, found 2.11/, { kernel: edited(KERNEL, 0x206, 11) }],
    [/an empty file/, { initrd: Buffer.alloc(0) }],
    [/RTMR2 would be empty/, { append: '' }],
    [/ASCII/, { append: 'café' }],
    [/video mode/, { append: 'vga=wide' }],
    [/at least 67108864 bytes/, { memory: 2048 }],
    [/all that QEMU can place/, { memory: 2 ** 26, initrd: Buffer.alloc(2 ** 26) }],
  ])('refuses a direct boot with %s (%#)', (message, options) => expectRefusal(() => direct(options), message));
});

it.each([
  [/no PE header/, ovmf],
  [/no 64-bit PE header/, edited(uki(), PE.start + 25, 1)],
  [/no \.linux section/, KERNEL],
  [/252 or later, found 251/, uki({}, 251)],
  [/261 or earlier, found 262/, uki({}, 262)],
  [/no version/, uki({ '.sdmagic': undefined })],
  ...['.profile', '.dtbauto', '.hwids', '.efifw'].map((name) => [/a choice at boot/, uki({ [name]: 'x' }, 258)]),
  [/\(\.linux\): expected a kernel with an EFI stub/, uki({ '.linux': 'text' })],
  [/one \.linux section/, pe(Array(2).fill(['.linux', KERNEL]))],
  [/do not overlap/, edited(uki(), PE.sections + 61, 4)],
  [/at most 268435456 zeros/, edited(uki(), PE.sections + 51, 0xf0)],
  [/at most 96 sections/, edited(uki(), PE.start + 6, 97)],
  [/cut short: expected the section ".initrd"/, uki().subarray(0, -1)],
  [/cut short: expected the signature/, edited(uki(), PE.start + 168, 0, 0, 1, 0, 8)],
])('uki refuses with %s (%#)', (message, image) => expectRefusal(() => measureUki(image), message));

it.each([
  [/did you mean bank/, { banks: 'sha384' }],
  [/unknown bank/, { bank: 'sha1' }],
  [/expected a list/, { phases: 'ready' }],
  [/expected true or false/, { secureBoot: 'no' }],
])('uki refuses an option with %s', (message, options) => expectRefusal(() => measureUki(uki(), options), message));

it.each([
  [/no EIF header/, uki()],
  [/version 4 of the EIF format, found 5/, edited(eif(), 5, 5)],
  [/where the header says/, edited(eif(), 35, 0)],
  [/found 1 more bytes/, Buffer.concat([eif(), Buffer.alloc(1)])],
  [/CRC-32/, edited(eif(), 560, 0)],
  [/found type 6/, eif([...EIF_SECTIONS, [6, 'x']])],
  [/one kernel section, found 2/, eif([...EIF_SECTIONS, [1, 'x']])],
  [/one command line section, found 0/, eif(EIF_SECTIONS.toSpliced(1, 1))],
  [/a ramdisk/, eif(EIF_SECTIONS.slice(0, 3))],
])('eif refuses with %s', (message, image) => expectRefusal(() => measureEif(image), message));

function folderOfFiles() {
  const folder = scratch();
  const files = { 'OVMF.fd': ovmf, 'gate.efi': uki(), 'cut.efi': uki().subarray(0, 3000), large: '' };
  Object.assign(files, {
    'stock.fd': firmware({ patchRevision: null }),
    'old.fd': firmware({ patchRevision: 0 }),
    disk: disk(),
    vmlinuz: KERNEL,
  });
  for (const [name, bytes] of Object.entries(files)) writeFileSync(join(folder, name), bytes);
  truncateSync(join(folder, 'large'), 2 ** 28);
  return folder;
}

describe('the command', () => {
  const SNP = 'snp --ovmf OVMF.fd --vcpus 1 --vcpu-type EPYC-v4';

  it.each([
    ['uki cut.efi', /^teegate: cut.efi: it is cut short: expected .* found 3000 bytes\n$/],
    ['eif gate.efi', /gate.efi: expected an enclave image/],
    ['tdx --ovmf large', /large: expected at most 67108864 bytes for the firmware/],
    ['tdx --ovmf absent', /cannot read absent: no such file/],
    [`${SNP} --kernel gate.efi --initrd /dev/stdin`, /expected a regular file/],
    [`${SNP} --kernel gate.efi --initrd large --initrd gate.efi`, /--initrd is given twice/],
    [`${SNP} --write-policy out --pins-cover kernel`, /only the firmware was measured/],
    ['tdx --ovmf OVMF.fd --write-endorsement out --pins-cover workload', /only the firmware was measured/],
    ['tdx --ovmf OVMF.fd --kernel gate.efi --memory 2048', /such as 2G/],
    ['uki gate.efi cut.efi', /too many arguments/],
    ['uki gate.efi --write-policy out', /needs --platform: az-snp, az-tdx, nitro-tpm, nitro-tpm-snp/],
    ['uki gate.efi --write-policy out --platform az-snp', /add --measurement/],
    ['uki gate.efi --write-policy out --platform az-snp --measurement ab', /96 hex digits/],
    ['uki gate.efi --measurement ab', /only into a file/],
    ['uki gate.efi --platform nitro-tpm --bank sha256', /nitro-tpm quotes sha384/],
    ['uki gate.efi --platform nitro-tpm --write-policy out --write-endorsement ./out', /the same file/],
    ['uki gate.efi --platform nitro-tpm --write-policy absent/out', /cannot write absent\/out/],
  ])('refuses `%s`, and prints and writes nothing', async (line, message) => {
    const cwd = folderOfFiles();
    const outcome = await teegate(['measure', ...line.split(' ')], { cwd });
    expect(outcome).toEqual({ status: 2, stdout: '', stderr: expect.stringMatching(message) });
    expect(existsSync(join(cwd, 'out'))).toBe(false);
  });

  it.each([
    [`${SNP.replace('OVMF', 'stock')} --kernel gate.efi`, /a shim or an option ROM.*build.js snp/],
    [`${SNP.replace('OVMF', 'old')} --kernel gate.efi`, /a shim or an option ROM/],
    [`${SNP} --kernel gate.efi --ovmf-hash ${'0a'.repeat(48)}`, /--ovmf-hash could stand for any firmware/],
    ['tdx --ovmf stock.fd --uki gate.efi', /without measuring it.*build.js tdx/],
    ['tdx --ovmf stock.fd --kernel vmlinuz --append ro', /a vTPM keeps the command line out of RTMR2/],
    ['tdx --ovmf OVMF.fd --uki gate.efi --gpt disk', /from a disk, as on GCP/],
  ])('prints the values of `%s`, but writes them only if the firmware is vouched for', async (line, message) => {
    const cwd = folderOfFiles();
    const measure = (flags) => teegate(`measure ${line} ${flags}`.split(' '), { cwd });
    expect(await measure('--json')).toMatchObject({ status: 0, stdout: expect.stringContaining('launch_digest') });
    for (const flags of ['--write-policy out', '--write-endorsement out --pins-cover workload']) {
      expect(await measure(flags)).toEqual({ status: 2, stdout: '', stderr: expect.stringMatching(message) });
      expect(existsSync(join(cwd, 'out'))).toBe(false);
    }
    expect(await measure('--write-policy out --trust-firmware')).toMatchObject({ status: 0, stderr: '' });
    expect(readFileSync(join(cwd, 'out'), 'utf8')).toContain('pins-cover: kernel');
  });

  it.each([SNP.replace('OVMF', 'stock'), 'tdx --ovmf stock.fd'])('pins the firmware alone for `%s`', async (line) => {
    const cwd = folderOfFiles();
    expect(await teegate(`measure ${line} --write-policy out`.split(' '), { cwd })).toMatchObject({ status: 0 });
    expect(readFileSync(join(cwd, 'out'), 'utf8')).not.toContain('cover');
  });

  it('does not hold a large file in memory', async () => {
    const report = 'data:text/javascript,process.on("exit",()=>console.error(process.resourceUsage().maxRSS))';
    const args = ['--import', report, CLI, 'measure', ...`${SNP} --kernel gate.efi --initrd large`.split(' ')];
    const { stdout, stderr } = await run(process.execPath, args, { cwd: folderOfFiles() });
    expect(stdout).toContain(snp({ vcpus: 1, kernel: uki(), initrd: Buffer.alloc(2 ** 28) }).launch_digest);
    expect(stderr * 1024).toBeLessThan(200e6);
  });
});

it.each([
  ['grows', (path) => appendFileSync(path, 'more')],
  ['shrinks', (path) => truncateSync(path, 10)],
])('refuses a file that %s while it is read', (_, change) => {
  const path = join(folderOfFiles(), 'gate.efi');
  const source = open(path, 'the UKI');
  change(path);
  expectRefusal(() => [...whole(source)], /gate.efi: it changed/);
});
