/** Makes a burst of connections to one server take turns at asking for evidence, which servers rate-limit. */

/** A gate answers all that wait with one report, and this many about fill its default limit for one address. */
const AT_ONCE = 8;

export interface Deadline {
  signal: AbortSignal;
  /** Gives the work its whole time again. */
  restart(): void;
}

interface Line {
  running: number;
  waiting: Map<() => void, Deadline>;
}

export class Turns {
  readonly #lines = new Map<string, Line>();

  /** Runs `work` in its turn. Waiting uses up no time while those ahead succeed. `beforeWait` is called if it must wait. */
  async run<T>(server: string, deadline: Deadline, beforeWait: () => void, work: () => Promise<T>): Promise<T> {
    const line = this.#lines.get(server) ?? { running: 0, waiting: new Map() };
    this.#lines.set(server, line);
    if (line.running < AT_ONCE) line.running++;
    else {
      beforeWait();
      await waitIn(line, deadline);
    }
    try {
      const result = await work();
      for (const waiter of line.waiting.values()) waiter.restart();
      return result;
    } finally {
      const [next] = line.waiting.keys();
      if (next) {
        line.waiting.delete(next);
        next();
      } else if (--line.running === 0) this.#lines.delete(server);
    }
  }
}

function waitIn({ waiting }: Line, deadline: Deadline): Promise<void> {
  const { signal } = deadline;
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    waiting.set(resolve, deadline);
    signal.addEventListener('abort', () => waiting.delete(resolve) && reject(signal.reason));
  });
}
