/** Gathers the events of a stream, and sends them on once in each interval. */
import type { UpstreamConnection } from './connection.ts';
import { FULL_BATCH } from './padding.ts';

export interface StreamRules {
  /** 0 sends each event at once. */
  intervalMs: number;
  pads: boolean;
  /** Whether these bytes only announce a reply, so that its first token is still to come. */
  isPreamble(bytes: Buffer): boolean;
}

/** The most pieces that go at once, in a stream whose first token is not recognised. */
const MAX_OPENING_PIECES = 8;
/**
 * From this many streams on, each is also read only once in each interval, which halves its cost but finds its end up to
 * one interval late. Fewer cost too little to be worth that.
 */
const MIN_BUSY_STREAMS = 16;
/** A stream that brings more in one interval is read as it comes, or the kernel's buffer would hold it back. */
const MAX_RESTING_BYTES = FULL_BATCH / 4;

/** The open streams, by their interval. They share one timer, whose beat so says nothing of any stream's tokens. */
const beats = new Map<number, { pacers: Set<Pacer>; timer: NodeJS.Timeout }>();

function join(pacer: Pacer, intervalMs: number): void {
  const known = beats.get(intervalMs)?.pacers.add(pacer);
  if (known) return;
  const pacers = new Set([pacer]);
  const timer = setInterval(() => {
    // Doing each stage for all streams keeps its code in the CPU's caches.
    for (const one of pacers) one.read(pacers.size >= MIN_BUSY_STREAMS);
    for (const one of pacers) one.flush();
  }, intervalMs);
  beats.set(intervalMs, { pacers, timer });
}

export class Pacer {
  readonly #rules: StreamRules;
  readonly #connection: UpstreamConnection;
  readonly #send: (batch: Buffer) => void;
  #pieces: Buffer[] = [];
  #gathered = 0;
  /** How many more pieces may go at once, until the first token has. */
  #opening = MAX_OPENING_PIECES;
  /** What this interval has brought. */
  #reads = 0;
  #bytes = 0;
  #isOver = false;

  constructor(rules: StreamRules, connection: UpstreamConnection, send: (batch: Buffer) => void) {
    this.#rules = rules;
    this.#connection = connection;
    this.#send = send;
    if (rules.intervalMs > 0) join(this, rules.intervalMs);
  }

  /** How long ago, on average, the upstream wrote what has just been read. */
  get lateMs(): number {
    return this.#connection.isResting ? this.#rules.intervalMs / 2 : 0;
  }

  add(piece: Buffer): void {
    this.#pieces.push(piece);
    this.#gathered += piece.length;
    this.#reads++;
    this.#bytes += piece.length;
    const isOpening = this.#opening > 0;
    if (isOpening) this.#opening = this.#rules.isPreamble(piece) ? this.#opening - 1 : 0;
    if (isOpening || this.#gathered >= FULL_BATCH || this.#rules.intervalMs === 0) this.flush();
  }

  /** A connection rests once that would have saved a read, and until a read finds nothing. */
  read(isBusy: boolean): void {
    const connection = this.#connection;
    connection.readNow();
    // The reply may have ended with that read, and its connection gone back to the pool.
    if (this.#isOver) return;
    const saves = this.#reads > (connection.isResting ? 0 : 1) && this.#bytes < MAX_RESTING_BYTES;
    connection.rest(isBusy && saves && this.#opening === 0);
    this.#reads = this.#bytes = 0;
  }

  flush(): void {
    if (this.#gathered > 0) this.#send(this.#take());
  }

  #take(): Buffer {
    const pieces = this.#pieces;
    this.#pieces = [];
    this.#gathered = 0;
    return pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces);
  }

  /** Returns what was still waiting. */
  stop(): Buffer {
    const { intervalMs } = this.#rules;
    const beat = beats.get(intervalMs);
    this.#isOver = true;
    if (beat?.pacers.delete(this) && beat.pacers.size === 0) {
      clearInterval(beat.timer);
      beats.delete(intervalMs);
    }
    return this.#take();
  }
}
