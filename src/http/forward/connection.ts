/** One HTTP/1.1 connection to the upstream, carrying one request at a time. */
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { totalLength } from '../../util/bytes.ts';
import { codeOf } from '../../util/errors.ts';
import { framed, LAST_CHUNK } from '../chunked.ts';
import { readPastHangUp } from './hang-up.ts';
import { MAX_READ_BYTES } from './llhttp.ts';
import { type ReplyEvents, ReplyParser } from './parser.ts';
import { canReadNow, readNow } from './read-now.ts';
import type { Outgoing } from './request.ts';

/** Whoever is waiting for the reply. It hears `onEnd` or `onFailure` once, unless it aborts first. */
export interface Receiver {
  onHead(status: number, headers: string[]): void;
  /** All of the body that one read held. */
  onData(chunk: Buffer): void;
  onEnd(): void;
  /** `untouched` means that no byte of a reply came. The code never quotes the reply. */
  onFailure(code: string, untouched: boolean): void;
  /** All that one read held has been passed on, and the reply is not over. */
  onRead(): void;
  onSent(): void;
}

/** A caller: a key's id or, where no key is checked, the client's connection. */
export type Owner = string | object;

/** Where a socket puts what it reads. `callback` returns whether to go on reading. */
export interface Intake {
  buffer: Buffer;
  callback(size: number): boolean;
}

/** Gives a socket that reads into `intake`. */
export type Connect = (intake?: Intake) => Socket;

/** Node would allocate 64 KiB for each read, however small the event. The parser copies what it passes on. */
const READ_BUFFER = Buffer.allocUnsafeSlow(MAX_READ_BYTES);

/** Up to this size, a body is cheaper to copy behind its head than to write beside it. */
const MAX_JOINED_BYTES = 2048;

const declaresBody = (name: string, value: string): boolean =>
  name === 'transfer-encoding' || (name === 'content-length' && value !== '0');

export class UpstreamConnection implements ReplyEvents {
  readonly socket: Socket;
  readonly #parser: ReplyParser;
  readonly #onIdle: (connection: UpstreamConnection) => void;
  #receiver: Receiver | undefined = undefined;
  /** All that is kept of the request in progress. */
  #isHead = false;
  #hasBody = false;
  #askedKeepAlive = false;
  #upload: Readable | undefined = undefined;
  /** Of the reply in progress: 0 until its head, and -1 until its first byte. */
  #status = -1;
  #reusable = false;
  /** Why the socket is paused: for back-pressure, or because `readNow` reads it. */
  #stopped = false;
  isResting = false;
  /** The kernel reports a reset once. If a write got that error, the next read looks like a clean end. */
  #hungUp = false;
  /** How long the upstream says that it keeps an idle connection. */
  keepAliveMs = Number.POSITIVE_INFINITY;
  idleUntil = 0;
  /** Who has sent a body on it, if anyone has. */
  owner: Owner | undefined = undefined;

