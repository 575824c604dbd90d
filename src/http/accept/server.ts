/** Serves HTTP on connections that have been accepted elsewhere, and ends them in good order. */
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { TLSSocket } from 'node:tls';
import type { Limits, Peer } from './client.ts';
import { Connection, type Handler } from './connection.ts';
import { createHttp1 } from './http1.ts';
import { createHttp2 } from './http2.ts';

const RESET_GRACE_MS = 250;

export interface HttpServer {
  accept(socket: Socket, peer: Peer): void;
  /** Lets open requests finish, until the deadline. */
  close(deadlineMs: number): Promise<void>;
}

/** `connections` is kept up to date with those that are open. Their deadlines are checked every `sweepMs`. */
export function createHttpServer(
  limits: Limits,
  handler: Handler,
  sweepMs: number,
  connections = new Set<Connection>(),
): HttpServer {
  const http1 = createHttp1(limits);
  const serveHttp2 = createHttp2(limits);
  const sweeper = setInterval(() => {
    const now = performance.now();
    for (const connection of connections) connection.sweep(now);
  }, sweepMs);

  async function emptied(withinMs: number): Promise<void> {
    const end = performance.now() + withinMs;
    while (connections.size > 0 && performance.now() < end) await sleep(20);
  }

  return {
    accept(socket, peer) {
      const connection = new Connection(socket, peer, limits, handler);
      connections.add(connection);
      socket.on('close', () => {
        connections.delete(connection);
        connection.onClose();
      });
      if ((socket as TLSSocket).alpnProtocol === 'h2') serveHttp2(connection);
      else http1.serve(connection);
    },
    async close(deadlineMs) {
      for (const connection of connections) connection.drain();
      await emptied(deadlineMs);
      for (const { exchanges } of connections) for (const exchange of [...exchanges]) exchange.break();
      // HTTP/2 resets must get out before the socket closes, or some clients take the close for the end of the reply.
      await emptied(RESET_GRACE_MS);
      for (const { socket } of connections) socket.destroy();
      clearInterval(sweeper);
      http1.close();
    },
  };
}
