/** The request inside a sealed one, as the pipeline sees it. Whatever is written to it goes out sealed. */
import type { IncomingHttpHeaders } from 'node:http';
import type { Readable } from 'node:stream';
import { BHttpResponseStreamEncoder } from 'bhttp-ts';
import { MediaType } from 'ohttp-ts';
import type { Client } from '../../http/accept/client.ts';
import { Exchange, type HeaderList } from '../../http/accept/exchange.ts';
import { bytesOf, forQueue, type Piece } from '../../http/queued.ts';
import { type ChunkSealer, sealFrames } from '../../sealed/chunks.ts';

/** How much of a reply may wait to be sealed before its producer is asked to pause. */
const MAX_WAITING_BYTES = 2 ** 16;
const OUTER_HEADERS = ['content-type', MediaType.CHUNKED_RESPONSE, 'cache-control', 'no-store', 'incremental', '?1'];

export interface Head {
  method: string;
  target: string;
  headers: IncomingHttpHeaders;
  /** When it was sealed, in seconds since 1970. */
  second: number;
}

type ReplySealer = ChunkSealer & { responseNonce: Uint8Array };

/**
 * Where no key is checked, a connection counts as one caller. A relay can put anyone's requests on one connection, so
 * each sealed request gets a connection of its own to be known by.
 */
function apart(connection: Client): Client {
  const { socket, peer, addressGroup, limits, draining } = connection;
  // The outer exchange stands for the inner in the real connection's list.
  return { socket, peer, addressGroup, limits, draining, drain: () => connection.drain(), remove() {} };
}

export class SealedExchange extends Exchange {
  /** Set once the head has been found to be valid. */
  content: Readable | undefined = undefined;
  readonly #outer: Exchange;
  readonly #sealer: ReplySealer;
  readonly #encoder = new BHttpResponseStreamEncoder();
  #waiting: Uint8Array[] = [];
  #waitingBytes = 0;
  #sealing = false;
  #ended = false;

  constructor(outer: Exchange, { method, target, headers }: Head, sealer: ReplySealer) {
    super(apart(outer.connection), method, target, headers);
    this.id = outer.id;
    this.#outer = outer;
    this.#sealer = sealer;
    outer.receiveBy = 0;
    outer.producer = {
      drained: () => this.#resumeProducer(),
      sweep: (now) => this.sweep(now),
      closed: () => {
        if (outer.outcome === 'broken') this.outcome = 'broken';
        this.content?.destroy();
        this.close();
      },
    };
  }

  get body(): Readable | undefined {
    return this.content;
  }

  get cancelled(): boolean {
    return this.closed || this.#outer.cancelled;
  }

  /** A sealed request that expects this is refused. */
  sendContinue(): void {}

  /** The head does not wait for the body. */
  protected flush(): void {}

  protected sendHead(status: number, list: HeaderList): void {
    const headers = new Headers();
    for (let at = 0; at < list.length; at += 2) headers.append(list[at] as string, list[at + 1] as string);
    this.#queue(this.#encoder.encodePreamble(status, headers));
  }

  protected sendChunk(chunk: Piece): boolean {
    if (chunk.length > 0)
      this.#queue(...this.#encoder.encodeContentChunkParts(forQueue(bytesOf(chunk), this.#waitingBytes)));
    return this.#hasRoom();
  }

  protected sendEnd(chunk?: Uint8Array): void {
    if (chunk) this.sendChunk(chunk);
    this.#ended = true;
    this.#queue(this.#encoder.encodeEnd());
  }

  protected reset(): void {
    this.#outer.break();
  }

  #hasRoom(): boolean {
    return this.#waitingBytes < MAX_WAITING_BYTES && this.#outer.sendBy === 0;
  }

  #resumeProducer(): void {
    if (this.sendBy !== 0 && this.#hasRoom()) this.onDrain();
  }

  #queue(...parts: Uint8Array[]): void {
    for (const part of parts) this.#waitingBytes += part.length;
    this.#waiting.push(...parts);
    if (this.#sealing) return;
    this.#sealing = true;
    // What is written in one go, such as a refusal's head and body, shares a chunk.
    queueMicrotask(() => this.#sealWaiting().catch(() => this.break()));
  }

  async #sealWaiting(): Promise<void> {
    const outer = this.#outer;
    while (this.#waiting.length > 0 && !this.cancelled) {
      const ends = this.#ended;
      const bytes = Buffer.concat(this.#waiting.splice(0));
      this.#waitingBytes = 0;
      const frames = await sealFrames(this.#sealer, bytes, ends);
      if (outer.status === 0) {
        outer.writeHead(200, [...OUTER_HEADERS]);
        frames.unshift(this.#sealer.responseNonce);
      }
      if (ends) {
        outer.end(this.outcome ?? 'answered', Buffer.concat(frames));
      } else {
        outer.write(Buffer.concat(frames));
        this.#resumeProducer();
      }
    }
    this.#sealing = false;
  }
}
