/** Node's HTTP/1.1 server, used in three ways that Node does not document. All are checked before the first is made. */
import { createServer, IncomingMessage, type Server, type ServerOptions } from 'node:http';
import { PassThrough } from 'node:stream';
import { asksForWebSocket } from './exchange.ts';

/**
 * Node gives up parsing a request that asks for any upgrade. A server may ignore one (RFC 9110, section 7.8), and
 * Java's client offers `h2c` with every request, so all but WebSocket are served as the HTTP/1.1 that they are.
 */
class Request extends IncomingMessage {
  declare offersUpgrade: boolean;

  get upgrade(): boolean {
    return this.offersUpgrade && (this.method === 'CONNECT' || asksForWebSocket(this.headers));
  }

  set upgrade(offers: boolean) {
    this.offersUpgrade = offers;
  }
}

function create(options: ServerOptions): Server {
  const server = createServer({ ...options, IncomingMessage: Request });
  // A server that never listens would not track its connections, nor so apply `headersTimeout`.
  server.emit('listening');
  return server;
}

/** By these, `http1.ts` reads and sets how a reply is framed and whether its connection lasts. */
const RESPONSE_FLAGS = ['chunkedEncoding', 'useChunkedEncodingByDefault', 'shouldKeepAlive'] as const;

export function checkHttpServer(server: Server): void {
  const socket = new PassThrough();
  let isServed = false;
  server
    .on('upgrade', () => {})
    .emit(
      'connection',
      socket.on('error', () => {}),
    );
  server.on('request', (_, response) => {
    isServed = RESPONSE_FLAGS.every((flag) => typeof response[flag] === 'boolean');
  });
  socket.emit('data', Buffer.from('GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: h2c\r\n\r\n'));
  server.closeAllConnections();
  server.close();
  if (!isServed || !socket.destroyed) throw unknownNode('HTTP server');
}

let isChecked = false;

/** For connections that are accepted elsewhere, and handed over with `emit('connection')`. */
export function createUnboundServer(options: ServerOptions): Server {
  if (!isChecked) checkHttpServer(create({}));
  isChecked = true;
  return create(options);
}

export function unknownNode(part: string): Error {
  return new Error(`the ${part} of Node ${process.versions.node} is not one that teegate knows; use Node 20 or 24`);
}
