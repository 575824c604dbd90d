/** Replays a boot event log (CCEL) or dstack's event log against a TD's runtime measurement registers. */

import { concat, equalBytes, toHex, toLatin1, utf8 } from '../../util/bytes.ts';
import { decodeText, quoted } from '../../util/text.ts';
import { digest } from '../core/crypto.ts';
import { Cursor } from '../core/cursor.ts';
import { fail, malformed } from '../core/fail.ts';
import { asArray, asCount, asHex, asObject, asString, parseJson } from '../core/json.ts';

export interface LogEvent {
  /** Counted from 0. */
  rtmr: number;
  /** Empty where dstack leaves it to be computed. */
  digest: Uint8Array;
  /** A dstack runtime event, whose digest covers its name and payload. */
  runtime?: { name: string; payload: string; measured: Uint8Array };
}

export interface EventLog {
  events: LogEvent[];
  /** The registers that must match even if the log has nothing for them. */
  required: number[];
}

export const MAX_EVENTS = 10_000;
const EV_NO_ACTION = 3;
const SHA384 = 0x0c;
export const DSTACK_RUNTIME = 0x08000001;

/** The first event lists the digest sizes that the others use (TCG PC Client firmware profile, §10.4.5.1). */
function readDigestSizes(cursor: Cursor): Map<number, number> {
  cursor.take(28);
  const header = new Cursor(cursor.take(cursor.le(4)), "the event log's header");
  if (!toLatin1(header.take(24)).startsWith('Spec ID Event03')) malformed('the event log has no Spec ID event');
  const sizes = new Map<number, number>();
  for (let count = header.le(4); count > 0; count--) sizes.set(header.le(2), header.le(2));
  return sizes.get(SHA384) === 48 ? sizes : malformed('the event log has no SHA-384 digests');
}

export function parseCcel(bytes: Uint8Array): EventLog {
  const cursor = new Cursor(bytes, 'the event log');
  const sizes = readDigestSizes(cursor);
  const last = bytes.at(-1);
  const end = last === 0 || last === 0xff ? bytes.findLastIndex((byte) => byte !== last) + 1 : bytes.length;
  const events: LogEvent[] = [];
  while (cursor.offset < end) {
    const [index, type] = [cursor.le(4), cursor.le(4)];
    if (index === 0xffffffff || (index === 0 && type === 0)) break;
    let sha384: Uint8Array | undefined;
    for (let count = cursor.le(4); count > 0; count--) {
      const algorithm = cursor.le(2);
      const value = cursor.take(sizes.get(algorithm) ?? malformed(`an event has the unknown digest ${algorithm}`));
      if (algorithm === SHA384) sha384 = value;
    }
    cursor.take(cursor.le(4));
    // Index 0 is MRTD, which cannot be extended.
    if (type === EV_NO_ACTION || index === 0) continue;
    if (index > 4 || !sha384) malformed('an event has no SHA-384 digest for one of the four registers');
    if (events.push({ rtmr: index - 1, digest: sha384 }) > MAX_EVENTS) malformed(`over ${MAX_EVENTS} events`);
  }
  return { events, required: [0, 1, 2] };
}

function readDstackEvent(entry: unknown): LogEvent {
  const event = asObject(entry, 'a dstack event');
  const rtmr = asCount(event.imr, 'imr');
  const stated = asHex(event.digest ?? '', "an event's digest");
  if (rtmr > 3 || stated.length > 48) malformed('a dstack event has an invalid register or digest');
  if (rtmr < 3) return { rtmr, digest: concat(stated, new Uint8Array(48 - stated.length)) };
  // The type is not measured on its own, so another type here could hide a runtime event.
  if (event.event_type !== DSTACK_RUNTIME) malformed('an event in RTMR3 is not a dstack runtime event');
  const name = asString(event.event, "an event's name");
  const bytes = asHex(event.event_payload, 'event_payload');
  const version = event.version ?? 1;
  if (version !== 1 && version !== 2) fail('unsupported', `dstack event version ${quoted(version)} is not supported`);
  const payload = toHex(bytes);
  const measured =
    version === 2
      ? utf8(JSON.stringify({ name, payload, type: DSTACK_RUNTIME }))
      : concat(Uint8Array.of(1, 0, 0, 8), utf8(`:${name}:`), bytes);
  return { rtmr, digest: stated, runtime: { name, payload, measured } };
}

/** The list of events, or its JSON text. */
export function parseDstackLog(log: unknown): EventLog {
  const what = 'the dstack event log';
  const events = asArray(typeof log === 'string' ? parseJson(log, what).value : log, what, MAX_EVENTS);
  return { events: events.map(readDstackEvent), required: [3] };
}

/** Either kind of log, recognised by content. */
export function parseEventLog(bytes: Uint8Array): EventLog {
  const text = decodeText(bytes)?.trim();
  return text?.startsWith('[') ? parseDstackLog(text) : parseCcel(bytes);
}

export async function replay({ events, required }: EventLog, rtmrs: string[]): Promise<string> {
  const registers = new Map(required.map((rtmr): [number, Uint8Array] => [rtmr, new Uint8Array(48)]));
  for (const { rtmr, digest: stated, runtime } of events) {
    const value = runtime ? await digest('SHA-384', runtime.measured) : stated;
    if (stated.length > 0 && !equalBytes(stated, value)) {
      fail('binding-mismatch', `the digest of the event ${quoted(runtime?.name)} does not match its payload`);
    }
    registers.set(rtmr, await digest('SHA-384', concat(registers.get(rtmr) ?? new Uint8Array(48), value)));
  }
  const covered = [...registers].sort(([a], [b]) => a - b);
  const names = (rows: typeof covered): string => rows.map(([rtmr]) => `RTMR${rtmr}`).join(', ');
  const wrong = covered.filter(([rtmr, value]) => toHex(value) !== rtmrs[rtmr]);
  if (wrong.length > 0) fail('binding-mismatch', `the event log does not replay to the quote's ${names(wrong)}`);
  return `${events.length} events replay to ${names(covered)}`;
}

/** The digests that the boot put into each register that `replay` checks, under the names that policy rules use. */
export function bootDigests({ events, required }: EventLog): Record<string, string[]> {
  const registers = [0, 1, 2].flatMap((index) => {
    const digests = events.filter(({ rtmr }) => rtmr === index).map((event) => toHex(event.digest));
    return digests.length > 0 || required.includes(index) ? [[`rt_mr${index}`, digests]] : [];
  });
  return Object.fromEntries(registers);
}

/**
 * The payloads that a rule may name: those of the runtime events that occur once. A running app can log any event, so
 * it could repeat one of the boot's. A digest does not show where a name ends, because a payload may hold the colon
 * that follows it. A name with a colon therefore counts as a repeat of its first part.
 */
export function singleEvents(events: { name: string; payload: string }[]): Record<string, string | undefined> {
  const payloads = new Map<string, string | undefined>();
  for (const { name, payload } of events) {
    const [stem = ''] = name.split(':', 1);
    payloads.set(stem, stem === name && !payloads.has(stem) ? payload : undefined);
  }
  return Object.fromEntries(payloads);
}
