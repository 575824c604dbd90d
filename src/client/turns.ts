/** Makes a burst of connections to one server take turns at asking for evidence, which servers rate-limit. */

/** A gate answers all that wait with one report, and this many about fill its default limit for one address. */
const AT_ONCE = 8;

interface Line {
  running: number;
  /** By `performance.now()`, or 0. */
  lastSuccessAt: number;
  waiting: { resolve(): void; reject(error: unknown): void }[];
}

export class Turns {
  readonly #lines = new Map<string, Line>();
  readonly #isStall: (error: unknown) => boolean;

  /** `isStall` tells the errors of a server that used up all of a turn's time. */
  constructor(isStall: (error: unknown) => boolean) {
    this.#isStall = isStall;
  }

  /** Runs `work` in its turn. `beforeWait` is called if it must wait. `work` can ask when another turn last succeeded. */
  async run<T>(server: string, beforeWait: () => void, work: (lastSuccessAt: () => number) => Promise<T>): Promise<T> {
    const line = this.#lines.get(server) ?? { running: 0, lastSuccessAt: 0, waiting: [] };
    this.#lines.set(server, line);
    if (line.running < AT_ONCE) line.running++;
    else {
      beforeWait();
      await new Promise<void>((resolve, reject) => line.waiting.push({ resolve, reject }));
    }
    const { lastSuccessAt } = line;
    try {
      const result = await work(() => line.lastSuccessAt);
      line.lastSuccessAt = performance.now();
      return result;
    } catch (error) {
      // If nobody got through in all that time, each of the others would only wait as long again.
      if (line.lastSuccessAt === lastSuccessAt && this.#isStall(error)) {
        for (const { reject } of line.waiting.splice(0)) reject(error);
      }
      throw error;
    } finally {
      const next = line.waiting.shift();
      if (next) next.resolve();
      else if (--line.running === 0) this.#lines.delete(server);
    }
  }
}
