/** Small files in each format that `measure` reads. None of them boots. */
import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';

/** Content is text, bytes or a list of bytes, so that a benchmark can repeat one buffer. */
const partsOf = (content) => [content].flat().map((part) => (Buffer.isBuffer(part) ? part : Buffer.from(part)));
const sizeOf = (parts) => parts.reduce((sum, part) => sum + part.length, 0);

export const filler = (size, seed = '') => createHash('shake128', { outputLength: size }).update(seed).digest();

function le(size, ...values) {
  return Buffer.concat(values.map((value) => Buffer.from(value.toString(16).padStart(2 * size, '0'), 'hex').reverse()));
}

const be = (size, value) => le(size, value).reverse();

/** Zeros with these bytes at these offsets. */
function block(size, fields) {
  const bytes = Buffer.alloc(size);
  for (const [offset, value] of Object.entries(fields)) bytes.set(Buffer.from(value), Number(offset));
  return bytes;
}

/** A copy with these bytes at this offset. */
export function edited(bytes, offset, ...values) {
  const copy = Buffer.from(bytes);
  copy.set(values, offset);
  return copy;
}

export const PE = { start: 0x40, sections: 0x148 };

/** `sections` is a list of names and contents. `fields` go into the headers. */
function peParts(sections, fields = {}) {
  let offset = 0x400;
  const [rows, parts] = [[], []];
  for (const [name, content] of sections) {
    const data = partsOf(content);
    const [size, padding] = [sizeOf(data), -sizeOf(data) & 0x1ff];
    rows.push(block(40, { 0: name, 8: le(4, size, offset, size + padding, offset) }));
    parts.push(...data, Buffer.alloc(padding));
    offset += size + padding;
  }
  const headers = block(0x400, {
    ...{ 0: 'MZ', 60: le(4, PE.start), 64: 'PE', 68: le(2, 0x8664, rows.length), 84: le(2, 240) },
    ...{ 88: le(2, 0x20b), 148: le(4, 0x400), 196: le(4, 16), [PE.sections]: Buffer.concat(rows), ...fields },
  });
  return [headers, ...parts];
}

export const pe = (...args) => Buffer.concat(peParts(...args));

export const KERNEL = pe([['.text', filler(3000, 'kernel')]], { 514: 'HdrS', 518: le(2, 0x20f), 566: le(2, 2) });

/** `changes` adds sections, or with `undefined` removes them. */
export function ukiParts(changes = {}, stub = 252) {
  const sections = {
    '.sdmagic': `#### LoaderInfo: systemd-stub ${stub}.1 ####`,
    '.osrel': 'ID=test\n',
    '.cmdline': 'ro quiet\n',
    '.linux': KERNEL,
    '.initrd': 'an initrd',
    ...changes,
  };
  return peParts(Object.entries(sections).filter(([, content]) => content !== undefined));
}

export const uki = (...args) => Buffer.concat(ukiParts(...args));

/** SEV sections are an address, a size and a kind. TDX sections are an offset, a size, an address and attributes. */
export function firmware({
  sev = [
    [0x800000, 0x2000, 1],
    [0x802000, 0x1000, 2],
    [0x803000, 0x1000, 3],
    [0x804000, 0x1000, 0x10],
  ],
  tdx = [
    [0, 0x2000, 0xffffe000, 1],
    [0, 0, 0x800000, 0, 0x2000],
  ],
  hashes = 0x804c00,
  start = 0xffffb004,
  patchRevision = 1,
} = {}) {
  const entry = (id, data) => Buffer.concat([data, le(2, data.length + 18), Buffer.from(id, 'hex')]);
  const metadata = (magic, rows) =>
    Buffer.concat([Buffer.from(magic), le(4, 16 + sizeOf(rows), 1, rows.length), ...rows]);
  const tdxRow = ([offset, size, address, attributes, memory = size]) =>
    Buffer.concat([le(4, offset, size), le(8, address, memory), le(4, 0, attributes)]);
  const entries = Buffer.concat([
    ...(patchRevision === null ? [] : [entry('e47b1c5da6930e4fb8d26a41c07e39f5', le(4, patchRevision))]),
    entry('de71f7007e1acb4f890e68c77e2fb44e', le(4, start)),
    entry('1f3755723b3a044b927b1da6efa8d454', le(4, hashes, 0x400)),
    entry('666588dc4a989847a75e5585a7bf67cc', le(4, 0x400)),
    entry('35657ae44a989847865e4685a7bf8ec2', le(4, 0x200)),
  ]);
  const footer = entry('de82b596b21ff745baeaa366c55a082d', entries);
  return block(0x2000, {
    0: filler(0x1c00, 'firmware'),
    7168: metadata(
      'ASEV',
      sev.map((row) => le(4, ...row)),
    ),
    7680: metadata('TDVF', tdx.map(tdxRow)),
    [0x2000 - 32 - footer.length]: footer,
  });
}

export const EIF_SECTIONS = [
  [1, 'a kernel'],
  [2, 'ro quiet'],
  [5, '{}'],
  [3, 'init'],
  [3, 'application'],
];

/** `sections` is a list of types and contents. */
export function eifParts(sections = EIF_SECTIONS) {
  const header = block(548, { 0: '.eif', 4: be(2, 4), 26: be(2, sections.length) });
  const parts = [];
  for (const [index, [type, content]] of sections.entries()) {
    const data = partsOf(content);
    header.set(be(8, 548 + sizeOf(parts)), 28 + 8 * index);
    header.set(be(8, sizeOf(data)), 284 + 8 * index);
    parts.push(block(12, { 0: be(2, type), 4: be(8, sizeOf(data)) }), ...data);
  }
  const checksum = parts.reduce((sum, part) => crc32(part, sum), crc32(header.subarray(0, 544)));
  header.writeUInt32BE(checksum, 544);
  return [header, ...parts];
}

export const eif = (...args) => Buffer.concat(eifParts(...args));

/** The start of a disk that has two of its four entries in use. */
export function disk(sector = 512) {
  const table = block(512, { 0: filler(128, 'first'), 256: filler(128, 'third') });
  const header = block(92, { 0: 'EFI PART', 12: le(4, 92), 72: le(8, 2), 80: le(4, 4, 128, crc32(table)) });
  header.writeUInt32LE(crc32(header), 16);
  return block(3 * sector, { [sector]: header, [2 * sector]: table });
}
