/**
 * NVIDIA's libraries, one call at a time, in a process of their own. There a call that hangs or crashes cannot take the
 * gate with it, and closed code stays out of the memory that holds keys and prompts. The process keeps the GPUs open, so
 * the driver cannot set them up anew between their attestation and their use.
 */
import { fork } from 'node:child_process';
import { resolve } from 'node:path';
import { builtFile } from '../../disk/package.ts';
import { within } from '../../util/deadline.ts';
import type { GpuDriver } from '../gpu-types.ts';
import { createQueue } from '../queue.ts';
import type { DriverCall, DriverReply } from './process.ts';

/** The first call may have to wait for the driver to set up eight GPUs. */
const TIMEOUT_MS = 120_000;
/** How long closing waits for a call under way. */
const CLOSE_MS = 2000;

export function openDriver(root: string | undefined, timeoutMs: number = TIMEOUT_MS): GpuDriver {
  const child = fork(builtFile('attest/gpu/process.js'), root === undefined ? [] : [resolve(root)], {
    execArgv: [],
    serialization: 'advanced',
    stdio: 'ignore',
  });
  const queue = createQueue({ reportsPerSecond: Number.POSITIVE_INFINITY, timeoutMs, maxQueue: 1 });
  let settle: ((answer: DriverReply) => void) | undefined;
  /** Why no call can succeed any more, so that none is made. */
  let lost: string | undefined;

  function ended(why: unknown): void {
    lost ??= `the process that calls NVIDIA's libraries has ended (${why}); start teegate again`;
    settle?.({ error: lost, lost: true });
  }
  child.on('message', (answer: DriverReply) => settle?.(answer));
  child.on('error', ended).on('exit', (status, signal) => ended(signal ?? status));

  function ask<T>(...question: DriverCall): Promise<T> {
    return queue.run(async () => {
      if (lost) throw new Error(lost);
      const answer = await new Promise<DriverReply>((resolve) => {
        settle = resolve;
        child.send(question, () => {});
      });
      if ('value' in answer) return answer.value as T;
      if (answer.lost) lost = answer.error;
      throw new Error(answer.error);
    });
  }

  return {
    status: () => ask('status'),
    collect: (nonce) => ask('collect', nonce),
    setReady: () => ask('setReady'),
    async close() {
      await within(CLOSE_MS, queue.close()).catch(() => {});
      // A process that is stuck in the kernel outlives even this, and must not be waited for.
      child.kill('SIGKILL');
      child.unref();
      child.channel?.unref();
      ended('closed');
    },
  };
}
