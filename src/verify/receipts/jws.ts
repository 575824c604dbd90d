/** A receipt's JWS. Clients check it against what they sent and read, and the verifier against the evidence. */
import { JWS_HEADER, RECEIPT_VERSION, type Receipt } from '../../protocol/receipts.ts';
import { fromBase64, toBase64Url, toHex, utf8 } from '../../util/bytes.ts';
import { quoted } from '../../util/text.ts';
import { verifySignature } from '../core/crypto.ts';
import { fail, malformed } from '../core/fail.ts';
import { asCount, asHex32, asString, asTime, parseObject } from '../core/json.ts';

/** Its longest member is the path, which a gate's limit on headers bounds. */
export const MAX_JWS_LENGTH: number = 2 ** 17;

/** A receipt that has been read, and not yet verified. */
export interface SignedReceipt {
  /** The key that it names, in hex. */
  key: string;
  receipt: Receipt;
  /** Throws unless that key has signed it. */
  requireSigned(): Promise<void>;
}

type Read = (value: unknown, what: string) => unknown;

const textOrNull: Read = (value, what) => value === null || asString(value, what);
const flag: Read = (value, what) => typeof value === 'boolean' || malformed(`${what} should be true or false`);
/** It becomes a file's name. */
const uuid: Read = (value, what) => /^[\da-f-]{36}$/.test(asString(value, what)) || malformed(`${what} is no UUID`);

const MEMBERS: Record<keyof Receipt, Read> = {
  ...{ version: asCount, id: uuid, time: asTime, key_id: textOrNull, customer: textOrNull, model: textOrNull },
  ...{ method: asString, path: asString, status: asCount, complete: flag },
  ...{ input_tokens: asCount, output_tokens: asCount, cached_tokens: asCount, estimated: flag },
  ...{ config_digest: asHex32, request_hash: asHex32, reply_hash: asHex32, salt_hash: asHex32 },
};

/** Base64 has spare bits, and other spellings of one receipt must not pass. */
function decode(part: string): Uint8Array {
  const bytes = fromBase64(part);
  return bytes && toBase64Url(bytes) === part ? bytes : malformed('the receipt is not in base64url');
}

export function readJws(jws: string): SignedReceipt {
  if (jws.length > MAX_JWS_LENGTH) malformed(`the receipt is over the limit of ${MAX_JWS_LENGTH} characters`);
  const [head, payload, signature, more] = jws.split('.', 4).map(decode);
  if (!head || !payload || !signature || more) malformed('the receipt is not a compact JWS');
  const { alg, typ, kid } = parseObject(new TextDecoder().decode(head), "the receipt's header");
  if (alg !== JWS_HEADER.alg || typ !== JWS_HEADER.typ) malformed(`the JWS is not an EdDSA ${JWS_HEADER.typ}`);
  const point = asHex32(kid, "the receipt's kid");
  const members = parseObject(new TextDecoder().decode(payload), 'the receipt');
  if (members.version !== RECEIPT_VERSION)
    fail('unsupported', `the receipt is of version ${quoted(members.version)}, and ${RECEIPT_VERSION} is known`);
  for (const [name, read] of Object.entries(MEMBERS)) read(members[name], `the receipt's ${name}`);
  return {
    key: toHex(point),
    receipt: members as unknown as Receipt,
    async requireSigned() {
      const message = utf8(jws.slice(0, jws.lastIndexOf('.')));
      if (await verifySignature({ point }, { name: 'Ed25519' }, signature, message)) return;
      fail('bad-signature', "the receipt's signature does not match");
    },
  };
}
