import http2, { type IncomingHttpHeaders, type OutgoingHttpHeaders, type ServerHttp2Stream } from 'node:http2';
import type { Readable } from 'node:stream';
import { Buckets } from '../../util/buckets.ts';
import { forQueue, joinWaiting, type Piece } from '../queued.ts';
import type { Limits } from './client.ts';
import type { Connection } from './connection.ts';
import { Exchange, type HeaderList } from './exchange.ts';
import { linger } from './linger.ts';

const RESET_WINDOW_SECONDS = 10;
/** Node's 64 KiB would hold an upload to one window per round trip. */
const STREAM_WINDOW = 2 ** 18;
const CONNECTION_WINDOW = 2 ** 20;

/** A value that never repeats would only churn the compression table. */
const NEVER_INDEXED = ['x-request-id'];

const ignore = (): void => {};
const CUT_OFF = new Error('the reply was cut off');

class Http2Exchange extends Exchange {
  readonly #stream: ServerHttp2Stream;
  #watchingDrain = false;

  constructor(connection: Connection, stream: ServerHttp2Stream, headers: IncomingHttpHeaders) {
    super(connection, headers[':method'] ?? '', headers[':path'] ?? '', headers);
    this.#stream = stream.endAfterHeaders ? stream : joinWaiting(stream);
  }

  get body(): Readable | undefined {
    return this.#stream.endAfterHeaders ? undefined : this.#stream;
  }

  get cancelled(): boolean {
    return this.closed || this.#stream.closed || this.#stream.destroyed;
  }

  sendContinue(): void {
    if (!this.cancelled) this.#stream.additionalHeaders({ ':status': 100 });
  }

  /** `respond` has sent it. */
  protected flush(): void {}

  protected sendHead(status: number, list: HeaderList): void {
    const headers: OutgoingHttpHeaders = Object.create(null);
    headers[':status'] = status;
    headers[http2.sensitiveHeaders as never] = NEVER_INDEXED;
    for (let at = 0; at < list.length; at += 2) {
      const name = list[at] as string;
      const value = list[at + 1] as string;
      const earlier = headers[name];
      if (earlier === undefined) headers[name] = value;
      else headers[name] = name === 'set-cookie' ? [earlier as string, value].flat() : `${earlier}, ${value}`;
    }
    this.#stream.respond(headers);
  }

  protected sendChunk(chunk: Piece): boolean {
    const stream = this.#stream;
    if (stream.writableEnded || stream.write(forQueue(chunk, stream.writableLength), 'latin1')) return true;
    if (!this.#watchingDrain) stream.on('drain', () => this.onDrain());
    this.#watchingDrain = true;
    return false;
  }

  protected sendEnd(chunk?: Uint8Array): void {
    const stream = this.#stream;
    if (!stream.writableEnded) stream.end(chunk);
    if (stream.endAfterHeaders || stream.readableEnded) return;
    let received = 0;
    stream.resume().on('data', (dropped: Buffer) => {
      received += dropped.length;
    });
    linger(
      () => (stream.destroyed || stream.readableEnded ? undefined : received),
      () => void (stream.writableFinished && stream.close(http2.constants.NGHTTP2_NO_ERROR)),
    );
  }

  protected reset(): void {
    // Not `close`, which ends the stream cleanly before it resets it.
    this.#stream.destroy(CUT_OFF);
  }
}

/** Node's HTTP/2 server, fed with connections that have been accepted elsewhere. */
export function createHttp2(limits: Limits): (connection: Connection) => void {
  const resetRate = { rate: limits['http2-resets'] / RESET_WINDOW_SECONDS, burst: limits['http2-resets'] };
  const server = http2.createServer({
    settings: {
      maxConcurrentStreams: limits['http2-streams'],
      maxHeaderListSize: limits['header-size'],
      initialWindowSize: STREAM_WINDOW,
    },
    maxSessionInvalidFrames: 100,
    // In MB. Over it Node refuses new streams, so it must hold what back-pressure lets each stream queue.
    maxSessionMemory: 10 + Math.ceil(limits['http2-streams'] / 4),
  });

  return (connection) => {
    const resets = new Buckets();
    server.once('session', (session) => {
      connection.session = session;
      session.setLocalWindowSize(CONNECTION_WINDOW);
      session.on('stream', (stream: ServerHttp2Stream, headers: IncomingHttpHeaders, _: number, raw: string[] = []) => {
        const exchange = new Http2Exchange(connection, stream, headers);
        stream.on('error', ignore).on('close', () => {
          const cancelled =
            [undefined, 'cancelled'].includes(exchange.outcome) || (stream.rstCode && exchange.outcome !== 'broken');
          exchange.close();
          if (!cancelled || session.destroyed || resets.take('', resetRate) === 0) return;
          session.goaway(http2.constants.NGHTTP2_ENHANCE_YOUR_CALM);
          session.destroy();
        });
        // Node applies the size setting only once the client has acknowledged it, which the client can put off.
        let size = 0;
        for (const text of raw) size += text.length;
        if (size > limits['header-size']) stream.close(http2.constants.NGHTTP2_ENHANCE_YOUR_CALM);
        connection.add(exchange);
      });
    });
    server.emit('connection', connection.socket);
  };
}
