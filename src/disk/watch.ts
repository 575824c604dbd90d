import { statSync } from 'node:fs';

const INTERVAL_MS = 1000;

function stamp(path: string): string {
  try {
    const { ino, size, mtimeMs, ctimeMs } = statSync(path);
    return `${ino}:${size}:${mtimeMs}:${ctimeMs}`;
  } catch {
    return 'missing';
  }
}

/**
 * Calls `changed` after any of the files changes, and returns a function that stops watching.
 * It polls, because inotify loses track of files replaced by a rename or a Kubernetes symlink swap.
 */
export function watchFiles(paths: string[], changed: () => void): () => void {
  let seen = paths.map(stamp).join();
  const timer = setInterval(() => {
    const now = paths.map(stamp).join();
    if (now === seen) return;
    seen = now;
    changed();
  }, INTERVAL_MS).unref();
  return () => clearInterval(timer);
}
