/** dstack's `attestation`: a SCALE encoding, in which each list, text or run of bytes starts with its length. */

import { toHex } from '../../../util/bytes.ts';
import { requireReportData } from '../../binding/stated.ts';
import { Cursor, isPadding } from '../../core/cursor.ts';
import { fail, malformed } from '../../core/fail.ts';
import { asBlob } from '../../core/json.ts';
import type { Evidence, Proven } from '../../evidence.ts';
import { DSTACK_RUNTIME, MAX_EVENTS, parseDstackLog } from '../../intel/event-log.ts';
import { tdxEvidence } from '../../intel/verify.ts';
import { snpEvidence } from '../../snp/verify.ts';
import type { BoundValues } from '../../types.ts';
import { readBundles } from '../../x509/bundle.ts';
import { readCarried } from '../carried.ts';
import { readRepeated } from '../envelope.ts';
import type { Members } from '../members.ts';
import type { Wrapped } from '../types.ts';

const [TDX, SNP] = [0, 3];
const MAX_CERTIFICATES = 8;

/** The low two bits say whether the number takes one, two or four bytes. Longer ones exceed any input. */
function readLength(cursor: Cursor): number {
  const first = cursor.le(1);
  const more = [0, 1, 3][first & 3] ?? malformed('a length in the dstack attestation is too large');
  return (first >> 2) + cursor.le(more) * 64;
}

const readBytes = (cursor: Cursor): Uint8Array => cursor.take(readLength(cursor));
const readText = (cursor: Cursor): string => new TextDecoder('utf-8', { ignoreBOM: true }).decode(readBytes(cursor));

function readList<T>(cursor: Cursor, maxLength: number, read: (cursor: Cursor) => T): T[] {
  const length = readLength(cursor);
  if (length > maxLength) malformed(`a list in the dstack attestation has more than ${maxLength} entries`);
  return Array.from({ length }, () => read(cursor));
}

/** Both kinds of event get the members of the JSON log. */
function readRuntimeEvent(cursor: Cursor): { imr: number } & Record<string, unknown> {
  return { imr: 3, event_type: DSTACK_RUNTIME, event: readText(cursor), event_payload: toHex(readBytes(cursor)) };
}

function readEvent(cursor: Cursor): ReturnType<typeof readRuntimeEvent> {
  const head = { imr: cursor.le(4), event_type: cursor.le(4), digest: toHex(readBytes(cursor)) };
  return { ...readRuntimeEvent(cursor), ...head };
}

function decode(value: unknown, what: string): Record<string, unknown> {
  const cursor = new Cursor(asBlob(value, what), 'the dstack attestation');
  const [version, kind] = [cursor.le(1), cursor.le(1)];
  if (version !== 0) fail('unsupported', `version ${version} of dstack's attestation is not supported; version 0 is`);
  if (kind !== TDX && kind !== SNP) fail('unsupported', `dstack's attestation of kind ${kind} is neither TDX nor SNP`);
  const hardware =
    kind === TDX
      ? { quote: readBytes(cursor), event_log: readList(cursor, MAX_EVENTS, readEvent) }
      : {
          report: readBytes(cursor),
          certificates: readList(cursor, MAX_CERTIFICATES, readBytes),
          config: readText(cursor),
        };
  const runtime = readList(cursor, MAX_EVENTS, readRuntimeEvent);
  const parts = { ...hardware, runtime_events: runtime, report_data: cursor.take(64), vm_config: readText(cursor) };
  return isPadding(cursor.take(cursor.remaining)) ? parts : { ...parts, trailing_bytes: true };
}

const asBytes = (value: unknown): Uint8Array => value as Uint8Array;

/** `event_log` leaves out most events of the boot, so it stays unverified. Its events for RTMR3 must still replay. */
async function readTdx(parts: Members): Promise<Evidence> {
  const repeated = (parts.value.event_log as ReturnType<typeof readEvent>[]).filter(({ imr }) => imr === 3);
  const logs = [
    parts.read('runtime_events', parseDstackLog),
    ...(repeated.length > 0 ? [parseDstackLog(repeated)] : []),
  ];
  return tdxEvidence(parts.read('quote', asBytes), { logs });
}

/** SEV-SNP has no register that the events could be replayed against. */
async function readSnp(parts: Members): Promise<Evidence> {
  const bundle = readBundles(parts.read('certificates', (list) => list as Uint8Array[]));
  return snpEvidence(parts.read('report', asBytes), { bundle });
}

export async function readDstack(top: Members): Promise<Wrapped[]> {
  const parts = top.enter('attestation', decode);
  const [stated, repeated] = [parts.read('report_data', asBytes), readRepeated(top)];
  async function bind(proven: Proven): Promise<BoundValues> {
    requireReportData(proven, stated, parts.pathOf('report_data'));
    await repeated?.(proven);
    return {};
  }
  const evidence = await (parts.has('quote') ? readTdx(parts) : readSnp(parts));
  return [{ format: 'dstack', evidence, bind, carried: readCarried(top) }];
}
