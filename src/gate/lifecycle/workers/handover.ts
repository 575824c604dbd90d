import type { Worker } from 'node:cluster';
import { unknownNode } from '../../../http/accept/node-http.ts';

/**
 * Node waits for a worker to acknowledge each connection, and for ever if that worker dies first. The client would hang,
 * and `disconnect`, which frees all that the worker held, would never come. A worker is handed one connection at a time,
 * so closing the last is enough, and harmless if it is closed.
 *
 * Node does not document its messages to a worker. The function returned checks, once the worker listens, that they
 * pass this way.
 */
export function finishHandoverAtDeath({ process: child }: Worker): () => void {
  let last: { close(): void } | undefined;
  let disconnected = false;
  let isWatched = false;
  const send = child.send?.bind(child) as (...args: unknown[]) => boolean;
  child.send = (...args: unknown[]): boolean => {
    const { cmd, act } = args[0] as { cmd?: string; act?: string };
    isWatched ||= cmd === 'NODE_CLUSTER';
    if (act === 'newconn') last = args[1] as typeof last;
    return send(...args);
  };
  child.on('disconnect', () => {
    disconnected = true;
  });
  // Not `exit`: Node goes on handing connections to a dead worker until it has read the end of its channel.
  child.on('close', () => {
    last?.close();
    if (!disconnected) child.emit('disconnect');
  });
  return () => {
    if (!isWatched) throw unknownNode('cluster module');
  };
}
