/** The command line and initrd as systemd's stub passes them to the kernel (systemd's src/boot/). */
import { MAX_COMMAND_LINE } from './kernel.ts';
import { contentOf } from './pe.ts';
import { fromBytes, join, read, reject, type Source } from './source.ts';
import type { Uki } from './uki.ts';

/** The stub adds an archive to the initrd for each of these, and no known value shows how. */
const FURTHER_ARCHIVES = ['.ucode', '.pcrsig', '.pcrpkey'];

export function commandLineOf(uki: Uki): string {
  const section = contentOf(uki, '.cmdline') ?? reject(uki.file, 'expected a .cmdline section, found none');
  if (section.size > MAX_COMMAND_LINE) {
    reject(section, `expected at most ${MAX_COMMAND_LINE} bytes, found ${section.size}`);
  }
  const bytes = read(section, 0, section.size, '.cmdline');
  const text = bytes.subarray(0, bytes.findLastIndex((byte) => byte > 0x20) + 1);
  const line = Buffer.from(text.map((byte) => (byte > 0 && byte < 0x20 ? 0x20 : byte))).toString('latin1');
  // Versions of the stub differ over the rest.
  if (!/^[!-~][ -~]*$/.test(line)) reject(section, 'expected ASCII text that does not start with a space');
  // cmdline_append_console in console.c
  if (uki.stub >= 261 && !/(^| )console=/.test(line)) {
    reject(
      section,
      `RTMR2 cannot be computed, because stub ${uki.stub} adds the console that it finds on the host; ` +
        'name one in the command line, such as console=ttyS0',
    );
  }
  return line;
}

function padded(source: Source): Source[] {
  return [source, fromBytes(Buffer.alloc(-source.size & 3))];
}

/** One entry of a "newc" cpio archive. */
function cpioEntry(inode: number, mode: number, path: string, content = fromBytes(Buffer.alloc(0))): Source[] {
  const fields = [inode, mode, 0, 0, 1, 0, content.size, 0, 0, 0, 0, path.length + 1, 0];
  const hex = fields.map((field) => field.toString(16).padStart(8, '0')).join('');
  // The stub's trailer is a literal, with a capital digit.
  const header = `070701${inode === 0 ? hex.toUpperCase() : hex}${path}\0`;
  return [...padded(fromBytes(Buffer.from(header))), ...padded(content)];
}

export function initrdOf(uki: Uki, fromDisk: boolean): Source | undefined {
  // boot-secret.c needs the random seed that the stub sets up only from an EFI system partition.
  if (uki.stub >= 261 && fromDisk) {
    reject(
      uki.file,
      `RTMR2 cannot be computed, because stub ${uki.stub} adds a random secret to the initrd when it boots from a disk; ` +
        "use stub 260 or earlier, or boot the UKI as QEMU's -kernel",
    );
  }
  const further = FURTHER_ARCHIVES.find((name) => contentOf(uki, name));
  if (further) reject(uki.file, `RTMR2 cannot be computed for an image with a ${further} section; leave it out`);
  const initrd = contentOf(uki, '.initrd');
  const release = uki.stub >= 257 && contentOf(uki, '.osrel');
  if (!release) return initrd;
  return join(uki.file.name, [
    ...(initrd ? padded(initrd) : []),
    ...cpioEntry(1, 0o040555, '.extra'),
    ...cpioEntry(2, 0o100444, '.extra/os-release', release),
    ...cpioEntry(0, 0, 'TRAILER!!!'),
  ]);
}
