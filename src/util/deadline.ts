/** Stops waiting for work that takes no abort signal. */
export function within<T>(ms: number, work: Promise<T>, late = 'no answer in time'): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(late)), Math.max(0, ms));
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
