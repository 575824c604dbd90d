import { createReadStream } from 'node:fs';
import { readCapped } from '../util/capped.ts';
import { codeOf, messageOf, UsageError } from '../util/errors.ts';
import { decodeText } from '../util/text.ts';

const REASONS: Record<string, string> = {
  ENOENT: 'no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission denied',
};

const MAX_PEM_BYTES = 2 ** 20;
const [FEED, RETURN] = [0x0a, 0x0d];

/** A file with the text that it had when it was first read. Without `text`, it is read each time. */
export interface HeldFile {
  path: string;
  text?: string;
}

export type TextFile = string | HeldFile;

export const pathOf = (file: TextFile): string => (typeof file === 'string' ? file : file.path);

/** A file is larger than the limit for its kind. */
export class TooLargeError extends UsageError {}

/** Whether a read failed for a reason that can pass while the file stays as it is, such as a lack of descriptors. */
export function mayPass(error: unknown): boolean {
  const code = error instanceof UsageError ? codeOf(error.cause) : undefined;
  return code !== undefined && !(code in REASONS);
}

/** Reads a file, or standard input for `-`, and stops as soon as it passes `maxBytes`. */
export async function readBytes(path: string, maxBytes: number): Promise<Buffer> {
  let bytes: Uint8Array | undefined;
  try {
    bytes = await readCapped(path === '-' ? process.stdin : createReadStream(path), maxBytes);
  } catch (cause) {
    throw new UsageError(`cannot read ${path}: ${REASONS[codeOf(cause) ?? ''] ?? messageOf(cause)}`, { cause });
  }
  if (!bytes) throw new TooLargeError(`${path} is larger than the limit of ${maxBytes} bytes`);
  return Buffer.from(bytes.buffer);
}

/** Drops the returns before a line feed, and makes one of each other return. `replace` would need memory for each. */
function withPlainLineEnds(text: string): string {
  const bytes = Buffer.from(text);
  let start = bytes.length;
  for (let at = start - 1, isBeforeFeed = false; at >= 0; at--) {
    const byte = bytes[at] as number;
    if (byte !== RETURN) isBeforeFeed = byte === FEED;
    else if (isBeforeFeed) continue;
    bytes[--start] = byte === RETURN ? FEED : byte;
  }
  return bytes.toString('utf8', start);
}

/** Reads a text file in UTF-8 or UTF-16. Every kind of line ending becomes `\n`. */
export async function readText(file: TextFile, maxBytes: number): Promise<string> {
  if (typeof file !== 'string') return file.text ?? readText(file.path, maxBytes);
  const text = decodeText(await readBytes(file, maxBytes));
  // Text has no NUL, but UTF-16 without its mark would read as UTF-8 that has.
  if (text === undefined || text.includes('\0'))
    throw new UsageError(`${file} is not UTF-8, nor UTF-16 with a byte-order mark; save it as UTF-8`);
  return text.includes('\r') ? withPlainLineEnds(text) : text;
}

/** Reads PEM without the indentation, trailing spaces and blank lines that pasting leaves, which OpenSSL refuses. */
export async function readPemFile(file: TextFile): Promise<string> {
  const lines = (await readText(file, MAX_PEM_BYTES)).split('\n').map((line) => line.trim());
  return `${lines.filter(Boolean).join('\n')}\n`;
}
