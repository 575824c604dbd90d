/** Binary structures described as tables of fields. */
import { toHex } from '../../util/bytes.ts';
import { littleEndian } from './cursor.ts';

export type Layout = Record<string, readonly [offset: number, size: number, type: 'hex' | 'number']>;

export type Decoded<L extends Layout> = { -readonly [Name in keyof L]: L[Name][2] extends 'hex' ? string : number };

/** Flag names by bit number, counted from the low bit of the first byte. */
export type Bits = Record<string, number>;

export type DecodedBits<B extends Bits> = { -readonly [Name in keyof B]: boolean };

export function fieldOf<Bytes extends Uint8Array>(
  bytes: Bytes,
  [offset, size]: readonly [number, number, string?],
): Bytes {
  return bytes.subarray(offset, offset + size) as Bytes;
}

/** The caller has checked that `bytes` is long enough. Numbers are little-endian. */
export function decode<L extends Layout>(bytes: Uint8Array, layout: L): Decoded<L> {
  const fields: Record<string, string | number> = {};
  for (const name of Object.keys(layout)) {
    const [offset, size, type] = layout[name] as Layout[string];
    const value = bytes.subarray(offset, offset + size);
    fields[name] = type === 'hex' ? toHex(value) : littleEndian(value);
  }
  return fields as Decoded<L>;
}

const isSet = (bytes: Uint8Array, bit: number): boolean => (((bytes[bit >> 3] ?? 0) >> (bit & 7)) & 1) === 1;

export function setBits(bytes: Uint8Array): number[] {
  const bits: number[] = [];
  for (let bit = 0; bit < bytes.length * 8; bit++) if (isSet(bytes, bit)) bits.push(bit);
  return bits;
}

export function decodeFlags<B extends Bits>(bytes: Uint8Array, bits: B): DecodedBits<B> {
  const flags: Record<string, boolean> = {};
  for (const [name, bit] of Object.entries(bits)) flags[name] = isSet(bytes, bit);
  return flags as DecodedBits<B>;
}

export function unknownBits(bytes: Uint8Array, bits: Bits): number[] {
  const known = Object.values(bits);
  return setBits(bytes).filter((bit) => !known.includes(bit));
}
