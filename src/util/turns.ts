/** Spreads long work over turns of the event loop, so that other callers' streams go on meanwhile. */

/** How long one piece of work may go on before the others have a turn. */
const SLICE_MS = 1;
/** How much of one turn new work may take in all. One read can end the bodies of a connection's every stream. */
const NEW_WORK_MS = 10;
let newWorkMs = 0;

/** Work that yields after each short step. It may yield how many more bytes of memory that step has kept. */
export type Work<T = void> = Generator<number | undefined, T, undefined>;

/** Each does steps until the time that it is given, and returns whether its work is over. */
const waiting: ((until: number) => boolean)[] = [];

/** All the waiting work shares one slice of each turn. */
function runWaiting(): void {
  const until = performance.now() + SLICE_MS;
  do {
    const advance = waiting.shift();
    if (advance && !advance(until)) waiting.push(advance);
  } while (waiting.length > 0 && performance.now() < until);
  if (waiting.length > 0) setImmediate(runWaiting);
}

function countNewWork(ms: number): void {
  if (newWorkMs === 0) setImmediate(() => (newWorkMs = 0));
  newWorkMs += ms;
}

/** Does `work` for as long as `mayGoOn` allows. If the first slice is enough, it makes no promise. */
export function inTurns(work: Work, mayGoOn: (keptBytes: number) => boolean): Promise<void> | undefined {
  let kept: number | undefined;
  function advance(until: number): boolean {
    do {
      if (!mayGoOn(kept ?? 0)) return true;
      const step = work.next();
      if (step.done) return true;
      kept = step.value;
    } while (performance.now() < until);
    return false;
  }
  if (newWorkMs < NEW_WORK_MS) {
    const start = performance.now();
    try {
      if (advance(start + SLICE_MS)) return undefined;
    } finally {
      countNewWork(performance.now() - start);
    }
  }
  return new Promise((resolve, reject) => {
    if (waiting.length === 0) setImmediate(runWaiting);
    waiting.push((until) => {
      try {
        if (!advance(until)) return false;
        resolve();
      } catch (error) {
        reject(error);
      }
      return true;
    });
  });
}

/** For work that comes as a stream. Once that has had a slice, the function gives a promise of the next turn. */
export function createSlicer(): () => Promise<void> | undefined {
  let until = performance.now() + SLICE_MS;
  return () => {
    if (performance.now() < until) return undefined;
    return new Promise((resolve) => setImmediate(resolve)).then(() => {
      until = performance.now() + SLICE_MS;
    });
  };
}
