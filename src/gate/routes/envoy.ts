/** What Envoy says about a request. It is believed only with `behind-envoy`, when nothing else can reach the gate. */
import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';
import { addressGroup, plainAddress } from '../../net/addresses.ts';

/** The `Hash` of the one entry in `x-forwarded-client-cert`, or `undefined` for several entries, or none with one hash. */
export function clientHash(header: string): string | undefined {
  // Quoted values, such as a subject, hold commas and semicolons of their own.
  const bare = header.replace(/"(\\.|[^"\\])*"/g, '_');
  if (/[,"]/.test(bare)) return undefined;
  const hashes = bare.split(';').filter((field) => /^\s*hash=/i.test(field));
  return hashes.length === 1 ? /^[^=]*=([0-9a-f]{64})\s*$/i.exec(hashes[0] ?? '')?.[1]?.toLowerCase() : undefined;
}

export function originalAddress(headers: IncomingHttpHeaders): string | undefined {
  const claimed = [headers['x-envoy-original-ip'], headers['x-forwarded-for']].map((value) =>
    String(value).split(',', 1)[0]?.trim(),
  );
  const address = claimed.find((text) => text && isIP(text));
  return address && addressGroup(plainAddress(address));
}
