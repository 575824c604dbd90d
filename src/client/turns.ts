/** Makes a burst of connections to one server take turns at asking for evidence, which servers rate-limit. */

/** A gate answers all that wait with one report, and this many about fill its default limit for one address. */
const AT_ONCE = 8;

interface Line {
  running: number;
  /** By `performance.now()`, or 0. */
  lastSuccessAt: number;
  waiting: { resolve(): void; reject(error: unknown): void }[];
}

export interface Turn {
  /** Resolves when it is the caller's turn, which it keeps to the end. `beforeWait` is called if it must wait. */
  take(beforeWait: () => void): Promise<void>;
  /**
   * The time `ms` after the caller's start, its turn or another's success, whichever came last, by `performance.now()`.
   * A caller who was failed along with the whole line has none.
   */
  deadline(ms: number): number | undefined;
}

export class Turns {
  readonly #lines = new Map<string, Line>();

  /** Runs `work`, which takes a turn only if it comes to need one. */
  async run<T>(server: string, work: (turn: Turn) => Promise<T>): Promise<T> {
    let held: Line | undefined;
    let startedAt = performance.now();
    let isOver = false;
    let taking: Promise<void> | undefined;
    function begin(line: Line): void {
      held = line;
      startedAt = performance.now();
    }
    function giveUp(error: unknown): never {
      isOver = true;
      throw error;
    }
    const take: Turn['take'] = (beforeWait) => {
      taking ??= this.#join(server, beforeWait).then(begin, giveUp);
      return taking;
    };
    const deadline: Turn['deadline'] = (ms) =>
      isOver ? undefined : Math.max(startedAt, this.#lines.get(server)?.lastSuccessAt ?? 0) + ms;
    try {
      const result = await work({ take, deadline });
      if (held) held.lastSuccessAt = performance.now();
      return result;
    } catch (error) {
      // If nobody got through in all that time, each of the others would only try as long again.
      if (held && held.lastSuccessAt < startedAt) for (const { reject } of held.waiting.splice(0)) reject(error);
      throw error;
    } finally {
      if (held) this.#leave(server, held);
    }
  }

  async #join(server: string, beforeWait: () => void): Promise<Line> {
    const line = this.#lines.get(server) ?? { running: 0, lastSuccessAt: 0, waiting: [] };
    this.#lines.set(server, line);
    if (line.running < AT_ONCE) line.running++;
    else {
      beforeWait();
      await new Promise<void>((resolve, reject) => line.waiting.push({ resolve, reject }));
    }
    return line;
  }

  #leave(server: string, line: Line): void {
    const next = line.waiting.shift();
    if (next) next.resolve();
    else if (--line.running === 0) this.#lines.delete(server);
  }
}
