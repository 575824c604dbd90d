/** WebSocket upgrades, once they have passed the same checks as any request. */
import { Agent, type ClientRequest, type IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { createProxyServer } from 'http-proxy-3';
import { codeOf } from '../../util/errors.ts';
import type { HeaderList } from '../accept/exchange.ts';
import type { Http1Exchange } from '../accept/http1.ts';
import type { Destination } from './forwarding.ts';
import { outwardHeaders } from './headers.ts';
import { MAX_HEADER_BYTES } from './parser.ts';

function headersOf(list: HeaderList): Record<string, string[]> {
  const headers: Record<string, string[]> = Object.create(null);
  for (let at = 0; at < list.length; at += 2) {
    const name = list[at] as string;
    headers[name] = [...(headers[name] ?? []), list[at + 1] as string];
  }
  return headers;
}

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

function fail(exchange: Http1Exchange, { replies, reroute }: Destination, cause: unknown, isUnsent: boolean): void {
  if (exchange.cancelled || reroute?.(isUnsent, cause)) return;
  replies.failed(exchange, cause === 'ETIMEDOUT' ? 'upstream_timeout' : 'upstream_error', cause);
}

/**
 * It connects first, because http-proxy-3 closes the client's socket at any failure, and no other upstream could be
 * tried. `hidden` is the subprotocol to answer with if the upstream chooses none.
 */
export function tunnel(exchange: Http1Exchange, list: HeaderList, destination: Destination, hidden?: string): void {
  const { pool } = destination;
  const { socket } = exchange.connection;
  if (exchange.cancelled) return;
  // Nothing reads the socket until the upstream agrees, so without this a hang-up would go unseen.
  socket.off('end', socket.destroySoon).on('end', socket.destroySoon).read(0);
  pool
    .openUnpooled()
    .then((opened) => (exchange.awaitsReply ? bridge(exchange, list, destination, opened, hidden) : opened.destroy()))
    .catch((error) => fail(exchange, destination, 'prove' in pool.dial ? error : (codeOf(error) ?? 'ERROR'), true));
}

function bridge(
  exchange: Http1Exchange,
  list: HeaderList,
  destination: Destination,
  to: Socket,
  hidden?: string,
): void {
  exchange.producer = { closed: () => to.destroy() };
  const { replies } = destination;
  const { 'headers-timeout': timeoutMs, 'body-timeout': bodyTimeoutMs } = replies.timeouts;
  const { request, connection } = exchange;
  const headers: Record<string, string> = { connection: 'Upgrade', upgrade: 'websocket' };
  for (let at = 0; at < list.length; at += 2) headers[list[at] as string] = list[at + 1] as string;
  request.headers = headers;

  // The address that http-proxy-3 is given counts for nothing.
  const proxy = createProxyServer({ agent: Object.assign(new Agent(), { createConnection: () => to }) });
  // With no listener, http-proxy-3 throws the client socket's errors, which would end the process.
  proxy.on('error', () => exchange.close());
  proxy.on('proxyReqWs', (outgoing: ClientRequest) => {
    // http-proxy-3 normalises paths, and what was checked is what must be sent.
    outgoing.path = exchange.target;
    Object.assign(outgoing, { maxHeaderSize: MAX_HEADER_BYTES });
    let upstream: Socket | undefined;
    const deadline = timeoutMs > 0 ? setTimeout(() => exchange.refuse('upstream_timeout'), timeoutMs) : undefined;
    // These listeners run before http-proxy-3's, which send the head on.
    const answered = (response: IncomingMessage, framing: Record<string, string>): void => {
      clearTimeout(deadline);
      const raw = response.rawHeaders.map((text, at) => (at % 2 === 0 ? text.toLowerCase() : text));
      try {
        replies.adapt(exchange, response.statusCode ?? 0, raw);
      } catch {
        // Nothing can stop http-proxy-3 from sending a head now, so it gets one that leads nowhere.
        raw.length = 0;
        Object.assign(response, { statusCode: 502, statusMessage: 'Bad Gateway' });
      }
      const status = response.statusCode;
      const { list: kept, length } = outwardHeaders(raw);
      if (length >= 0) kept.push('content-length', String(length));
      response.headers = { ...headersOf(kept), ...framing, 'x-request-id': exchange.id };
      if (hidden && status === 101) response.headers['sec-websocket-protocol'] ??= hidden;
      Object.assign(exchange, { status, outcome: 'proxied', repliedAt: performance.now() });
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

  proxy.ws(request, connection.socket, exchange.upgradeHead, { target: 'http://localhost' }, (error) =>
    fail(exchange, destination, codeOf(error) ?? 'ERROR', false),
  );
}
