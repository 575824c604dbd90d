/** OpenPubkey's PK token, an ID token whose audience commits to a public key, and the messages signed with that key. */

import { createHash, createPublicKey, type JsonWebKey, type KeyObject, verify } from 'node:crypto';
import { isObject, type JsonObject } from '../../util/object.ts';
import { quoted } from '../../util/text.ts';
import { fail, malformed } from '../../verify/core/fail.ts';
import { asArray, asObject, asString } from '../../verify/core/json.ts';
import { decodeSegment, decodeStrictly, sortedJson } from '../encoding.ts';
import { requireOnly } from '../payload.ts';
import { verifyGq } from './gq.ts';
import type { IssuerKey } from './keys.ts';

const MAX_SEGMENT_LENGTH = 65_536;

interface JwsSignature {
  header: JsonObject;
  /** The header and the payload as they were signed. */
  input: string;
  signature: Buffer;
}

export interface PkToken {
  claims: JsonObject;
  /** The issuer's signature, turned into a GQ signature. */
  provider: JwsSignature;
  /** What the issuer signed: its own header, which the GQ header carries as `kid`, and the claims. */
  original: Omit<JwsSignature, 'signature'>;
  /** The client instance claims (CIC), signed with the key that they hold. */
  client: JwsSignature;
  /** How a signed message names this token. */
  hash: string;
}

export interface SignedMessage extends JwsSignature {
  content: Buffer;
}

export function sha3(text: string): string {
  return createHash('sha3-256').update(text).digest('base64url');
}

function asSegment(value: unknown, what: string): string {
  const text = asString(value, what);
  return text.length <= MAX_SEGMENT_LENGTH ? text : malformed(`${what} is over ${MAX_SEGMENT_LENGTH} characters`);
}

function readSigned(header: unknown, payload: string, signature: unknown, what: string): JwsSignature {
  return {
    header: decodeSegment(asSegment(header, `the header of ${what}`), `the header of ${what}`),
    input: `${header}.${payload}`,
    signature: decodeStrictly(asSegment(signature, what), what, 'base64url'),
  };
}

export function readPkToken(value: unknown): PkToken {
  const json = requireOnly(asObject(value, 'pk_token'), ['payload', 'signatures'], 'pk_token');
  const payload = asSegment(json.payload, 'pk_token.payload');
  const entries = asArray(json.signatures, 'pk_token.signatures', 2).map((one) => {
    const what = 'a signature of pk_token';
    const entry = requireOnly(asObject(one, what), ['protected', 'signature'], what);
    const written = { protected: entry.protected, signature: entry.signature };
    return { written, ...readSigned(entry.protected, payload, entry.signature, what) };
  });
  const find = (type: string): (typeof entries)[number] =>
    entries.find(({ header }) => header.typ === type) ?? malformed(`pk_token has no signature of type ${type}`);
  const [provider, client] = [find('JWT'), find('CIC')];
  if (provider.header.alg !== 'GQ256') {
    fail('unsupported', `the token must have a GQ256 signature, found ${quoted(provider.header.alg)}`);
  }
  const { kid } = provider.header;
  return {
    claims: decodeSegment(payload, 'pk_token.payload'),
    provider,
    original: { header: decodeSegment(kid, "the token's original header"), input: `${kid}.${payload}` },
    client,
    hash: sha3(JSON.stringify({ payload, signatures: [provider.written, client.written] })),
  };
}

export function readSignedMessage(value: unknown): SignedMessage {
  const parts = decodeStrictly(asSegment(value, 'signature'), 'signature', 'base64').toString().split('.');
  const [header, payload = '', signature] = parts.length === 3 ? parts : malformed('signature is not a compact JWS');
  const content = decodeStrictly(payload, 'the signed message', 'base64url');
  return { ...readSigned(header, payload, signature, 'the signed message'), content };
}

function forged(message: string): never {
  return fail('bad-signature', message);
}

function clientKey({ client: { header } }: PkToken): KeyObject {
  const { kty, crv, x, y } = isObject(header.upk) ? header.upk : forged('the token names no public key');
  if (kty !== 'EC' || crv !== 'P-256') fail('unsupported', "the token's public key must be a P-256 key");
  try {
    return createPublicKey({ key: { kty, crv, x, y } as JsonWebKey, format: 'jwk' });
  } catch {
    return forged("the token's public key is not on its curve");
  }
}

function isSignedByClient(token: PkToken, { header, input, signature }: JwsSignature): boolean {
  if (header.alg !== 'ES256') fail('unsupported', `expected an ES256 signature, found ${quoted(header.alg)}`);
  return verify('sha256', Buffer.from(input), { key: clientKey(token), dsaEncoding: 'ieee-p1363' }, signature);
}

/** Up to v0.24 OpenPubkey's GQ message is what the issuer signed; from v0.25 it has the GQ header instead. */
export function requireIssued({ provider, original }: PkToken, keys: IssuerKey[]): IssuerKey {
  if (original.header.alg !== 'RS256') forged(`the issuer must sign with RS256, found ${quoted(original.header.alg)}`);
  const { jkt } = provider.header;
  const signed = ({ modulus, thumbprint }: IssuerKey): boolean =>
    (jkt === undefined || jkt === thumbprint) &&
    verifyGq(modulus, provider.signature, original.input, [original.input, provider.input]);
  return keys.find(signed) ?? forged(`the token was not signed with the issuer's key ${quoted(original.header.kid)}`);
}

export function requireCommitment(token: PkToken): void {
  if (token.claims.aud !== sha3(sortedJson(token.client.header))) {
    fail('binding-mismatch', "the token's audience does not commit to its public key");
  }
  if (!isSignedByClient(token, token.client)) forged('the token was not countersigned with its own key');
}

export function requireMessage(token: PkToken, message: SignedMessage): void {
  if (message.header.typ !== 'osm') forged(`expected a message of type "osm", found ${quoted(message.header.typ)}`);
  if (message.header.kid !== token.hash) forged('the message was signed under another token');
  if (!isSignedByClient(token, message)) forged("the message was not signed with the token's key");
}
