/** The ways to boot that no other project has published values for. */
import { expect, it } from 'vitest';
import { measureTdx, measureUki } from '../../src/measure/index.ts';
import { sha } from '../support/evidence.js';
import { disk, edited, firmware, KERNEL, uki } from './files.js';

const eventsOf = (options) => measureTdx({ ovmf: firmware(), ...options }).events;
const namesOf = (events) => events.map(({ name }) => name.replace(/the text "(\w+).*/, '$1'));

it.each([512, 4096])('a disk with sectors of %i bytes adds its header and the entries in use', (sector) => {
  const gpt = disk(sector);
  const { rt_mr1 } = eventsOf({ uki: uki(), gpt, loaders: [KERNEL] });
  expect(namesOf(rt_mr1).join(', ')).toBe(
    "Calling, the separator, the partition table, boot loader 1, the UKI, the UKI's kernel, Exit, Exit",
  );
  const entries = [0, 256].map((offset) => gpt.subarray(2 * sector + offset).subarray(0, 128));
  const measured = sha(384, gpt.subarray(sector, sector + 92), Buffer.of(2, 0, 0, 0, 0, 0, 0, 0), ...entries);
  expect(rt_mr1[2].digest).toBe(measured.toString('hex'));
});

it('under Secure Boot the firmware does not measure the kernel of a UKI again', () => {
  const { rt_mr1 } = eventsOf({ uki: uki(), secureBoot: true });
  expect(namesOf(rt_mr1)).toEqual(['the UKI', 'Calling', 'the separator', 'Exit', 'Exit']);
});

it.each([
  ['normal', 0xffff],
  ['ask', 0xfffd],
  ['0x317', 0x317],
  ['791', 791],
  ['010', 8],
])('vga=%s is written into the boot header', (text, mode) => {
  const { rt_mr1 } = eventsOf({ kernel: KERNEL, append: `ro vga=${text} quiet` });
  expect(rt_mr1).toEqual(eventsOf({ kernel: edited(KERNEL, 0x1fa, mode & 0xff, mode >> 8), append: 'ro' }).rt_mr1);
});

it.each([
  ['a kernel', { kernel: KERNEL, append: 'ro quiet', initrdPrefix: true }],
  ['a UKI', { uki: uki({ '.initrd': undefined, '.cmdline': 'ro\nquiet \n\0' }) }],
])('without an initrd, %s measures only its command line', (_, options) => {
  const digest = sha(384, Buffer.from('ro quiet\0', 'utf16le')).toString('hex');
  expect(eventsOf(options).rt_mr2).toEqual([{ name: 'the command line', digest }]);
});

it.each(['console=ttyS0', 'ro\nconsole=hvc0'])("as QEMU's -kernel, stub 261 passes on %j and adds nothing", (line) => {
  const rtmr2 = (stub, gpt) => eventsOf({ uki: uki({ '.cmdline': line }, stub), gpt }).rt_mr2;
  expect(rtmr2(261)).toEqual(rtmr2(260, disk()));
});

it("stub 261's console and secret enter no PCR that is computed", () => {
  expect(measureUki(uki({}, 261)).pcrs[11]).toBe(measureUki(uki({}, 260)).pcrs[11]);
});
