/** What a receipt states, and how it travels. docs/receipts.md describes both. */
import type { StreamFormat } from './streams.ts';
import type { UsageRecord } from './usage.ts';

/** In a request it holds the salt, in hex. In a reply it holds the JWS, or the tag that marks the JWS in the body. */
export const RECEIPT_HEADER = 'x-teegate-receipt';
export const SALT_BYTES = 32;
export const JWS_HEADER = { alg: 'EdDSA', typ: 'teegate-receipt+json' };
export const RECEIPT_VERSION = 1;
/** A whole reply of up to this declared length waits for its receipt, which then goes in the header. */
export const MAX_HEADED_BYTES: number = 2 ** 18;

/** What a gate has signed of one request, beside the members of its usage record. */
export interface Receipt extends Omit<UsageRecord, 'model'> {
  /** Null for a request that runs no model. */
  model: string | null;
  /** As the client sent it, without the query. */
  path: string;
  version: number;
  method: string;
  /** False for a reply that broke off, and for a stream that had an error or lacks its API's final event. */
  complete: boolean;
  /** Of the config that was in force. */
  config_digest: string;
  /** Each is the SHA-256 of the salt and then the body, in hex. `salt_hash` has no body. */
  request_hash: string;
  reply_hash: string;
  salt_hash: string;
}

const BITS = Array.from({ length: 256 }, (_, code) =>
  code.toString(2).padStart(8, '0').replaceAll('0', ' ').replaceAll('1', '\t'),
);

/** Writes a line so that SDKs pass over it: as a comment in an event stream, and elsewhere as white space. */
export function disguise(line: string, format: StreamFormat | undefined): string {
  return format === 'sse' ? `:${line}` : Array.from(line, (character) => BITS[character.charCodeAt(0)]).join('');
}

/** The reverse, up to and with the line's end. Text that holds no whole line gives ''. */
export function undisguise(text: string, format: StreamFormat | undefined): string {
  if (format === 'sse') return text.slice(1, text.indexOf('\n') + 1);
  let line = '';
  for (let at = 0; !line.endsWith('\n'); at += 8) {
    const code = BITS.indexOf(text.slice(at, at + 8));
    if (code < 0) return '';
    line += String.fromCharCode(code);
  }
  return line;
}
