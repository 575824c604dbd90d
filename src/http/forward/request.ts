/** A request as it is written to the upstream. */

import type { Readable } from 'node:stream';
import { totalLength } from '../../util/bytes.ts';
import type { HeaderList } from '../accept/exchange.ts';
import type { Body, Opened } from './body.ts';

export interface Outgoing {
  method: string;
  head: string;
  body: Body;
  chunked: boolean;
  keepAlive: boolean;
  written?: Opened['written'];
}

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const NOT_IN_VALUE = /[^\t -~\x80-\xff]/;
const NOT_IN_TARGET = /[^!-~\x80-\xff]/;

/** Blanks, as the most lenient servers count them, and then a method or the first part of one. */
const REQUEST_START = /^[^!-~\xa1-\xff]*([A-Z-]+[^!-~\xa1-\xff]|[A-Z-]*$)/;
const OPENING_BRACE = 0x7b;

/**
 * A server that leaves such a body unread would run it as a request, past the gate's rules on paths. Asking the server
 * to close the connection prevents that. A stream's first bytes are put back.
 */
function mayBeginRequest(body: Buffer[] | Readable): boolean {
  const first: Buffer | null | undefined = Array.isArray(body) ? body[0] : body.read();
  if (first && !Array.isArray(body)) body.unshift(first);
  return first?.[0] !== OPENING_BRACE && REQUEST_START.test(first?.toString('latin1', 0, 32) ?? '');
}

function sizeOf(body: Buffer[] | Readable, declared: string | undefined): number | undefined {
  if (Array.isArray(body)) return totalLength(body);
  return declared === undefined ? undefined : Number(declared);
}

/**
 * `length` is that of a streamed body, if it is known. The parsers that read the request have refused all that is
 * refused here; this check is what makes it certain that no text can begin a line of its own.
 */
export function writeRequest(
  method: string,
  target: string,
  headers: HeaderList,
  body: Body,
  length?: string,
): Outgoing | undefined {
  if (!TOKEN.test(method) || method === 'CONNECT' || NOT_IN_TARGET.test(target)) return undefined;
  let head = `${method} ${target} HTTP/1.1\r\n`;
  for (let at = 0; at < headers.length; at += 2) {
    const name = headers[at] as string;
    const value = headers[at + 1] as string;
    if (!TOKEN.test(name) || NOT_IN_VALUE.test(value)) return undefined;
    head += `${name}: ${value}\r\n`;
  }

  const takesBody = method === 'POST' || method === 'PUT' || method === 'PATCH';
  const size = body === null ? (takesBody ? 0 : undefined) : sizeOf(body, length);
  const chunked = body !== null && size === undefined;
  if (size !== undefined) head += `content-length: ${size}\r\n`;
  else if (chunked) head += 'transfer-encoding: chunked\r\n';
  // Some servers read a GET's body as the next request, and some answer HEAD with a body.
  const keepAlive = method !== 'HEAD' && (body === null || (takesBody && !mayBeginRequest(body)));
  return {
    method,
    head: head + (keepAlive ? 'connection: keep-alive\r\n\r\n' : 'connection: close\r\n\r\n'),
    body,
    chunked,
    keepAlive,
    written: undefined,
  };
}