  constructor(connect: Connect, onIdle: (connection: UpstreamConnection) => void) {
    this.#onIdle = onIdle;
    this.#parser = new ReplyParser(this);
    this.socket = connect({ buffer: READ_BUFFER, callback: (size) => this.#read(size) })
      .on('error', (error) => this.#ended(codeOf(error) ?? 'ERROR', false))
      .on('end', () => this.#ended('ECONNRESET', !this.#hungUp))
      .on('close', () => {
        this.#fail('ECONNRESET');
        this.#parser.close();
      });
    readPastHangUp(this.socket, () => {
      this.#hungUp = true;
    });
  }

  send(request: Outgoing, receiver: Receiver, caller: Owner): void {
    const { socket } = this;
    const { head, body } = request;
    this.#isHead = request.method === 'HEAD';
    this.#hasBody = body !== null;
    if (body !== null) this.owner = caller;
    this.#askedKeepAlive = request.keepAlive;
    this.#receiver = receiver;
    this.#status = -1;
    if (body === null) socket.write(head, 'latin1');
    else if (Array.isArray(body) && totalLength(body) <= MAX_JOINED_BYTES) {
      let text = head;
      for (const piece of body) text += piece.toString('latin1');
      socket.write(text, 'latin1', request.written);
    } else if (Array.isArray(body)) {
      socket.cork();
      socket.write(head, 'latin1');
      for (const [at, piece] of body.entries())
        socket.write(piece, at === body.length - 1 ? request.written : undefined);
      socket.uncork();
    } else {
      socket.write(head, 'latin1');
      this.#stream(body, request.chunked);
    }
  }

  #stream(body: Readable, chunked: boolean): void {
    const { socket } = this;
    const resume = (error?: Error | null): unknown => !error && socket.writableLength === 0 && body.resume();
    this.#upload = body;
    body.on('data', (chunk: Uint8Array) => {
      if (chunk.length === 0 || this.#upload !== body) return;
      this.#receiver?.onSent();
      socket.write(chunked ? framed(chunk) : chunk, resume);
      // The socket would queue thousands of small chunks before it asked for a pause.
      if (socket.writableLength > 0) body.pause();
    });
    body.on('end', () => {
      if (this.#upload !== body) return;
      this.#upload = undefined;
      if (chunked) socket.write(LAST_CHUNK, 'latin1');
    });
    body.on('close', () => this.#upload === body && this.#fail('UPLOAD_CUT_SHORT'));
    if (body.destroyed) this.#fail('UPLOAD_CUT_SHORT');
  }

  /**
   * A body with no declared length ends with a clean close; any other reply is cut short. A server that refuses a body
   * and closes on it unread cannot close cleanly, so there the reset is the end.
   */
  #ended(code: string, cleanly: boolean): void {
    this.#reusable = false;
    if (cleanly || (this.#hasBody && this.#status >= 400)) this.#parser.finish();
    this.#fail(code);
  }

  #read(size: number): boolean {
    const error = this.#parser.execute(new Uint8Array(READ_BUFFER.buffer, 0, size));
    if (error) this.#fail(error);
    this.#receiver?.onRead();
    if (this.#receiver) return !this.#stopped && !this.isResting;
    // Only now is it known that nothing followed the reply.
    const clean = this.#reusable && !this.#upload && this.socket.writableLength === 0 && !this.socket.destroyed;
    this.#reusable = false;
    if (!clean) this.abort();
    else {
      // TLS can deliver the end of a reply after reading was stopped.
      this.stop(false);
      this.rest(false);
      this.#onIdle(this);
    }
    return true;
  }

  begin(): void {
    // Bytes that nobody asked for must never become the next caller's reply.
    if (this.#receiver) this.#status = 0;
    else this.abort();
  }

  head(status: number, headers: string[], keepAlive: boolean): boolean {
    if (status < 100 || status === 101 || status > 599) this.#fail('UNEXPECTED_STATUS');
    if (status < 200 || !this.#receiver) return true;
    this.#status = status;
    // A body that was refused is the likeliest to be unread, and would spoil its own caller's next request.
    this.#reusable = keepAlive && this.#askedKeepAlive && !(this.#hasBody && status >= 300);
    for (let at = 0; at < headers.length; at += 2) {
      const name = (headers[at] as string).toLowerCase();
      const value = headers[at + 1] as string;
      headers[at] = name;
      if (name === 'keep-alive')
        this.keepAliveMs = 1000 * Number(/timeout=(\d+)/i.exec(value)?.[1] ?? Number.POSITIVE_INFINITY);
      // The parser undoes no other coding, and the client would not be told of it.
      else if (name === 'transfer-encoding' && value.toLowerCase() !== 'chunked') this.#fail('UNEXPECTED_CODING');
      // These have no body, but a server that declares one may send it.
      if ((status === 204 || status === 304) && declaresBody(name, value)) this.#reusable = false;
    }
    this.#receiver?.onHead(status, headers);
    return this.#isHead;
  }

  data(chunk: Buffer): void {
    this.#receiver?.onData(chunk);
  }

  end(): void {
    if (this.#status >= 200) this.#detach()?.onEnd();
  }

  /** Applies or lifts back-pressure. */
  stop(stopped: boolean): void {
    if (stopped === this.#stopped) return;
    this.#stopped = stopped;
    this.#flow();
  }

  /** Leaves what arrives in the kernel until `readNow`, where the socket allows that. */
  rest(resting: boolean): void {
    if (resting === this.isResting || !canReadNow(this.socket)) return;
    this.isResting = resting;
    this.#flow();
  }

  #flow(): void {
    if (this.#stopped || this.isResting) this.socket.pause();
    else this.socket.resume();
  }

  readNow(): void {
    const size = this.isResting && !this.#stopped && !this.socket.destroyed ? readNow(this.socket, READ_BUFFER) : 0;
    if (size > 0) this.#read(size);
  }

  /** Closes the connection, which is what stops a generation. */
  abort(): void {
    const upload = this.#upload;
    this.#detach();
    this.#upload = undefined;
    upload?.destroy();
    this.socket.destroy();
  }

  #detach(): Receiver | undefined {
    const receiver = this.#receiver;
    this.#receiver = undefined;
    return receiver;
  }

  #fail(code: string): void {
    const receiver = this.#receiver;
    this.abort();
    receiver?.onFailure(code, this.#status === -1);
  }
}

/** For a socket that is open already, and so reads into buffers of its own. */
export function adopt(socket: Socket): Connect {
  return (intake) => {
    if (!intake) return socket;
    return socket.resume().on('data', (chunk: Buffer) => {
      for (let at = 0; at < chunk.length && !socket.destroyed; at += intake.buffer.length) {
        if (!intake.callback(chunk.copy(intake.buffer, 0, at))) socket.pause();
      }
    });
  };
}
