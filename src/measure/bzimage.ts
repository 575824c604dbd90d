/** The boot header that QEMU fills in before the firmware measures a kernel (QEMU's hw/i386/x86-common.c). */
import { quoted } from '../util/text.ts';
import { refuse } from '../util/typed.ts';
import type { Kernel } from './kernel.ts';
import { fromBytes, hasMagic, join, read, reject, type Source, slice } from './source.ts';

/** Offsets in the file, under their names in Linux's Documentation/arch/x86/boot.rst. */
const FIELD = {
  vid_mode: 0x1fa,
  header: 0x202,
  version: 0x206,
  type_of_loader: 0x210,
  loadflags: 0x211,
  ramdisk_image: 0x218,
  ramdisk_size: 0x21c,
  heap_end_ptr: 0x224,
  cmd_line_ptr: 0x228,
  initrd_addr_max: 0x22c,
  xloadflags: 0x236,
};
const HEADER_BYTES = 0x238;
const [CAN_USE_HEAP, CAN_BE_LOADED_ABOVE_4G] = [0x80, 2];
const VIDEO_MODES = { normal: 0xffff, ext: 0xfffe, ask: 0xfffd };

/** From this size on, a q35 machine has only 2 GiB of its memory below 4 GiB. */
const SPLIT_MEMORY = 2816 * 2 ** 20;
const ACPI_BYTES = 0x28000;

export function requireBzImage(image: Source): void {
  if (!hasMagic(image, FIELD.header, 'HdrS')) {
    reject(image, 'expected a Linux bzImage, found no boot header; a unified kernel image is given as the UKI');
  }
  const version = read(image, FIELD.version, 2, 'the boot header').readUInt16LE();
  if (version < 0x20c) reject(image, `expected boot protocol 2.12 or later, found ${version >> 8}.${version & 0xff}`);
}

/** QEMU takes the first `vga=` anywhere in the text, and reads a number as C does. */
function videoMode(append: string): number | undefined {
  const value = /vga=([^ ]*)/.exec(append)?.[1];
  if (value === undefined) return undefined;
  const named = Object.entries(VIDEO_MODES).find(([name]) => value.startsWith(name));
  const number = /^(0x[\da-f]+|0[0-7]*|[1-9]\d*)$/i.test(value) ? Number(value.replace(/^0(?=\d)/, '0o')) : Number.NaN;
  const mode = named?.[1] ?? number;
  return mode <= 0xffff ? mode : refuse('append', `expected a video mode after vga=, found ${quoted(value)}`);
}

function initrdAddress(header: Buffer, initrd: Source, memory: number): number {
  const anywhere = header.readUInt16LE(FIELD.xloadflags) & CAN_BE_LOADED_ABOVE_4G;
  const limit = anywhere ? 0xffffffff : header.readUInt32LE(FIELD.initrd_addr_max);
  const top = Math.min(limit, (memory >= SPLIT_MEMORY ? 2 ** 31 : memory) - ACPI_BYTES - 1);
  if (initrd.size >= top) {
    reject(initrd, `expected under ${top} bytes, which is all that QEMU can place in this guest, found ${initrd.size}`);
  }
  return Math.floor((top - initrd.size) / 4096) * 4096;
}

/** `memory` is the guest's, in bytes. */
export function patchHeader({ image, initrd, append }: Kernel, memory = SPLIT_MEMORY): Source {
  const header = read(image, 0, HEADER_BYTES, 'the boot header');
  const mode = videoMode(append);
  if (mode !== undefined) header.writeUInt16LE(mode, FIELD.vid_mode);
  header.writeUInt8(0xb0, FIELD.type_of_loader);
  header.writeUInt8(header.readUInt8(FIELD.loadflags) | CAN_USE_HEAP, FIELD.loadflags);
  header.writeUInt16LE(0xfe00, FIELD.heap_end_ptr);
  header.writeUInt32LE(0x20000, FIELD.cmd_line_ptr);
  if (initrd) {
    header.writeUInt32LE(initrdAddress(header, initrd, memory), FIELD.ramdisk_image);
    header.writeUInt32LE(initrd.size, FIELD.ramdisk_size);
  }
  return join(image.name, [fromBytes(header), slice(image, HEADER_BYTES, image.size - HEADER_BYTES, 'the kernel')]);
}
