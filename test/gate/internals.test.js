/** The gate's uses of what Node and undici do not document. Every gate that starts passes these checks. */
import { EventEmitter, once } from 'node:events';
import { createServer } from 'node:http';
import { connect, Socket } from 'node:net';
import { expect, it } from 'vitest';
import { finishHandoverAtDeath } from '../../src/gate/lifecycle/workers/handover.ts';
import { checkHttpServer, createUnboundServer } from '../../src/http/accept/node-http.ts';
import { checkSocketWrites } from '../../src/http/forward/hang-up.ts';
import { checkBuild, ReplyParser } from '../../src/http/forward/parser.ts';
import { canReadNow, readNow } from '../../src/http/forward/read-now.ts';
import { eventually, openGate, tlsSocket } from '../support/gate.js';
import { listen } from '../support/servers.js';

const UNKNOWN = /is not one that teegate knows; use Node 20 or 24/;

it('refuses an HTTP server that takes any upgrade, or that does not track its connections', () => {
  checkHttpServer(createUnboundServer({}));
  const plain = createServer();
  plain.emit('listening');
  expect(() => checkHttpServer(plain)).toThrow(UNKNOWN);
  expect(() => checkHttpServer(Object.assign(createUnboundServer({}), { closeAllConnections() {} }))).toThrow(UNKNOWN);
});

it.each(['chunkedEncoding', 'useChunkedEncodingByDefault', 'shouldKeepAlive'])(
  'refuses an HTTP server whose responses have no %s',
  (flag) => {
    const server = createUnboundServer({}).on('request', (_, response) =>
      Object.assign(response, { [flag]: undefined }),
    );
    expect(() => checkHttpServer(server)).toThrow(UNKNOWN);
  },
);

it('refuses a socket whose writes go another way', () => {
  checkSocketWrites(new Socket());
  expect(() => checkSocketWrites(Object.assign(new Socket(), { write() {} }))).toThrow(UNKNOWN);
});

it("refuses a cluster whose messages do not pass through the worker's process", () => {
  const process = Object.assign(new EventEmitter(), { send() {} });
  const check = finishHandoverAtDeath({ process });
  expect(check).toThrow(UNKNOWN);
  process.send({ cmd: 'NODE_CLUSTER' });
  expect(check).not.toThrow();
});

it('refuses a reply parser that reads otherwise', () => {
  class Deaf extends ReplyParser {
    onBody() {}
  }
  expect(() => checkBuild(Deaf)).toThrow(/an HTTP parser that teegate does not know/);
});

it('reads a paused socket without waiting, but not one with TLS', async () => {
  const buffer = Buffer.alloc(4);
  const port = await listen(createServer((_, res) => res.end()));
  const socket = connect({ host: '127.0.0.1', port, onread: { buffer, callback() {} } });
  await once(socket, 'connect');
  expect([canReadNow(socket.pause()), readNow(socket, buffer)]).toEqual([true, 0]);
  socket.write('GET / HTTP/1.0\r\n\r\n');
  await eventually(() => String(buffer.subarray(0, readNow(socket, buffer)))).toBe('HTTP');
  expect([canReadNow(socket.destroy()), canReadNow(await tlsSocket((await openGate()).port))]).toEqual([false, false]);
});
