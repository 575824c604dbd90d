/** Writes a GPU's or a switch's report: an SPDM 1.1 GET_MEASUREMENTS request and its signed response. */
import { type KeyObject, randomBytes, sign } from 'node:crypto';
import { type FieldValue, fieldBytes, littleEndian } from '../attest/formats/layout.ts';

export interface ReportContent {
  /** By the index that RIMs use. `null` leaves one out. */
  measurements: Record<number, FieldValue | null>;
  /** Opaque fields by id: bytes, text, or a number of two bytes. `null` leaves one out. */
  fields: Record<number, Uint8Array | string | number | null>;
  /** The layout of opaque data that starts with `NVDAOD`. */
  newLayout?: boolean;
}

const NEW_LAYOUT = Buffer.from('NVDAOD\0\0\x02\0\0\0', 'latin1');
const NUMBER_TYPE = 0x87;

const sized = (size: number, ...parts: Uint8Array[]): Buffer => {
  const bytes = Buffer.concat(parts);
  return Buffer.concat([littleEndian(bytes.length, size), bytes]);
};

export function writeReport(
  { measurements, fields, newLayout }: ReportContent,
  nonce: FieldValue,
  key: KeyObject,
): Buffer {
  const blocks = Object.entries(measurements).flatMap(([index, value]) =>
    value === null
      ? []
      : Buffer.concat([Buffer.of(Number(index) + 1, 1), sized(2, Buffer.of(1), sized(2, fieldBytes(value, 48)))]),
  );
  const entries = Object.entries(fields).flatMap(([id, value]) => {
    if (value === null) return [];
    const bytes =
      typeof value === 'number'
        ? littleEndian(value, 2)
        : Buffer.from(typeof value === 'string' ? `${value}\0` : value);
    const type = newLayout ? [littleEndian(typeof value === 'number' ? NUMBER_TYPE : 0, 2)] : [];
    return [littleEndian(Number(id), 2), ...type, sized(2, bytes)];
  });
  const body = Buffer.concat([
    Buffer.of(0x11, 0xe0, 1, 0xff),
    fieldBytes(nonce, 32, 'the nonce'),
    Buffer.of(0, 0x11, 0x60, 0, 0, blocks.length),
    sized(3, ...blocks),
    randomBytes(32),
    sized(2, ...(newLayout ? [NEW_LAYOUT] : []), ...entries),
  ]);
  return Buffer.concat([body, sign('sha384', body, { key, dsaEncoding: 'ieee-p1363' })]);
}
