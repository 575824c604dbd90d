/** Upgrade requests whose client or upstream misbehaves. */
import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, it } from 'vitest';
import { eventually, openGate, send, tlsSocket } from '../support/gate.js';

const UPGRADE = 'GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n';

it('outlives a client that resets its connection', async () => {
  const { port, upstream } = await openGate();
  const tcp = connect(port, '127.0.0.1');
  const client = await tlsSocket(port, { socket: tcp });
  client.write(UPGRADE);
  const [, socket] = await once(upstream.server, 'upgrade');
  socket.resume().write('HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n');
  await once(client, 'data');
  tcp.resetAndDestroy();
  await eventually(() => socket.readableEnded).toBe(true);
  expect((await send(port, '/')).status).toBe(200);
});
