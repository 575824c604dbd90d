/**
 * Tinfoil's verifier wants a certificate whose DNS names spell the HPKE key and the hash of the v2 document
 * (tinfoilsh/cvmimage, `tinfoil/internal/dcode`). It looks at neither the issuer nor the signature.
 */
import { hash } from '../../attest/formats/hash.ts';
import type { Identity } from '../../certs/identity.ts';
import { withNames } from '../../certs/self-signed.ts';
import type { TinfoilDocument } from './document.ts';

/** RFC 4648, in lower case. */
const BASE32 = 'abcdefghijklmnopqrstuvwxyz234567';
/** The verifier ignores the domain, and this one is reserved (RFC 6761), so the names claim nobody's host. */
const DOMAIN = 'teegate.invalid';
/** Tinfoil keeps each whole name within 63 characters. */
const PIECE = new RegExp(`.{1,${63 - '00.hpke.'.length - DOMAIN.length}}`, 'g');

function spell(label: 'hpke' | 'hatt', bytes: Uint8Array): string[] {
  const bits = Array.from(bytes, (byte) => byte.toString(2).padStart(8, '0')).join('');
  const text = bits.replace(/.{1,5}/g, (group) => BASE32.charAt(Number.parseInt(group.padEnd(5, '0'), 2)));
  return Array.from(text.matchAll(PIECE), ([piece], at) => `${String(at).padStart(2, '0')}${piece}.${label}.${DOMAIN}`);
}

/** An identity for the same key and hosts that also has the names. */
export function namingDocument(
  identity: Identity,
  { format, body }: TinfoilDocument,
  hpkeKey: Buffer,
): Promise<Identity> {
  const digest = hash('sha256', format + body).toString('hex');
  const names = [...spell('hpke', hpkeKey), ...spell('hatt', Buffer.from(digest))];
  // The verifier would join the pieces of an older document, which a file from Tinfoil's own shim has, with these.
  return withNames(identity, names, (host) => !/\.(hpke|hatt)\./.test(host));
}
