/** Writes DER (X.690), for OCSP requests and for all that the simulators sign. */
import { concat, utf8 } from './bytes.ts';

function bigEndian(value: bigint): number[] {
  const bytes = [Number(value & 255n)];
  for (let rest = value >> 8n; rest > 0n; rest >>= 8n) bytes.unshift(Number(rest & 255n));
  return bytes;
}

const digitsOf = (date: Date): string => date.toISOString().replace(/[-:T]|\.\d+/g, '');

export function element(tag: number, ...parts: Uint8Array[]): Uint8Array {
  const body = concat(...parts);
  if (body.length < 128) return concat(Uint8Array.of(tag, body.length), body);
  const length = bigEndian(BigInt(body.length));
  return concat(Uint8Array.of(tag, 0x80 | length.length, ...length), body);
}

export const sequence = (...parts: Uint8Array[]): Uint8Array => element(0x30, ...parts);
export const explicit = (tag: number, part: Uint8Array): Uint8Array => element(0xa0 | tag, part);
export const octets = (bytes: Uint8Array): Uint8Array => element(0x04, bytes);
export const bits = (bytes: Uint8Array): Uint8Array => element(0x03, Uint8Array.of(0), bytes);
export const boolean = (value: boolean): Uint8Array => element(0x01, Uint8Array.of(value ? 0xff : 0));
export const ia5String = (text: string): Uint8Array => element(0x16, utf8(text));
export const utf8String = (text: string): Uint8Array => element(0x0c, utf8(text));
export const NULL: Uint8Array = Uint8Array.of(0x05, 0);

/** It must not be negative. */
export function integer(value: number | bigint): Uint8Array {
  const bytes = bigEndian(BigInt(value));
  return element(0x02, Uint8Array.from((bytes[0] ?? 0) > 127 ? [0, ...bytes] : bytes));
}

export function oid(dotted: string): Uint8Array {
  const [first = 0, second = 0, ...rest] = dotted.split('.').map(Number);
  const bytes = [first * 40 + second, ...rest].flatMap((arc) => {
    const digits = [arc & 127];
    for (let high = arc >>> 7; high > 0; high >>>= 7) digits.unshift(0x80 | (high & 127));
    return digits;
  });
  return element(0x06, Uint8Array.from(bytes));
}

export const generalizedTime = (date: Date): Uint8Array => element(0x18, utf8(digitsOf(date)));
export const enumerated = (value: number): Uint8Array => element(0x0a, Uint8Array.of(value));

/** As certificates and CRLs write it (RFC 5280, section 4.1.2.5). */
export function time(date: Date): Uint8Array {
  return date.getUTCFullYear() < 2050 ? element(0x17, utf8(digitsOf(date).slice(2))) : generalizedTime(date);
}
