/** OVMF's footer table, and the SEV and TDX metadata that it points to (edk2's OvmfPkg/ResetVector). */
import { type ImageFile, open, read, reject } from './source.ts';

export const PAGE = 4096;

const FOOTER = '96b582de-1fb2-45f7-baea-a366c55a082d';
const RESET_VECTOR_BYTES = 32;
/** An entry ends with its length and its GUID. */
const TRAILER_BYTES = 18;
const MAX_FIRMWARE_BYTES = 2 ** 26;
const MAX_SECTIONS = 64;
const MAX_LAUNCH_BYTES = 2 ** 28;

const METADATA = {
  SEV: { id: 'dc886566-984a-4798-a75e-5585a7bf67cc', magic: 'ASEV', rowBytes: 12 },
  TDX: { id: 'e47a6535-984a-4798-865e-4685a7bf8ec2', magic: 'TDVF', rowBytes: 32 },
};

const KERNEL_ONLY = { id: '5d1c7be4-93a6-4f0e-b8d2-6a41c07e39f5', oldestSafeRevision: 1 };

export interface Firmware {
  name: string;
  bytes: Buffer;
  /** The footer table's data, by GUID in hex. */
  entries: Map<string, Buffer>;
}

/** A GUID as EFI stores it, with its first three fields little-endian. */
export function guid(text: string): Buffer {
  const fields = text.split('-').map((hex) => Buffer.from(hex, 'hex'));
  return Buffer.concat(fields.map((field, index) => (index < 3 ? field.reverse() : field)));
}

export function parseFirmware(ovmf: ImageFile): Firmware {
  const file = open(ovmf, 'the firmware', MAX_FIRMWARE_BYTES);
  const bytes = read(file, 0, file.size, 'the firmware');
  const footed = bytes.subarray(0, -RESET_VECTOR_BYTES);
  if (file.size % PAGE !== 0 || !footed.subarray(-16).equals(guid(FOOTER))) {
    reject(file, 'expected OVMF firmware, found no footer table at its end; is the file whole?');
  }
  const lastEntry = (table: Buffer): Buffer => {
    const length = table.length < TRAILER_BYTES ? 0 : table.readUInt16LE(table.length - TRAILER_BYTES);
    if (length < TRAILER_BYTES || length > table.length) reject(file, "an entry of OVMF's footer table does not fit");
    return table.subarray(-length, -TRAILER_BYTES);
  };
  const entries = new Map<string, Buffer>();
  for (let table = lastEntry(footed); table.length > 0; ) {
    const [id, data] = [table.subarray(-16).toString('hex'), lastEntry(table)];
    if (entries.has(id)) reject(file, "OVMF's footer table has an entry twice");
    entries.set(id, data);
    table = table.subarray(0, -data.length - TRAILER_BYTES);
  }
  return { name: file.name, bytes, entries };
}

/** The number that an entry of the footer table starts with, or 0 if there is none. */
export function footerValue({ entries }: Firmware, id: string): number {
  const data = entries.get(guid(id).toString('hex'));
  return data && data.length >= 4 ? data.readUInt32LE() : 0;
}

/**
 * Whether this is a build of image/firmware, which starts QEMU's `-kernel` and nothing else. The mark catches a
 * mistake, not a forgery: whoever supplies the firmware is trusted in any case.
 */
export function startsOnlyKernel(ovmf: ImageFile): boolean {
  return footerValue(parseFirmware(ovmf), KERNEL_ONLY.id) >= KERNEL_ONLY.oldestSafeRevision;
}

/** The undecoded sections of one kind of metadata. */
export function metadataRows(firmware: Firmware, tee: keyof typeof METADATA): Buffer[] {
  const { id, magic, rowBytes } = METADATA[tee];
  const distance = footerValue(firmware, id);
  const table = firmware.bytes.subarray(-distance);
  if (distance < 16 || distance > table.length || table.toString('latin1', 0, 4) !== magic) {
    reject(firmware, `expected firmware that is built for ${tee}, found no ${tee} metadata`);
  }
  const [length, version, count] = [table.readUInt32LE(4), table.readUInt32LE(8), table.readUInt32LE(12)];
  if (version !== 1) reject(firmware, `expected version 1 of the ${tee} metadata, found ${version}`);
  if (count === 0 || count > MAX_SECTIONS || 16 + count * rowBytes > Math.min(length, distance)) {
    reject(firmware, `expected 1 to ${MAX_SECTIONS} ${tee} sections that fit their table, found ${count}`);
  }
  return Array.from({ length: count }, (_, index) => table.subarray(16 + index * rowBytes));
}

/** Checks the memory that the host must fill before the guest starts. */
export function requirePages(firmware: Firmware, sections: { address: number; size: number }[]): void {
  if (sections.some(({ address, size }) => address % PAGE !== 0 || size % PAGE !== 0 || address >= 2 ** 52)) {
    reject(firmware, 'expected sections of whole pages within physical memory');
  }
  const total = sections.reduce((sum, { size }) => sum + size, 0);
  if (total > MAX_LAUNCH_BYTES)
    reject(firmware, `expected sections of at most ${MAX_LAUNCH_BYTES} bytes, found ${total}`);
}
