import { malformed } from './fail.ts';

/** Reads a binary structure front to back, and never past its end. */
export class Cursor {
  readonly #bytes: Uint8Array;
  readonly #what: string;
  offset = 0;

  constructor(bytes: Uint8Array, what: string) {
    this.#bytes = bytes;
    this.#what = what;
  }

  get remaining(): number {
    return this.#bytes.length - this.offset;
  }

  skip(size: number): void {
    if (size > this.remaining) {
      malformed(`${this.#what} is truncated: ${size} bytes expected at offset ${this.offset}, ${this.remaining} found`);
    }
    this.offset += size;
  }

  take(size: number): Uint8Array {
    this.skip(size);
    return this.#bytes.subarray(this.offset - size, this.offset);
  }

  /** A little-endian integer of `size` bytes. */
  le(size: number): number {
    this.skip(size);
    // A GPU's report has hundreds of these, and a view of each would cost more than reading it.
    let value = 0;
    for (let back = 1; back <= size; back++) value = value * 256 + (this.#bytes[this.offset - back] ?? 0);
    return value;
  }

  /** A big-endian integer of `size` bytes. */
  be(size: number): number {
    return this.take(size).reduce((sum, byte) => sum * 256 + byte, 0);
  }

  end(): void {
    if (this.remaining > 0) malformed(`${this.#what} has ${this.remaining} unexpected bytes at its end`);
  }
}

export function littleEndian(bytes: Uint8Array): number {
  return bytes.reduceRight((sum, byte) => sum * 256 + byte, 0);
}

export function isZero(bytes: Uint8Array): boolean {
  return bytes.every((byte) => byte === 0);
}

/** Zero, tab, line feed, carriage return and space. */
const PADDING = [0, 9, 10, 13, 32];

/** Whether bytes after the end of evidence are only what a device or an editor adds, and so not worth naming. */
export function isPadding(bytes: Uint8Array): boolean {
  return bytes.every((byte) => PADDING.includes(byte));
}

/** Whether two values are the same once the shorter is padded with zeros. */
export function equalPadded(a: Uint8Array, b: Uint8Array): boolean {
  for (let i = 0; i < Math.max(a.length, b.length); i++) if ((a[i] ?? 0) !== (b[i] ?? 0)) return false;
  return true;
}

export function trimZeros(bytes: Uint8Array): Uint8Array {
  return bytes.subarray(0, bytes.findLastIndex((byte) => byte !== 0) + 1);
}
