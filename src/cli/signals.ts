/** Resolves at SIGTERM or SIGINT. A second one ends the process at once. */
export function stopRequested(): Promise<void> {
  return new Promise((resolve) => {
    let asked = false;
    function onSignal(): void {
      if (asked) process.exit(1);
      asked = true;
      resolve();
    }
    process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
  });
}
