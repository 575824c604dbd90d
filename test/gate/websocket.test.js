/** Upgrade requests whose client or upstream misbehaves. */
import { once } from 'node:events';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { eventually, openGate, scrape, send, tlsSocket } from '../support/gate.js';
import { freePort } from '../support/servers.js';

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

it('holds back a reply other than 101 for a client that does not read, until send-timeout', async () => {
  const total = 2 ** 27;
  const replies = [];
  const { port, upstream } = await openGate({}, (_, res) => {
    replies.push(res);
    Readable.from(Array(total / 2 ** 16).fill(Buffer.alloc(2 ** 16))).pipe(res);
  });
  const client = await tlsSocket(port);
  client.write(UPGRADE);
  await eventually(() => replies.length).toBe(1);
  const { socket } = replies[0];
  for (let before = -1; before !== socket.bytesWritten; await sleep(200)) before = socket.bytesWritten;
  expect(socket.bytesWritten).toBeLessThan(total / 2);
  let received = 0;
  for await (const piece of client) received += piece.length;
  expect(received).toBeGreaterThan(total);

  const impatient = await openGate({ 'upstream-port': upstream.port, limits: { 'send-timeout': '200ms' } }, null);
  (await tlsSocket(impatient.port)).write(UPGRADE);
  await eventually(() => replies[1]?.destroyed).toBe(true);
  expect(replies[1].writableEnded).toBe(false);
});

it.each([
  ['stays', ''],
  ['sends more before it closes', 'a last frame'],
])('closes a tunnel that the upstream has ended, though the client %s', async (_, last) => {
  const metrics = await freePort();
  const { port, upstream } = await openGate({
    'metrics-port': metrics,
    limits: { 'send-timeout': last ? '1h' : '200ms' },
  });
  const client = await tlsSocket(port, { allowHalfOpen: true });
  client.write(UPGRADE);
  const [, socket] = await once(upstream.server, 'upgrade');
  socket.resume().end('HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n');
  await Promise.all([once(client.resume(), 'end'), once(socket, 'close')]);
  if (last) client.end(last);
  await eventually(() => scrape(metrics)).toMatchObject({ teegate_open_streams: 0 });
});
