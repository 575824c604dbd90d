/** A body that comes a byte at a time, and has to wait, takes little more memory than its bytes. */
import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import fc from 'fast-check';
import { expect, it, onTestFinished } from 'vitest';
import { UpstreamConnection } from '../../src/http/forward/connection.ts';
import { writeRequest } from '../../src/http/forward/request.ts';
import { joinWaiting } from '../../src/http/queued.ts';
import { eventually, spawnGate, tlsSocket } from '../support/gate.js';
import { seeded } from '../support/property.js';
import { listen } from '../support/servers.js';

const frame = (type, flags, stream, bytes = []) =>
  Buffer.of(0, 0, bytes.length, type, flags, 0, 0, 0, stream, ...bytes);
const [DATA, HEADERS, SETTINGS, PING] = [0, 1, 4, 6];

it('holds full HTTP/2 windows of one-byte frames within a heap of 64 MB', { timeout: 120_000 }, async () => {
  // The gate reads no body until it knows the key.
  const keyServer = await listen(createServer(() => {}));
  // Node 24 counts each frame against the session's memory, which grows with this limit, and would stop reading.
  const limits = { 'http2-streams': 1000 };
  const settings = { 'key-server': { url: `http://127.0.0.1:${keyServer}`, timeout: '1m' }, limits };
  const gate = await spawnGate(settings, undefined, { nodeArgs: ['--max-old-space-size=64'] });
  const fields = { ':method': 'POST', ':scheme': 'https', ':path': '/', ':authority': 'a', authorization: 'Bearer a' };
  const block = Object.entries(fields).flatMap((pair) => [0, ...pair.flatMap((s) => [s.length, ...Buffer.from(s)])]);
  const socket = await tlsSocket(gate.port, { ALPNProtocols: ['h2'] });
  let received = '';
  socket.setEncoding('latin1').on('data', (text) => {
    received += text;
  });
  socket.write('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
  socket.write(Buffer.concat([frame(SETTINGS, 0, 0), frame(SETTINGS, 1, 0)]));
  for (const stream of [1, 3, 5, 7]) {
    socket.write(frame(HEADERS, 4, stream, block));
    socket.write(Buffer.alloc(10 * 250_000, frame(DATA, 0, stream, [97])));
  }
  socket.write(frame(PING, 0, 0, Buffer.from('all read')));
  await eventually(() => received.includes('all read') || socket.destroyed).toBe(true);
  expect(received).toContain('all read');
});

it('queues one chunk at most for an upstream that takes none, and then sends the rest', async () => {
  let received = 0;
  const port = await listen(createServer((req) => req.on('data', ({ length }) => (received += length))));
  const connection = new UpstreamConnection(() => connect(port, '127.0.0.1'));
  onTestFinished(() => connection.abort());
  const { socket } = connection;
  await once(socket, 'connect');
  const body = Readable.from(Array(1000).fill(Buffer.from('a')));
  const request = writeRequest('POST', '/', ['host', 'a'], body, '1000');
  socket.cork();
  connection.send(request, { onSent() {} }, 'caller');
  await Promise.race([once(body, 'pause'), once(body, 'end')]);
  expect(socket.writableLength).toBe(request.head.length + 1);
  socket.uncork();
  await eventually(() => received).toBe(1000);
});

it('joins the chunks that wait, and loses none, whenever they are read', async () => {
  const step = fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 20_000 }), fc.constant('read'));
  const property = fc.asyncProperty(fc.array(step, { size: 'medium' }), async (steps) => {
    const stream = joinWaiting(new Readable({ read() {} }));
    const [sent, received] = [[], []];
    for (const [at, size] of steps.entries()) {
      if (size === 'read') {
        received.push(stream.read() ?? Buffer.alloc(0));
        expect(Buffer.concat(received).equals(Buffer.concat(sent))).toBe(true);
      } else {
        sent.push(Buffer.alloc(size, at));
        stream.push(sent.at(-1));
      }
    }
    stream.push(null);
    expect(Buffer.concat([...received, ...(await stream.toArray())]).equals(Buffer.concat(sent))).toBe(true);
  });
  await fc.assert(property, seeded());
});
