/**
 * Many clients write a whole request before they read. Closing on them would turn an early reply into a reset, so the
 * rest of such a request is read and dropped, within bounds.
 */
const MAX_SECONDS = 60;
const MAX_SILENT_SECONDS = 5;

/** `received` counts the upload's bytes, and gives nothing once it is over. */
export function linger(received: () => number | undefined, giveUp: () => void): void {
  let [seconds, silent, before] = [0, 0, received()];
  if (before === undefined) return;
  const timer = setInterval(() => {
    const now = received();
    silent = now === before ? silent + 1 : 0;
    before = now;
    if (now !== undefined && silent < MAX_SILENT_SECONDS && ++seconds < MAX_SECONDS) return;
    clearInterval(timer);
    if (now !== undefined) giveUp();
  }, 1000).unref();
}
