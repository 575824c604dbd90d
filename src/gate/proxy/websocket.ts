/** WebSocket upgrades, once they have passed the same checks as any request. */
import type { ClientRequest, IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { createProxyServer } from 'http-proxy-3';
import type { Config } from '../../config/schema.ts';
import type { HeaderList } from '../http/exchange.ts';
import type { Http1Exchange } from '../http/http1.ts';
import { goesOutward } from './headers.ts';
import { namesOf, type Target } from './upstream.ts';

/** http-proxy-3 copies a reply other than 101 as fast as it comes, however slow the client. */
function holdBack(response: IncomingMessage, exchange: Http1Exchange): void {
  const { socket } = exchange.connection;
  socket.on('drain', () => {
    exchange.sendBy = 0;
    response.resume();
  });
  response.on('end', () => exchange.awaitClient());
  response.on('data', () => {
    if (!socket.writableNeedDrain) return;
    exchange.awaitClient();
    response.pause();
  });
}

export function tunnel(
  exchange: Http1Exchange,
  list: HeaderList,
  { url, socketPath, ca }: Target,
  { 'headers-timeout': timeoutMs, 'body-timeout': bodyTimeoutMs }: Config['upstream'],
): void {
  const { request, connection } = exchange;
  if (exchange.cancelled) return;
  const headers: Record<string, string> = { connection: 'Upgrade', upgrade: 'websocket' };
  for (let at = 0; at < list.length; at += 2) headers[list[at] as string] = list[at + 1] as string;
  request.headers = headers;

  const { host, servername } = namesOf(url);
  // Node would otherwise check the certificate against the Host header.
  const proxy = createProxyServer({ ca, ssl: { servername } });
  // With no listener, http-proxy-3 throws the client socket's errors, which would end the process.
  proxy.on('error', () => exchange.close());
  proxy.on('proxyReqWs', (outgoing: ClientRequest) => {
    // http-proxy-3 normalises paths, and what was checked is what must be sent.
    outgoing.path = exchange.target;
    let upstream: Socket | undefined;
    const deadline = timeoutMs > 0 ? setTimeout(() => exchange.refuse('upstream_timeout'), timeoutMs) : undefined;
    // These listeners run before http-proxy-3's, which send the head on.
    const answered = (response: IncomingMessage, framing: Record<string, string>): void => {
      clearTimeout(deadline);
      const kept = Object.entries(response.headers).filter(([name]) => goesOutward(name));
      response.headers = { ...Object.fromEntries(kept), ...framing, 'x-request-id': exchange.id };
      Object.assign(exchange, { status: response.statusCode, outcome: 'proxied', repliedAt: performance.now() });
    };
    outgoing.on('response', (response) => {
      answered(response, { connection: 'close' });
      response.on('error', () => exchange.break()).setTimeout(bodyTimeoutMs, () => exchange.break());
      holdBack(response, exchange);
    });
    outgoing.on('upgrade', (response, socket) => {
      answered(response, { connection: 'Upgrade', upgrade: 'websocket' });
      // Once the upstream takes no more, the client's socket is paused, and its close would go unseen behind a last frame.
      upstream = socket.on('unpipe', () => {
        connection.socket.resume();
        exchange.awaitClient();
      });
    });
    exchange.producer = {
      closed() {
        clearTimeout(deadline);
        if (upstream) upstream.destroySoon();
        else outgoing.destroy();
      },
    };
  });

  // Nothing reads the socket until the upstream agrees, so without this a hang-up would go unseen.
  connection.socket.on('end', () => connection.socket.destroySoon()).read(0);
  const target = { protocol: url.protocol, host, port: Number(url.port) || undefined, socketPath };
  proxy.ws(request, connection.socket, exchange.upgradeHead, { target: target as never }, () =>
    exchange.refuse('upstream_error'),
  );
}
