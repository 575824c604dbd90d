/** 64-bit PE files, and the bytes of one that UEFI firmware measures (edk2's MeasureBootPeCoff.c). */
import { quoted } from '../util/text.ts';
import { decode } from '../verify/core/layout.ts';
import { fromBytes, hasMagic, join, read, reject, type Source, slice } from './source.ts';

/** From the PE signature to the end of the optional header's fixed fields. */
const HEADER = {
  sectionCount: [6, 2, 'number'],
  symbolsOffset: [12, 4, 'number'],
  symbolCount: [16, 4, 'number'],
  optionalSize: [20, 2, 'number'],
  magic: [24, 2, 'number'],
  headersSize: [84, 4, 'number'],
  directoryCount: [132, 4, 'number'],
} as const;
const SECTION = { memorySize: [8, 4, 'number'], size: [16, 4, 'number'], offset: [20, 4, 'number'] } as const;
const CERTIFICATES = { offset: [0, 4, 'number'], size: [4, 4, 'number'] } as const;

/** Offsets from the PE signature. */
const [OPTIONAL_HEADER, CHECKSUM, DIRECTORIES, CERTIFICATE_ENTRY] = [24, 88, 136, 168];
const [SECTION_BYTES, SYMBOL_BYTES] = [40, 18];
const PE32_PLUS = 0x20b;
const MAX_SECTIONS = 96;
const MAX_ZERO_FILL = 2 ** 28;

interface PeSection {
  name: string;
  offset: number;
  raw: Source;
  memorySize: number;
}

export interface Pe {
  file: Source;
  sections: PeSection[];
  /** What the Authenticode hash is taken of. */
  authenticode: Source;
}

function readSections(file: Source, start: number, count: number): PeSection[] {
  const table = read(file, start, count * SECTION_BYTES, 'the section table');
  return Array.from({ length: count }, (_, index) => {
    const row = table.subarray(index * SECTION_BYTES);
    const name = row.toString('latin1', 0, 8).replace(/\0.*/s, '');
    const { memorySize, size, offset } = decode(row, SECTION);
    return { name, offset, memorySize, raw: slice(file, size && offset, size, `the section ${quoted(name)}`) };
  });
}

/** The symbols and their names come last in an unsigned file, where nothing else would show a cut. */
function requireSymbols(file: Source, offset: number, count: number): void {
  const names = offset + count * SYMBOL_BYTES;
  slice(file, names, read(file, names, 4, 'the symbol table').readUInt32LE(), 'the symbol table');
}

/** `expected` says what the file should be, such as "a unified kernel image". */
export function parsePe(file: Source, expected: string): Pe {
  const start = hasMagic(file, 0, 'MZ') ? read(file, 0x3c, 4, 'the DOS header').readUInt32LE() : undefined;
  if (start === undefined) reject(file, `expected ${expected}, found no PE header`);
  const header = decode(read(file, start, DIRECTORIES, 'the PE header'), HEADER);
  if (!hasMagic(file, start, 'PE\0\0') || header.magic !== PE32_PLUS) {
    reject(file, `expected ${expected}, found no 64-bit PE header`);
  }
  const { sectionCount, headersSize, directoryCount } = header;
  if (sectionCount > MAX_SECTIONS) reject(file, `expected at most ${MAX_SECTIONS} sections, found ${sectionCount}`);
  const table = start + OPTIONAL_HEADER + header.optionalSize;
  if (start + DIRECTORIES + 8 * directoryCount > table || table + sectionCount * SECTION_BYTES > headersSize) {
    reject(file, 'expected the PE directories and section table to lie within the headers');
  }
  const sections = readSections(file, table, sectionCount);
  if (header.symbolsOffset > 0 && header.symbolCount > 0)
    requireSymbols(file, header.symbolsOffset, header.symbolCount);

  const stored = sections.filter(({ raw }) => raw.size > 0).sort((a, b) => a.offset - b.offset);
  let end = headersSize;
  for (const { name, offset, raw } of stored) {
    if (offset < end) reject(file, `expected sections that do not overlap, found ${quoted(name)} at byte ${offset}`);
    end = offset + raw.size;
  }
  const entry = directoryCount > 4 ? read(file, start + CERTIFICATE_ENTRY, 8, 'the PE header') : Buffer.alloc(0);
  const signature = decode(entry, CERTIFICATES);
  if (signature.size > 0) {
    slice(file, signature.offset, signature.size, 'the signature');
    if (signature.offset < end) reject(file, 'expected the signature to follow the sections');
  }

  const range = (from: number, to: number): Source => slice(file, from, to - from, 'the headers');
  const skipped = entry.length > 0 ? start + CERTIFICATE_ENTRY : headersSize;
  const authenticode = join(file.name, [
    range(0, start + CHECKSUM),
    range(start + CHECKSUM + 4, skipped),
    range(skipped + entry.length, headersSize),
    ...stored.map(({ raw }) => raw),
    // Firmware counts the bytes that it has hashed and goes on from there. It adds no padding, unlike a signer.
    range(
      stored.reduce((sum, { raw }) => sum + raw.size, headersSize),
      file.size - signature.size,
    ),
  ]);
  return { file, sections, authenticode };
}

/** A section as it is in memory, unless it is absent or empty. */
export function contentOf({ file, sections }: Pe, name: string): Source | undefined {
  const [section, second] = sections.filter((one) => one.name === name);
  if (second) reject(file, `expected one ${name} section, found several`);
  if (!section?.memorySize) return undefined;
  const fill = Math.max(section.memorySize - section.raw.size, 0);
  if (fill > MAX_ZERO_FILL) reject(file, `expected ${name} to end in at most ${MAX_ZERO_FILL} zeros, found ${fill}`);
  const stored = slice(section.raw, 0, section.memorySize - fill, name);
  return join(`${file.name} (${name})`, [stored, fromBytes(Buffer.alloc(fill))]);
}
