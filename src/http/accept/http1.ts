import { type IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { batch } from '../../util/batch.ts';
import { framed, LAST_CHUNK } from '../chunked.ts';
import { forQueue, type Piece } from '../queued.ts';
import { discard } from '../valve.ts';
import type { Limits } from './client.ts';
import type { Connection } from './connection.ts';
import { Exchange, type HeaderList } from './exchange.ts';
import { linger } from './linger.ts';
import { createUnboundServer } from './node-http.ts';

const MAX_PIPELINED = 32;
/** The batches of one beat go out together, after all of them have been counted. */
const uncorkLater = batch(process.nextTick, (socket: Socket) => socket.uncork());

export function isUpgrade(exchange: Exchange): boolean {
  return exchange instanceof Http1Exchange && exchange.upgradeHead !== undefined;
}

export class Http1Exchange extends Exchange {
  readonly request: IncomingMessage;
  readonly #response: ServerResponse;
  /** For an upgrade request, the bytes that followed its head. */
  readonly upgradeHead: Buffer | undefined;
  /** The socket, once chunks can be written straight to it. */
  #direct: Socket | null = null;
  #unwritten = 0;

  constructor(connection: Connection, request: IncomingMessage, response: ServerResponse, upgradeHead?: Buffer) {
    super(connection, request.method ?? '', request.url ?? '', request.headers);
    this.request = request;
    this.#response = response;
    this.upgradeHead = upgradeHead;
    // The response's `close`, not the request's: that one marks only the end of the body.
    response.on('close', () => this.close());
  }

  get body(): Readable | undefined {
    const { 'content-length': length, 'transfer-encoding': encoding } = this.headers;
    return encoding !== undefined || (length !== undefined && length !== '0') ? this.request : undefined;
  }

  get cancelled(): boolean {
    return this.closed;
  }

  sendContinue(): void {
    // RFC 9110, section 10.1.1: an older client would take it for the reply.
    if (this.request.httpVersion === '1.1') this.#response.writeContinue();
  }

  protected flush(): void {
    this.#response.flushHeaders();
  }

  protected sendHead(status: number, headers: HeaderList): void {
    if (this.connection.draining) this.#response.shouldKeepAlive = false;
    // RFC 9112, section 6.1. Node would send chunks to an older client that offers to take them.
    if (this.request.httpVersion !== '1.1') this.#response.useChunkedEncodingByDefault = false;
    this.#response.writeHead(status, headers);
  }

  protected sendChunk(chunk: Piece): boolean {
    const socket = this.#direct;
    if (socket?.writableCorked === 0) {
      socket.cork();
      uncorkLater(socket);
    }
    // Node frames a chunk in four writes and a tick, which is much of the cost of an event. Once the head is out and
    // the socket is this reply's, one write does the same.
    if (socket?.write(forQueue(framed(chunk), socket.writableLength), 'latin1')) return true;
    const response = this.#response;
    if (!socket) {
      this.#unwritten++;
      const room = response.write(forQueue(chunk, response.writableLength), 'latin1', () => {
        // Newer releases of Node hold output back for a tick, and a direct write must not overtake it.
        if (--this.#unwritten === 0 && response.chunkedEncoding) this.#direct = response.socket;
      });
      if (room) return true;
    }
    // One read can hold many pieces, and each of them finds the socket full.
    if (this.sendBy === 0) (socket ?? response).once('drain', () => this.onDrain());
    return false;
  }

  protected sendEnd(chunk?: Uint8Array): void {
    const response = this.#response;
    const { request, connection } = this;
    const { socket } = connection;
    const uploading = !request.complete && this.body !== undefined && !this.upgradeHead;
    if (uploading) {
      discard(request);
      linger(
        () => (request.complete || socket.destroyed ? undefined : socket.bytesRead),
        () => socket.destroy(),
      );
    }
    // A reply that waits behind another has no socket of its own yet.
    if (!uploading || response.shouldKeepAlive || !response.socket) {
      response.end(chunk);
      return;
    }
    // Node would close the socket on unread bytes, and the reset could cost the client this reply. Only our half ends.
    response.flushHeaders();
    response.write(chunk ?? '', () => {
      socket.end(response.chunkedEncoding ? LAST_CHUNK : '');
      this.close();
    });
  }

  protected reset(): void {
    const { socket, peer } = this.connection;
    // What was written in this tick is still corked.
    while (socket.writableCorked) socket.uncork();
    // HTTP/1.0 has no chunks, so a mere close would pass for the reply's end. A closing socket cannot be reset.
    if (this.request.httpVersion === '1.0' && socket.writable) peer.tcp.resetAndDestroy();
    socket.destroy();
  }
}

/** Node's HTTP/1.1 parser, fed with connections that have been accepted elsewhere. */
export function createHttp1(limits: Limits): { serve(connection: Connection): void; close(): void } {
  const connections = new WeakMap<object, Connection>();
  const server = createUnboundServer({
    maxHeaderSize: limits['header-size'],
    headersTimeout: Math.ceil(limits['header-timeout']),
    connectionsCheckingInterval: Math.ceil(Math.min(1000, limits['header-timeout'] / 4)),
    // `Connection.sweep` times bodies and idleness.
    requestTimeout: 0,
    keepAliveTimeout: 0,
  });
  // Node would drop headers beyond this count silently; their size is the limit.
  server.maxHeadersCount = 0;

  function accept(request: IncomingMessage, response: ServerResponse, head?: Buffer): void {
    const connection = connections.get(request.socket);
    if (!connection || connection.exchanges.length >= MAX_PIPELINED) request.socket.destroy();
    else connection.add(new Http1Exchange(connection, request, response, head));
  }

  server.on('request', accept).on('checkContinue', accept);
  server.on('upgrade', (request, socket: Socket, head) => {
    socket.on('error', () => {});
    // An upgrade behind an unfinished reply would write into the middle of it.
    if (connections.get(socket)?.exchanges.length !== 0) return void socket.destroy();
    const response = new ServerResponse(request);
    response.shouldKeepAlive = false;
    try {
      response.on('finish', () => socket.destroySoon()).assignSocket(socket);
    } catch {
      return void socket.destroy();
    }
    accept(request, response, head);
  });

  return {
    serve(connection) {
      connections.set(connection.socket, connection);
      // Node flushes a head in the default encoding.
      server.emit('connection', connection.socket.setDefaultEncoding('latin1'));
    },
    close: () => void server.close(),
  };
}
