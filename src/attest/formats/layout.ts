/** Fixed-size little-endian structures, written and read from a table of fields. */
import { fromHex } from '../../util/bytes.ts';

/** Each field's offset and size in bytes. The verifier's tables also give its type. */
export type StructLayout = Record<string, readonly [offset: number, size: number, type?: string]>;

/** A number is written little-endian. Bytes, or their hex, are padded with zeros. */
export type FieldValue = number | bigint | string | Uint8Array;

export type StructValues<L extends StructLayout> = { [Name in keyof L]?: FieldValue };

export function littleEndian(value: number | bigint, size: number): Buffer {
  const big = BigInt(value);
  if (big < 0n || big >> BigInt(8 * size) > 0n) throw new RangeError(`${value} does not fit in ${size} bytes`);
  return Buffer.from(big.toString(16).padStart(2 * size, '0'), 'hex').reverse();
}

export function bigEndian(value: number | bigint, size: number): Buffer {
  return littleEndian(value, size).reverse();
}

export function fieldBytes(value: FieldValue, size: number, name = 'the value'): Buffer {
  if (typeof value === 'number' || typeof value === 'bigint') return littleEndian(value, size);
  const bytes = typeof value === 'string' ? fromHex(value) : value;
  if (!bytes || bytes.length > size) throw new RangeError(`${name} must be at most ${size} bytes, or their hex`);
  return Buffer.concat([bytes], size);
}

/** Fields that are not given stay zero. */
export function pack<L extends StructLayout>(layout: L, size: number, fields: StructValues<L>): Buffer {
  const bytes = Buffer.alloc(size);
  for (const [name, value] of Object.entries<FieldValue | undefined>(fields)) {
    if (value === undefined) continue;
    const place = layout[name];
    if (!place) throw new RangeError(`unknown field ${name}; expected one of ${Object.keys(layout).join(', ')}`);
    bytes.set(fieldBytes(value, place[1], name), place[0]);
  }
  return bytes;
}
