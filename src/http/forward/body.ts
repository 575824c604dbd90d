/** A request's body once it has been received, and what seals the reply to an encrypted one. */
import type { Readable } from 'node:stream';
import type { HeaderList } from '../accept/exchange.ts';

/** A body that is all here is passed as its pieces, which then go out in one write. */
export type Body = Buffer[] | Readable | null;

/** Encrypts a reply's body. */
export interface Sealer {
  headers: HeaderList;
  seal(chunk: Buffer): Buffer;
  isUnused(): boolean;
}

export interface Opened {
  body: Body;
  /** Of a stream, if it is known. */
  length?: string;
  /** For the reply to an encrypted body. */
  sealer?: Sealer;
  /** Called when a body in pieces has been written, so that its memory no longer counts against the caller. */
  written?: (error?: Error | null) => void;
}

/** Decrypts a body. It resolves to nothing if it has refused the request. */
export type BodyOpener = (body: Body) => Promise<Opened | undefined>;
