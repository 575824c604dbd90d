import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';

/** Opens a WebSocket through a gate to its upstream, which echoes each message. `far` is the upstream's end. */
export async function openWebSocket({ port, upstream }, { path = '/', headers, protocols } = {}) {
  upstream.webSockets ??= new WebSocketServer({ server: upstream.server });
  const accepted = once(upstream.webSockets, 'connection');
  const socket = new WebSocket(`wss://127.0.0.1:${port}${path}`, protocols, { headers, rejectUnauthorized: false });
  onTestFinished(() => socket.terminate());
  const [[far]] = await Promise.all([accepted, once(socket, 'open')]);
  far.on('message', (message) => far.send(message)).on('error', () => {});
  return Object.assign(
    socket.on('error', () => {}),
    { far },
  );
}
