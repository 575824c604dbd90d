/**
 * A file of JSON lines that is appended to, and written anew from its owner's memory when it has grown or a write has
 * failed. Writes are synchronous, so a line has outlived the process by the time `append` returns.
 */
import { closeSync, fdatasync, fdatasyncSync, fstatSync, openSync, renameSync, writeFileSync } from 'node:fs';
import { copyFile, open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf, UsageError } from '../util/errors.ts';
import { isObject, tryJson } from '../util/object.ts';
import { syncFolder } from './write.ts';

/** The file may grow to twice what it must hold, plus this. */
const SLACK_BYTES = 4 * 2 ** 20;
const MAX_BYTES = 2 ** 30;
const PIECE_BYTES = 2 ** 16;

/** The first line. */
export interface Format {
  format: string;
  version: number;
}

/**
 * Gives each line to `take`, which returns whether it could read it, and resolves to the number of damaged lines. A file
 * with any is copied aside. A last line that was torn is no damage, since nobody was told that it had been written.
 */
export async function readJournal(path: string, format: Format, take: (line: unknown) => boolean): Promise<number> {
  const file = await open(path).catch((error) => (codeOf(error) === 'ENOENT' ? undefined : Promise.reject(error)));
  if (!file) return 0;
  let [damaged, count, lastFailed] = [0, 0, false];
  try {
    const { size } = await file.stat();
    if (size > MAX_BYTES) throw new UsageError(`${path} is larger than the limit of ${MAX_BYTES} bytes`);
    const { buffer: last } = await file.read(Buffer.alloc(1), 0, 1, Math.max(0, size - 1));
    for await (const text of file.readLines()) {
      const line = tryJson(text);
      if (count++ === 0 && isObject(line) && line.format === format.format) {
        if (line.version !== format.version) throw new UsageError(`${path} is of a newer version; upgrade teegate`);
        continue;
      }
      lastFailed = text.trim() !== '' && !take(line);
      if (lastFailed) damaged++;
    }
    if (lastFailed && String(last) !== '\n') damaged--;
  } finally {
    await file.close();
  }
  if (damaged > 0) await copyFile(path, `${path}.damaged-${Date.now()}`);
  return damaged;
}

export class Journal {
  /** Why the file lacks something, while it does. */
  failure: unknown;
  readonly #path: string;
  readonly #format: Format;
  readonly #lines: () => Iterable<unknown>;
  #fd: number | undefined;
  /** How much more may be appended before the file is written anew. */
  #room = 0;
  #unsynced = false;

  /** `lines` gives all that the file must hold. It throws if the file cannot be written. */
  constructor(path: string, format: Format, lines: () => Iterable<unknown>) {
    this.#path = path;
    this.#format = format;
    this.#lines = lines;
    this.#rewrite();
  }

  append(line: unknown): void {
    // Nothing may follow a line that was cut short.
    if (this.failure || this.#fd === undefined) return;
    const text = `${JSON.stringify(line)}\n`;
    this.#room -= text.length;
    this.#unsynced = true;
    try {
      writeFileSync(this.#fd, text);
    } catch (error) {
      this.failure = error;
    }
  }

  #rewrite(): void {
    const draft = `${this.#path}.tmp`;
    const fd = openSync(draft, 'w', 0o600);
    try {
      let text = `${JSON.stringify(this.#format)}\n`;
      for (const line of this.#lines()) {
        text += `${JSON.stringify(line)}\n`;
        if (text.length < PIECE_BYTES) continue;
        writeFileSync(fd, text);
        text = '';
      }
      writeFileSync(fd, text);
      fdatasyncSync(fd);
      this.#room = fstatSync(fd).size + SLACK_BYTES;
      renameSync(draft, this.#path);
    } catch (error) {
      closeSync(fd);
      throw error;
    }
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = fd;
    this.failure = undefined;
  }

  /** Mends or compacts the file if it needs that, and puts what was appended on the disk. Never rejects. */
  async sync(): Promise<void> {
    const fd = this.#fd;
    if (fd === undefined) return;
    try {
      if (this.failure || this.#room < 0 || fstatSync(fd).nlink === 0) {
        this.#rewrite();
        await syncFolder(dirname(this.#path));
      } else if (this.#unsynced) {
        this.#unsynced = false;
        await new Promise((resolve, reject) => fdatasync(fd, (error) => (error ? reject(error) : resolve(error))));
      }
    } catch (error) {
      this.failure = error;
    }
  }

  close(): void {
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = undefined;
  }
}
