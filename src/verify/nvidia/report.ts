/** A device's report: an SPDM 1.1 GET_MEASUREMENTS request and its response (DMTF DSP0274), with NVIDIA's own fields. */

import { toHex, toLatin1 } from '../../util/bytes.ts';
import { quoted } from '../../util/text.ts';
import { Cursor, isZero, littleEndian } from '../core/cursor.ts';
import { fail, malformed } from '../core/fail.ts';
import type { GpuMode } from '../types.ts';

/** The ids of the opaque fields that are used. Others are kept, since each driver adds some. */
export const FIELD = {
  driverVersion: 3,
  vbiosVersion: 6,
  decoder: 11,
  chipSku: 15,
  project: 17,
  projectSku: 18,
  fwid: 20,
  protectedPcie: 21,
  switchIds: 22,
  gpuIds: 26,
  layoutVersion: 34,
  chip: 35,
  mode: 36,
} as const;

export interface Report {
  /** The caller's. */
  nonce: Uint8Array;
  /** By the index that RIMs use, which is the block's less one. */
  measurements: Map<number, Uint8Array>;
  /** Only the newer layout gives a `type`. */
  fields: Map<number, { type?: number; value: Uint8Array }>;
  signed: Uint8Array;
  signature: Uint8Array;
}

const SPDM_1_1 = 0x11;
const MAX_BYTES = 8192;
const MAX_LAYOUT = 2;
const MODES: GpuMode[] = ['single', 'nvlink', 'ppcie'];

function expect(found: Uint8Array, hex: string, what: string): void {
  if (toHex(found) !== hex) malformed(`${what} of an NVIDIA report should be ${hex}, found ${toHex(found)}`);
}

function readMeasurements(bytes: Uint8Array, count: number): Report['measurements'] {
  const cursor = new Cursor(bytes, "an NVIDIA report's list of measurements");
  const measurements: Report['measurements'] = new Map();
  for (let block = 0; block < count; block++) {
    const [index, format, size] = [cursor.le(1), cursor.le(1), cursor.le(2)];
    cursor.skip(1);
    const value = cursor.take(cursor.le(2));
    if (format !== 1 || size !== value.length + 3)
      malformed(`block ${index} of an NVIDIA report is not in DMTF's form`);
    if (index === 0 || measurements.has(index - 1)) malformed(`an NVIDIA report has a stray block ${index}`);
    measurements.set(index - 1, value);
  }
  cursor.end();
  return measurements;
}

function readFields(bytes: Uint8Array): Report['fields'] {
  const cursor = new Cursor(bytes, "an NVIDIA report's opaque data");
  const header = toLatin1(bytes.subarray(0, 6)) === 'NVDAOD' ? cursor.take(12) : undefined;
  const requireKnown = (profile: number, version: number): void => {
    if (profile === 0 && version <= MAX_LAYOUT) return;
    fail('unsupported', `opaque data of profile ${profile} and version ${version} is not supported`);
  };
  if (header) requireKnown(littleEndian(header.subarray(6, 8)), header[8] ?? 0);
  const fields: Report['fields'] = new Map();
  while (cursor.remaining > 0) {
    const id = cursor.le(2);
    if (fields.has(id)) malformed(`an NVIDIA report has field ${id} twice`);
    fields.set(id, { type: header && cursor.le(2), value: cursor.take(cursor.le(2)) });
  }
  const version = fields.get(FIELD.layoutVersion);
  if (!header && version) requireKnown(0, littleEndian(version.value));
  return fields;
}

export function parseReport(bytes: Uint8Array): Report {
  if (bytes.length > MAX_BYTES) malformed(`an NVIDIA report is over the limit of ${MAX_BYTES} bytes`);
  const cursor = new Cursor(bytes, 'an NVIDIA report');
  const report = readReport(bytes, cursor);
  cursor.end();
  return report;
}

/** The report at the start of a file, and the bytes after it. */
export function parseLeadingReport(bytes: Uint8Array): [Report, Uint8Array] {
  const cursor = new Cursor(bytes.subarray(0, MAX_BYTES), `an NVIDIA report, which may have ${MAX_BYTES} bytes,`);
  return [readReport(bytes, cursor), bytes.subarray(cursor.offset)];
}

function readReport(bytes: Uint8Array, cursor: Cursor): Report {
  const version = cursor.le(1);
  if (version !== SPDM_1_1 && version >> 4 === 1) fail('unsupported', `SPDM 1.${version & 15} is not supported`);
  cursor.skip(3);
  expect(bytes.subarray(0, 4), '11e001ff', 'the request');
  const nonce = cursor.take(32);
  expect(cursor.take(3), '001160', 'the slot and response code');
  cursor.skip(2);
  const count = cursor.le(1);
  const measurements = readMeasurements(cursor.take(cursor.le(3)), count);
  // The device's own nonce.
  cursor.skip(32);
  const fields = readFields(cursor.take(cursor.le(2)));
  const signed = bytes.subarray(0, cursor.offset);
  const signature = cursor.take(96);
  return { nonce, measurements, fields, signed, signature };
}

export function bytesOf({ fields }: Report, name: keyof typeof FIELD): Uint8Array | undefined {
  return fields.get(FIELD[name])?.value;
}

/** These texts go into URLs and file names, so few characters are allowed. */
export function textOf(report: Report, name: keyof typeof FIELD): string {
  const bytes = bytesOf(report, name) ?? malformed(`an NVIDIA report lacks field ${FIELD[name]}`);
  const text = toLatin1(bytes.subarray(0, bytes.findLastIndex(Boolean) + 1));
  return /^\w[\w.-]{0,31}$/.test(text) ? text : malformed(`field ${FIELD[name]} of a report holds ${quoted(text)}`);
}

/** A switch has no driver field, and gives its version as text. */
export function versionsOf(report: Report): { driver_version?: string; vbios_version: string } {
  if (!bytesOf(report, 'driverVersion')) return { vbios_version: textOf(report, 'vbiosVersion').toUpperCase() };
  const bytes = bytesOf(report, 'vbiosVersion');
  if (bytes?.length !== 8) malformed("a GPU's report has no VBIOS version of 8 bytes");
  const parts = [3, 2, 1, 0, 4].map((at) => toHex(bytes.subarray(at, at + 1)).toUpperCase());
  return { driver_version: textOf(report, 'driverVersion'), vbios_version: parts.join('.') };
}

/** Drivers before 580 say only whether a GPU is in Protected PCIe mode. */
export function statedMode(report: Report): GpuMode | undefined {
  const bytes = bytesOf(report, 'mode');
  const isProtected = bytesOf(report, 'protectedPcie')?.[0] === 0xaa;
  if (!bytes) return isProtected ? 'ppcie' : undefined;
  const mode = bytes.length > 0 ? MODES[littleEndian(bytes)] : undefined;
  if (!mode) fail('unsupported', `the GPU mode "${toHex(bytes)}" is not supported`);
  return isProtected && mode !== 'ppcie' ? malformed(`a report states both Protected PCIe and ${mode} mode`) : mode;
}

/** The 8-byte device ids in a field, in hex, less the zeros of dead links. */
export function idsIn(bytes: Uint8Array = new Uint8Array()): string[] {
  const ids = Array.from({ length: bytes.length >> 3 }, (_, at) => bytes.subarray(8 * at, 8 * at + 8));
  return ids.filter((id) => !isZero(id)).map(toHex);
}
