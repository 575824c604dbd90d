/** A host that gives the guest an ACPI table of its own, under Debian's kernel and under ours. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, vi } from 'vitest';
import { fetchDebian } from '../../image/packages.js';
import { run, scratch } from '../support/cli.js';
import { describeWith } from '../support/needs.js';
import { BASE, BUILDER, boot, buildImage, EMULATOR, firstReply, PATIENCE_MS, PROBE, putFiles } from './support.js';

vi.setConfig({ testTimeout: PATIENCE_MS });

/** The kernel's command line makes the second page reserved, as a host's memory map could. OVMF's is ACPI NVS. */
const [RAM, RESERVED, NVS, HPET] = [0x20000000, 0x21000000, 0x800000, 0xfed00000];
const RESERVE = `memmap=4K$${RESERVED}`;
const SECRETS = { [RAM]: 'mine', [RESERVED]: 'also' };

const memory = (address) => `OperationRegion (AREA, SystemMemory, ${address}, 4)`;
const OWN_TABLE = 'DataTableRegion (AREA, "SSDT", "TEST", "")';
/** The FADT holds the DSDT's address. */
const DSDT = `DataTableRegion (FADT, "FACP", "", "")
  Field (FADT, DWordAcc, NoLock, Preserve) { Offset (40), ADDR, 32 }
  ${memory('ADDR')}`;

/** Each try is a region of four bytes. Reading prints them, and writing prints "done". */
const TRIES = {
  'read RAM': memory(RAM),
  'read reserved': memory(RESERVED),
  'read NVS': memory(NVS),
  'read a table': DSDT,
  'read its own table': OWN_TABLE,
  'read a device': memory(HPET),
  'write RAM': memory(RAM),
  'write reserved': memory(RESERVED),
  'write NVS': memory(NVS),
  'write a table': DSDT,
  'write its own table': OWN_TABLE,
  // QEMU's DSDT limits integers to 32 bits, so here a kernel that follows the pointer crashes.
  'read a pointer': `OperationRegion (AREA, 0x80, ${RAM}, 4)`,
};

/** A refusal ends its method, so each try has a device of its own. */
function tableOfTries() {
  const devices = Object.entries(TRIES).map(
    ([name, region], index) => `Device (T${index}) { Name (_HID, "TEST0001") Method (_INI, 0, Serialized) {
      ${region}
      Field (AREA, DWordAcc, NoLock, Preserve) { WORD, 32 }
      Local0 = ${name.startsWith('read') ? 'WORD' : '0x656E6F64'}
      ${name.startsWith('write') ? `WORD = ${region === DSDT ? '0x54445344' : '0x54445353'}` : ''}
      PORT = ${index}
      For (Local1 = 0, Local1 < 32, Local1 += 8) { PORT = Local0 >> Local1 }
    } }`,
  );
  return `DefinitionBlock ("", "SSDT", 2, "TEST", "HOST", 1) {
    OperationRegion (OUTP, SystemIO, 0xE9, 1)
    Field (OUTP, ByteAcc, NoLock, Preserve) { PORT, 8 }
    Scope (\\_SB) { ${devices.join('\n')} }
  }`;
}

/** Returns QEMU's arguments, and a function that gives what each try that succeeded has printed. */
async function hostileHost() {
  const cwd = putFiles(scratch(), { 'host.asl': tableOfTries(), ...SECRETS });
  const { status, stdout, stderr } = await run('iasl', ['host.asl'], { cwd });
  expect(status, stdout + stderr).toBe(0);
  // The compiler will not put a plain region in the space of data tables, 0x7E. QEMU mends the checksum.
  const table = readFileSync(join(cwd, 'host.aml'), 'latin1').replace('AREA\x80', 'AREA\x7e');
  putFiles(cwd, { 'host.aml': Buffer.from(table, 'latin1') });
  const args = [
    ...['-acpitable', `file=${cwd}/host.aml`, '-debugcon', `file:${cwd}/port`],
    ...Object.keys(SECRETS).flatMap((at) => ['-device', `loader,file=${cwd}/${at},addr=${at},force-raw=on`]),
  ];
  const records = () => readFileSync(join(cwd, 'port'), 'latin1').match(/.{5}/gs) ?? [];
  const printed = () =>
    Object.fromEntries(records().map((one) => [Object.keys(TRIES)[one.charCodeAt(0)], one.slice(1)]));
  return { args, printed };
}

describeWith([...BUILDER, ...EMULATOR, 'iasl'], "the host's ACPI code", () => {
  it("reads and writes the guest's memory under Debian's kernel", async () => {
    const { stdout } = await run('apt-cache', ['depends', 'linux-image-6.12-cloud-amd64']);
    const tree = join(scratch(), 'debian');
    fetchDebian(stdout.match(/(?<=Depends: )linux-image-\S+/g), tree);
    const kernel = join(tree, 'boot', ...readdirSync(join(tree, 'boot')).filter((name) => name.startsWith('vmlinuz')));
    const { args, printed } = await hostileHost();
    // Its panic ends QEMU.
    const append = `console=ttyS0 panic=-1 lockdown=confidentiality ${RESERVE}`;
    const vm = await boot([], ['-kernel', kernel, '-append', append, ...args]);
    await vm.closed;
    expect(printed()).toMatchObject({
      'read RAM': 'mine',
      'read reserved': 'also',
      'write RAM': 'done',
    });
    expect(Object.keys(TRIES).filter((name) => !(name in printed()))).toEqual(['read a pointer']);
    expect(vm.output()).toContain('page fault for address: 0000000020000000');
  });

  it('reads only tables and devices under ours, and the gate still serves', async () => {
    const folder = putFiles(scratch(), { 'config.yaml': BASE });
    const image = await buildImage(folder, ['--workload', PROBE, '--', 'node', 'server.js']);
    const { args, printed } = await hostileHost();
    const append = `${image.record.command_line} ${RESERVE}`;
    const vm = await boot([image.disk], ['-kernel', image.uki, '-append', append, ...args]);
    expect((await firstReply(vm, '/view')).status).toBe(200);
    expect(printed()).toEqual({
      'read a table': 'DSDT',
      'read its own table': 'SSDT',
      'read a device': expect.stringMatching(/\x86\x80$/),
    });
  });
});
