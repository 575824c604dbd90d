/** TPM 2.0's command framing (part 1, section 18), with empty-password authorisation. All of it is big-endian. */

import { type FileHandle, open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { backOff } from '../../../util/deadline.ts';
import { u16, u32 } from '../../formats/tpm.ts';
import { exists, explained, pathOf } from '../../host/files.ts';
import type { MachineOptions } from '../../types.ts';

export interface Command {
  /** For error messages. */
  name: string;
  code: number;
  handles?: number[];
  /** The first handle needs authorisation. */
  authorised?: boolean;
  parameters?: Uint8Array[];
}

/** Reads a reply's parameters in order. */
export interface TpmReply {
  bytes(size: number): Buffer;
  number(size: number): number;
  /** A TPM2B. */
  sized(): Buffer;
}

export type Tpm = (command: Command) => Promise<TpmReply>;

export class TpmError extends Error {
  override readonly name: string = 'TpmError';
  readonly responseCode: number;

  constructor(command: string, responseCode: number) {
    super(`the TPM refused ${command} with response code 0x${responseCode.toString(16)}`);
    this.responseCode = responseCode;
  }
}

const NO_SESSIONS = 0x8001;
const SESSIONS = 0x8002;
/** The area's size, then TPM_RS_PW with no nonce, attributes or password. */
const EMPTY_PASSWORD = Buffer.concat([u32(9), u32(0x40000009), Buffer.alloc(5)]);
/** TPM_RC_YIELDED, TPM_RC_TESTING and TPM_RC_RETRY. */
const TRY_AGAIN = [0x908, 0x90a, 0x922];
const MAX_TRIES = 6;

function reader(body: Buffer): TpmReply {
  let at = 0;
  function bytes(size: number): Buffer {
    if (at + size > body.length) throw new Error("the TPM's reply is cut short");
    at += size;
    return body.subarray(at - size, at);
  }
  const number = (size: number): number => bytes(size).readUIntBE(0, size);
  return { bytes, number, sized: () => bytes(number(2)) };
}

async function send(device: FileHandle, command: Command): Promise<TpmReply> {
  const { name, code, handles = [], authorised, parameters = [] } = command;
  const body = Buffer.concat([u32(code), ...handles.map(u32), ...(authorised ? [EMPTY_PASSWORD] : []), ...parameters]);
  const message = Buffer.concat([u16(authorised ? SESSIONS : NO_SESSIONS), u32(6 + body.length), body]);
  for (let tries = 1; ; tries++) {
    await device.write(message);
    const { buffer, bytesRead } = await device.read(Buffer.alloc(4096), 0, 4096, null);
    const reply = reader(buffer.subarray(0, bytesRead));
    const [tag, , responseCode] = [reply.number(2), reply.number(4), reply.number(4)];
    // None of our commands returns a handle, so the parameters come next.
    if (responseCode === 0) return tag === SESSIONS ? reader(reply.bytes(reply.number(4))) : reply;
    if (!TRY_AGAIN.includes(responseCode) || tries === MAX_TRIES) throw new TpmError(name, responseCode);
    await sleep(backOff(tries, 20));
  }
}

async function hold<T>(path: string, use: (tpm: Tpm) => Promise<T>): Promise<T> {
  try {
    const device = await open(path, 'r+');
    return await use((command) => send(device, command)).finally(() => device.close());
  } catch (error) {
    throw explained(error, path, {
      EACCES: 'permission denied; run as root, or in the group tss, which the systemd unit gets from tpm.conf',
    });
  }
}

let lastTurn: Promise<unknown> = Promise.resolve();

/**
 * Uses the kernel's resource manager if there is one, unless `exclusive`. The bare `/dev/tpm0` can be open only once,
 * so it is held no longer than `use`, and callers take turns.
 */
export async function withTpm<T>(
  options: MachineOptions & { exclusive?: boolean },
  use: (tpm: Tpm) => Promise<T>,
): Promise<T> {
  const shared = pathOf(options, 'sharedTpm');
  if (!options.exclusive && (await exists(shared))) return hold(shared, use);
  const turn = lastTurn.then(() => hold(pathOf(options, 'tpm'), use));
  lastTurn = turn.catch(() => {});
  return turn;
}
