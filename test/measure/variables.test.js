/** Whoever owns a cloud account can store UEFI variables. Each that starts other code must change a pinned PCR. */
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { measureUki } from '../../src/measure/index.ts';
import { PLATFORMS } from '../../src/verify/platforms.ts';
import { scratch } from '../support/cli.js';
import { array, EFI_TOOLS, efiProgram, FIND_TPM, hex, PATIENCE_MS, runMachine, startTpm } from '../support/efi.js';
import { describeWith } from '../support/needs.js';

const [CODE, VARIABLES] = ['CODE', 'VARS'].map((part) => `/usr/share/OVMF/OVMF_${part}_4M.fd`);
const STUB = '/usr/lib/systemd/boot/efi/linuxx64.efi.stub';

const wide = (text) => Buffer.from(`${text}\0`, 'utf16le');

/** Stands in for Linux. It sends TPM2_PCR_Read for PCR 2, 4, 11 and 12. */
const PRINT_PCRS = `
  ${FIND_TPM}
  u8 reply[256];
  tpm[3](tpm, 20, ${hex('8001000000140000017e00000001000b03141800')}, 256, reply);
  for (int pcr = 0; pcr < 4; pcr++) {
    say(" pcr=");
    for (int at = 0; at < 64; at++) out(0x3f8, "0123456789abcdef"[reply[30 + 34 * pcr + at / 2] >> (at % 2 ? 0 : 4) & 15]);
  }
  stop()`;

/** An EFI_LOAD_OPTION that names a file on any disk. */
function loadOption(path, data = '') {
  const name = wide(path);
  const devicePath = Buffer.concat([Buffer.of(4, 4, 4 + name.length, 0), name, Buffer.of(0x7f, 0xff, 4, 0)]);
  return Buffer.concat([Buffer.of(1, 0, 0, 0, devicePath.length, 0), wide('x'), devicePath, wide(data)]);
}

function storing(kind, option) {
  const store = (name, value) =>
    `((call)system[11][11])(${array(wide(name))}, ${hex('61dfe48bca93d211aa0d00e098032b8c')}, 7, ${value.length}, ${array(value)});`;
  const choice = kind === 'Boot' ? 'BootNext' : `${kind}Order`;
  return `${store(`${kind}0099`, option)} ${store(choice, Buffer.of(0x99, 0))} stop()`;
}

function makeUki(folder, path) {
  writeFileSync(join(folder, 'cmdline'), 'ro');
  const sections = { cmdline: join(folder, 'cmdline'), linux: efiProgram(folder, 'linux', PRINT_PCRS) };
  const flags = Object.entries(sections).flatMap(([name, file], index) => [
    `--add-section=.${name}=${file}`,
    `--change-section-vma=.${name}=${0x100000 * (index + 1)}`,
  ]);
  execFileSync('objcopy', [...flags, STUB, path]);
}

describeWith([...EFI_TOOLS, 'objcopy', CODE, STUB], 'a stored variable', () => {
  it.for([
    ['nothing', undefined, undefined, []],
    ['a driver', 'Driver', loadOption('\\driver.efi'), ['pcrs.2']],
    ['a program that prepares the system', 'SysPrep', loadOption('\\program.efi'), ['pcrs.4']],
    ['a first boot option that returns', 'Boot', loadOption('\\program.efi'), ['pcrs.4']],
    ['a command line', 'Boot', loadOption('\\EFI\\BOOT\\BOOTX64.EFI', 'rdinit=/bin/sh'), ['pcrs.12']],
  ])('that names %s', { timeout: PATIENCE_MS }, async ([, kind, option, changed], { signal }) => {
    const [folder, disk] = [scratch(), scratch()];
    const [variables, uki] = [join(folder, 'variables'), join(disk, 'EFI/BOOT/BOOTX64.EFI')];
    copyFileSync(VARIABLES, variables);
    mkdirSync(join(disk, 'EFI/BOOT'), { recursive: true });
    makeUki(folder, uki);
    efiProgram(disk, 'driver', 'say("other code")', 'driver');
    efiProgram(disk, 'program', 'say("other code"); return 1L << 63 | 1');
    const drives = [`${CODE},if=pflash,readonly=on`, `${variables},if=pflash`, `fat:${disk},if=virtio,readonly=on`];
    const machine = drives.flatMap((drive) => ['-drive', `format=raw,file=${drive}`]);
    if (kind) await runMachine([...machine, '-kernel', efiProgram(folder, 'store', storing(kind, option))], signal);

    const output = await runMachine([...machine, ...(await startTpm(folder))], signal);
    const found = output.match(/(?<=pcr=)\w{64}/g);
    expect(found, output).toHaveLength(4);
    const differing = Object.entries(measureUki(uki).pcrs).filter(([, value], index) => value !== found[index]);
    expect(differing.map(([pcr]) => `pcrs.${pcr}`)).toEqual(changed);
    expect(output.includes('other code')).toBe(changed.some((pcr) => pcr !== 'pcrs.12'));
    for (const { bank, kernel } of Object.values(PLATFORMS)) {
      if (bank) expect(kernel).toEqual(expect.arrayContaining(changed));
    }
  });
});
