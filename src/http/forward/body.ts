/** A request's body once it has been received, and what seals the reply to an encrypted one. */
import { Readable } from 'node:stream';
import { totalLength } from '../../util/bytes.ts';
import { createSlicer } from '../../util/turns.ts';
import type { HeaderList } from '../accept/exchange.ts';

/** The most that goes out in one write, which TLS would encrypt in one go. */
const MAX_WRITTEN_BYTES = 2 ** 20;
const MAX_WRITTEN_PIECES = 128;

/** A body that is all here is passed as its pieces, which then go out in one write. */
export type Body = Buffer[] | Readable | null;

/** Encrypts a reply's body. */
export interface Sealer {
  headers: HeaderList;
  seal(chunk: Uint8Array): Buffer;
  isUnused(): boolean;
}

export interface Opened {
  body: Body;
  /** Of a stream, if it is known. */
  length?: string;
  /** For the reply to an encrypted body. */
  sealer?: Sealer;
  /** Called when a body in pieces has been written, so that its memory no longer counts against the caller. */
  written?: (error?: Error | null) => void;
}

/** Decrypts a body. It resolves to nothing if it has refused the request. */
export type BodyOpener = (body: Body) => Promise<Opened | undefined>;

/** Takes `pieces` out of their list, a slice of a turn at a time, and then those that `more` gives until it gives nothing. */
export function streamOf(
  pieces: Buffer[],
  more: () => Promise<Buffer[] | undefined> = async () => undefined,
): Readable {
  const nextTurn = createSlicer();
  let ahead = pieces.reverse();
  function read(): void {
    const turn = nextTurn();
    if (turn) void turn.then(give);
    else give();
  }
  function give(): void {
    if (stream.destroyed) return;
    const piece = ahead.pop();
    if (piece) stream.push(piece);
    else {
      void more().then((next) => {
        ahead = next?.reverse() ?? [];
        if (next) read();
        else stream.push(null);
      });
    }
  }
  const stream = new Readable({ read, highWaterMark: 1 });
  // Whoever sends a stream on looks at its first bytes at once.
  if (ahead.length > 0) give();
  return stream;
}

/** Makes a stream of a body that is too large for one write. */
export function forWriting(opened: Opened): Opened {
  const { body, sealer, written } = opened;
  if (!Array.isArray(body)) return opened;
  const size = totalLength(body);
  if (size > MAX_WRITTEN_BYTES)
    return { body: streamOf([...body]).on('end', () => written?.()), length: String(size), sealer };
  return body.length > MAX_WRITTEN_PIECES ? { ...opened, body: [Buffer.concat(body)] } : opened;
}
