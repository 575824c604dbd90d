import { once } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { begin, eventually, http2Session, openGate, spawnGate, tlsSocket } from '../support/gate.js';
import { createProbe } from '../support/probe.js';

const get = (path) => `GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`;

it.each([
  ['behind another reply', async (port) => (await tlsSocket(port)).write(get('/first') + get('/stalled'))],
  [
    'with no window',
    (port) =>
      http2Session(port, { settings: { initialWindowSize: 0 } })
        .request({ ':path': '/stalled' })
        .on('error', () => {}),
  ],
])('holds little more than their bytes for small events that wait %s', async (_, stall) => {
  const [probe, replies] = [createProbe(), {}];
  const gate = await spawnGate({}, (req, res) => Object.assign(replies, { [req.url]: res }), {
    nodeArgs: probe.nodeArgs,
  });
  const busy = begin(gate.port, '/busy');
  busy.upload.end();
  await stall(gate.port);
  await eventually(() => Object.keys(replies)).toEqual(expect.arrayContaining(['/busy', '/stalled']));
  replies['/busy'].flushHeaders();
  const { stream } = await busy.response;
  let received = 0;
  stream.on('data', (piece) => {
    received += piece.length;
  });
  const before = await probe.read(gate.child.pid);
  // The busy reply uses up the slabs that small buffers share, so each event lands in another.
  for (let event = 0; event < 2000; event++) {
    replies['/stalled'].write('a');
    for (const piece of [Buffer.alloc(4000), Buffer.alloc(4000)]) replies['/busy'].write(piece);
    while (received < 8000 * (event + 1)) await once(stream, 'data');
  }
  expect(replies['/stalled'].destroyed).toBe(false);
  expect((await probe.read(gate.child.pid)).live - before.live).toBeLessThan(6 * 2 ** 20);
});

it('stops reading events that come one by one for a client that takes none, and then passes on every one', async () => {
  let reply;
  const { port } = await openGate({}, (_, res) => {
    reply = res;
    res.flushHeaders();
  });
  const { upload, response } = begin(port, '/');
  upload.end();
  const { stream } = await response;
  const events = [];
  // The kernel's buffers on the way hold some megabytes.
  while (reply.writableLength < 2 ** 20 && events.length < 50_000) {
    events.push(`${events.length}`.padEnd(2000));
    reply.write(events.at(-1));
    await nextTurn();
  }
  expect(events.length).toBeLessThan(50_000);
  reply.end();
  expect(Buffer.concat(await stream.toArray()).equals(Buffer.from(events.join('')))).toBe(true);
});
