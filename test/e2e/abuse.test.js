/** Each abuse meets a refusal while a good client goes on being served, by a gate whose heap is capped at 96 MB. */
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished } from 'vitest';
import { createSigner, issueKey } from '../../src/access/signer.ts';
import {
  bearer,
  begin,
  echo,
  eventually,
  http2Session,
  KEYED,
  keepLoading,
  PROTOCOLS,
  raw,
  send,
  spawnGate,
  tlsSocket,
} from '../support/gate.js';

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, n) => make(n)));
const closed = (stream) =>
  new Promise((resolve) =>
    stream
      .on('error', () => {})
      .on('close', resolve)
      .resume?.(),
  );

async function withstands(settings, abuse, handler = echo) {
  const gate = await spawnGate(
    { ...KEYED, ...settings },
    (req, res) => (req.url === '/good' ? res.end() : handler(req, res)),
    { nodeArgs: ['--max-old-space-size=96'] },
  );
  const [headers, session] = [bearer(), http2Session(gate.port)];
  await send(gate.port, '/good', { headers, session });
  const good = keepLoading(() => sleep(10).then(() => send(gate.port, '/good', { headers, session })), 1);
  await abuse({ ...gate, reached: () => gate.upstream.requests.filter(({ url }) => url !== '/good') });
  const served = good.seen[200] ?? 0;
  await eventually(() => good.seen[200]).toBeGreaterThan(served);
  expect(Object.keys(await good.stop())).toEqual(['200']);
}

function drip(stream) {
  const timer = setInterval(() => stream.writable && stream.write('a'), 100);
  onTestFinished(() => clearInterval(timer));
}

it('closes connections that are silent or slow with their handshake or headers', () =>
  withstands({ limits: { 'header-timeout': '2s' } }, ({ port }) =>
    times(40, async (n) => {
      if (n % 5 === 0) return closed(connect(port, '127.0.0.1'));
      const socket = await tlsSocket(port, { ALPNProtocols: [n % 5 === 1 ? 'h2' : 'http/1.1'] });
      // Slow at once, or only after one good request has earned it the longer idle time.
      if (n % 5 === 4) socket.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n');
      if (n % 5 >= 3) socket.write('GET / HTTP/1.1\r\nX: ', () => drip(socket));
      return closed(socket);
    }),
  ));

it.each(PROTOCOLS)('answers 408 to a body that trickles or never starts (%s)', (protocol) =>
  withstands({ limits: { 'body-timeout': '500ms' } }, async ({ port, reached }) => {
    const statuses = await times(20, async (n) => {
      const { upload, response } = begin(port, '/', {
        protocol,
        method: 'POST',
        headers: { ...bearer(), 'content-length': 9999 },
      });
      if (n % 2) drip(upload);
      else upload.flushHeaders?.();
      return (await response).status;
    });
    expect(statuses).toEqual(Array(20).fill(408));
    await eventually(() => reached().every((request) => request.destroyed)).toBe(true);
    expect(reached().length).toBeLessThanOrEqual(10);
  }),
);

it.each(PROTOCOLS)('lets go of the upstream when a client never reads (%s)', (protocol) =>
  withstands(
    { limits: { 'send-timeout': '500ms' } },
    async ({ port, reached }) => {
      const { upload, response } = begin(port, '/', { protocol, headers: bearer() });
      upload.end();
      await response;
      await eventually(() => reached()[0].socket.destroyed).toBe(true);
    },
    (_, res) => res.write(Buffer.alloc(2 ** 26)),
  ),
);

it('ends an HTTP/2 session that floods it with resets', () =>
  withstands({ limits: { 'http2-resets': 20 } }, async ({ port }) => {
    const session = http2Session(port);
    await once(session, 'connect');
    const goaway = once(session, 'goaway');
    for (let n = 0; n < 600 && !session.closed && !session.destroyed; n++) {
      const stream = session.request({ ':path': '/', ':method': 'POST', ...bearer() }).on('error', () => {});
      await sleep(1);
      stream.close(8);
    }
    expect((await goaway)[0]).toBe(11);
  }));

it('caps HTTP/2 streams, pipelined requests and connections', () =>
  withstands(
    { limits: { 'http2-streams': 7, connections: 5 } },
    async ({ port }) => {
      expect((await once(http2Session(port), 'remoteSettings'))[0].maxConcurrentStreams).toBe(7);
      expect(
        await raw(
          await tlsSocket(port),
          `GET / HTTP/1.1\r\nHost: a\r\nAuthorization: ${bearer().authorization}\r\n\r\n`.repeat(40),
        ),
      ).toBe('');
      const opened = await times(10, () =>
        tlsSocket(port).then(
          () => 1,
          () => 0,
        ),
      );
      expect(opened.filter(Boolean).length).toBeLessThanOrEqual(3);
    },
    () => {},
  ));

it('refuses conflicting lengths and forwards none of them', () =>
  withstands({}, async ({ port, reached }) => {
    const heads = [
      'Content-Length: 5\r\nTransfer-Encoding: chunked',
      'Content-Length: 1\r\nContent-Length: 5',
      'Content-Length: +5',
      'Transfer-Encoding: gzip, chunked',
      'Transfer-Encoding: chunked, identity',
      'Transfer-Encoding : chunked',
    ];
    for (const head of heads) {
      const request = `POST / HTTP/1.1\r\nHost: a\r\nConnection: close\r\nAuthorization: ${bearer().authorization}\r\n${head}\r\n\r\n0\r\n\r\n`;
      expect([head, (await raw(await tlsSocket(port), request)).slice(9, 12)]).toEqual([head, '400']);
    }
    for (const body of ['a', 'abcdef'])
      await expect(
        send(port, '/', { protocol: 'h2', body, headers: { ...bearer(), 'content-length': 3 } }),
      ).rejects.toThrow();
    expect(reached().filter(({ complete }) => complete)).toEqual([]);
  }));

it('refuses oversized headers', () =>
  withstands({ limits: { 'header-size': '4KiB' } }, async ({ port, reached }) => {
    const headers = { ...bearer(), 'x-big': 'a'.repeat(5000) };
    expect((await send(port, '/', { headers })).status).toBe(431);
    await expect(send(port, '/', { headers, protocol: 'h2' })).rejects.toThrow();
    expect(reached()).toEqual([]);
  }));

async function flood(port, count, request) {
  const seen = {};
  const session = http2Session(port);
  await times(100, async () => {
    for (let n = 0; n < count / 100; n++) {
      const { status } = await request(session);
      seen[status] = (seen[status] ?? 0) + 1;
    }
  });
  return seen;
}

it('stops verifying for an address that floods it with bad keys', () =>
  withstands({ limits: { 'failed-credentials': 20 } }, async ({ port, reached }) => {
    const stranger = createSigner();
    const seen = await flood(port, 3000, (session) =>
      send(port, '/', { session, headers: bearer(issueKey(stranger)) }),
    );
    expect([Object.keys(seen), seen[401] < 50, reached()]).toEqual([['401', '429'], true, []]);
  }));

it.each([
  [429, { 'rate-limit': 5 }],
  [503, { 'rate-limit': 0, 'max-waiting': 10 }],
])('answers a flood of nonces with %i', (status, attestation) =>
  withstands({ attestation: { ...attestation, 'simulated-delay': '100ms' } }, async ({ port }) => {
    const seen = await flood(port, 2000, (session) =>
      send(port, '/.well-known/teegate-attestation?nonce=00', { session }),
    );
    expect(Object.keys(seen)).toEqual(['200', String(status)]);
  }),
);
