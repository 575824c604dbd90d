import { once } from 'node:events';
import { expect, it } from 'vitest';
import { begin, eventually, http2Session, spawnGate, tlsSocket } from '../support/gate.js';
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
