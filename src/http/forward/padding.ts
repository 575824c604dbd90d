import { randomInt } from 'node:crypto';

const NEWLINE = 10;
const MAX_PADDING = 256;
const COMMENT = Buffer.alloc(MAX_PADDING + 1, ' ').fill(':', 0, 1);
const LINE_END = Buffer.of(NEWLINE);

/**
 * Puts a comment line of random length before each piece of an event stream, so that a piece's size says less
 * about its token. Clients skip comments. Timing is not hidden.
 */
export function createPadding(): (chunk: Buffer) => Buffer {
  let atLineStart = true;
  let started = false;
  return (chunk) => {
    // A byte-order mark counts only at the very start of the stream.
    const pad = atLineStart && (started || chunk[0] !== 0xef);
    started = true;
    atLineStart = chunk.at(-1) === NEWLINE;
    return pad ? Buffer.concat([COMMENT.subarray(0, 1 + randomInt(MAX_PADDING + 1)), LINE_END, chunk]) : chunk;
  };
}
