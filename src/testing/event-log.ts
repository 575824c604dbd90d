/** TDX event logs: the firmware's CCEL and dstack's JSON, with the registers that they add up to. */

import { hash } from '../attest/formats/hash.ts';
import { littleEndian } from '../attest/formats/layout.ts';
import { utf8 } from '../util/bytes.ts';

export interface BootEvent {
  /** 0 to 3. */
  rtmr: number;
  /** Its SHA-384 is what is measured. */
  data: string;
  /** Defaults to EV_IPL. */
  type?: number;
}

/** One of dstack's own events, in RTMR3. */
export interface RuntimeEvent {
  event: string;
  /** Hex. */
  payload: string;
  version?: 2;
}

const EV_NO_ACTION = 3;
const EV_IPL = 13;
const DSTACK_RUNTIME = 0x08000001;
const TPM_ALG_SHA384 = 0x0c;

const u32 = (value: number): Buffer => littleEndian(value, 4);

function runtimeDigest({ event, payload, version }: RuntimeEvent): Buffer {
  return version === 2
    ? hash('sha384', JSON.stringify({ name: event, payload, type: DSTACK_RUNTIME }))
    : hash('sha384', u32(DSTACK_RUNTIME), `:${event}:`, Buffer.from(payload, 'hex'));
}

export function replay(boot: BootEvent[], runtime: RuntimeEvent[]): Buffer[] {
  return [0, 1, 2, 3].map((index) => {
    const measured = boot.filter(({ rtmr, type }) => rtmr === index && type !== EV_NO_ACTION);
    const digests = [
      ...measured.map(({ data }) => hash('sha384', data)),
      ...(index === 3 ? runtime : []).map(runtimeDigest),
    ];
    return digests.reduce((value, digest) => hash('sha384', value, digest), Buffer.alloc(48));
  });
}

/** TCG's crypto-agile log, in which register 0 is MRTD. Firmware leaves the rest of its area filled with 0xFF. */
export function writeCcel(boot: BootEvent[]): Buffer {
  const sha384 = littleEndian(TPM_ALG_SHA384, 2);
  const specId = Buffer.concat([
    ...[utf8('Spec ID Event03\0'), u32(0), Uint8Array.of(0, 2, 0, 2)],
    ...[u32(1), sha384, littleEndian(48, 2), Uint8Array.of(0)],
  ]);
  const events = boot.flatMap(({ rtmr, data, type = EV_IPL }) => {
    return [u32(rtmr + 1), u32(type), u32(1), sha384, hash('sha384', data), u32(utf8(data).length), utf8(data)];
  });
  const header = [u32(1), u32(EV_NO_ACTION), Buffer.alloc(20), u32(specId.length), specId];
  return Buffer.concat([...header, ...events, Buffer.alloc(64, 0xff)]);
}

export function writeDstackLog(boot: BootEvent[], runtime: RuntimeEvent[]): string {
  return JSON.stringify([
    ...boot.map(({ rtmr, data, type = EV_IPL }) => {
      return {
        imr: rtmr,
        event_type: type,
        digest: hash('sha384', data).toString('hex'),
        event: '',
        event_payload: '',
      };
    }),
    ...runtime.map((each) => {
      const { event, payload, version } = each;
      const digest = runtimeDigest(each).toString('hex');
      return { imr: 3, event_type: DSTACK_RUNTIME, digest, event, event_payload: payload, version };
    }),
  ]);
}
