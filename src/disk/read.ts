import { open } from 'node:fs/promises';
import { codeOf, messageOf, UsageError } from '../util/errors.ts';
import { decodeText } from '../util/text.ts';

const REASONS: Record<string, string> = {
  ENOENT: 'no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission denied',
};

const MAX_PEM_BYTES = 2 ** 20;
const PIECE_BYTES = 2 ** 16;

/** A file is larger than the limit for its kind. */
export class TooLargeError extends UsageError {}

/** Not a stream, whose machinery takes longer to load than a config takes to read. */
async function* piecesOf(path: string): AsyncGenerator<Buffer> {
  const file = await open(path);
  const buffer = Buffer.allocUnsafe(PIECE_BYTES);
  try {
    for (;;) {
      const { bytesRead } = await file.read(buffer);
      if (bytesRead === 0) return;
      yield Buffer.from(buffer.subarray(0, bytesRead));
    }
  } finally {
    await file.close();
  }
}

/** Reads a file, or standard input for `-`, and stops as soon as it passes `maxBytes`. */
export async function readBytes(path: string, maxBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of path === '-' ? process.stdin : piecesOf(path)) {
      size += chunk.length;
      if (size > maxBytes) break;
      chunks.push(chunk);
    }
  } catch (cause) {
    throw new UsageError(`cannot read ${path}: ${REASONS[codeOf(cause) ?? ''] ?? messageOf(cause)}`, { cause });
  }
  if (size > maxBytes) throw new TooLargeError(`${path} is larger than the limit of ${maxBytes} bytes`);
  return Buffer.concat(chunks);
}

/** Reads a text file in UTF-8 or UTF-16. Every kind of line ending becomes `\n`. */
export async function readText(path: string, maxBytes: number): Promise<string> {
  const text = decodeText(await readBytes(path, maxBytes));
  if (text === undefined) throw new UsageError(`${path} is not UTF-8 or UTF-16 text; save it as UTF-8`);
  return text.replace(/\r*\n|\r/g, '\n');
}

/** Reads PEM without the indentation, trailing spaces and blank lines that pasting leaves, which OpenSSL refuses. */
export async function readPemFile(path: string): Promise<string> {
  const lines = (await readText(path, MAX_PEM_BYTES)).split('\n').map((line) => line.trim());
  return `${lines.filter(Boolean).join('\n')}\n`;
}
