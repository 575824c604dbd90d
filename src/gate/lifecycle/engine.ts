/** V8's settings, for a process that is the gate's alone. */
import { cachedDataVersionTag, setFlagsFromString } from 'node:v8';

const COMPILERS = ['sparkplug', 'turbofan'];
const LOADED_BY_LISTEN = ['node:cluster', 'node:dns'];

let paused: string[] = [];

/** The tag follows V8's flags. If it stays the same, the operator has turned that compiler off, and it must stay off. */
function pause(compiler: string): boolean {
  const before = cachedDataVersionTag();
  setFlagsFromString(`--no-${compiler}`);
  return cachedDataVersionTag() !== before;
}

/**
 * What a start runs is soon done, so compiling it to machine code would waste a tenth of its time. Call this after the
 * imports: once a flag has changed, Node compiles its own modules without their code cache.
 */
export function tuneForStarting(): void {
  for (const name of LOADED_BY_LISTEN) process.getBuiltinModule(name);
  paused = COMPILERS.filter(pause);
}

export function tuneForServing(): void {
  for (const compiler of paused.splice(0)) setFlagsFromString(`--${compiler}`);
  // After a burst of slow requests V8 takes to making each later request's objects in the old heap, where dead ones keep
  // whole streams alive. That costs a tenth of the HTTP/2 rate, and 30 MB.
  setFlagsFromString('--no-allocation-site-pretenuring');
}
