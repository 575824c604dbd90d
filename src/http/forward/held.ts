/** The memory that request bodies hold: encrypted frames, and bodies that the gate reads, until the upstream has them. */
import type { Readable } from 'node:stream';
import type { Exchange } from '../accept/exchange.ts';

const MAX_HELD_BYTES = 256 * 2 ** 20;
const SMALL_BYTES = 2 ** 13;
let heldInAll = 0;
const heldBy = new Map<string, number>();

export function count(caller: string, bytes: number): void {
  const held = (heldBy.get(caller) ?? 0) + bytes;
  heldInAll += bytes;
  if (held > 0) heldBy.set(caller, held);
  else heldBy.delete(caller);
}

/** A caller may hold at most half of what the others leave, so the next caller always finds room. */
export function isOverShare(caller: string): boolean {
  return (heldBy.get(caller) ?? 0) > MAX_HELD_BYTES - heldInAll;
}

/** Joins small pieces: each would cost an object, and may keep a whole socket read in memory. */
export function append(pieces: Buffer[], chunk: Buffer): void {
  const last = pieces.at(-1);
  if (last && last.length < SMALL_BYTES) pieces[pieces.length - 1] = Buffer.concat([last, chunk]);
  else pieces.push(chunk);
}

/**
 * Gathers a whole body, unless its caller already holds its share. It counts until `release`, or the exchange's end.
 * `hold` counts more with it, and returns whether the request may go on.
 */
export function gather(
  exchange: Exchange,
  source: Buffer[] | Readable,
  ready: (body: Buffer[], release: () => void, hold: (bytes: number) => boolean) => void,
): void {
  const caller = exchange.callerId ?? exchange.connection.addressGroup;
  const pieces: Buffer[] = [];
  let heldBytes = 0;
  function release(): void {
    if (heldBytes > 0) count(caller, -heldBytes);
    heldBytes = 0;
    pieces.length = 0;
  }
  function hold(bytes: number): boolean {
    if (!exchange.awaitsReply) return false;
    if (bytes === 0) return true;
    heldBytes += bytes;
    count(caller, bytes);
    if (!isOverShare(caller)) return true;
    release();
    exchange.refuse('unavailable');
    return false;
  }
  function take(chunk: Buffer): boolean {
    if (!hold(chunk.length)) return false;
    append(pieces, chunk);
    return true;
  }
  function finish(): void {
    if (exchange.awaitsReply) ready(pieces.splice(0), release, hold);
  }
  exchange.onClose(release);
  if (Array.isArray(source)) {
    // Emptied, because the closures above outlive the body, and would keep it in memory through `source`.
    if (source.splice(0).every(take)) finish();
  } else {
    exchange.producer = { closed: () => source.destroy() };
    source.on('data', take).on('end', finish);
  }
}
