/**
 * The message that unlocks a gate, version 1. The owner seals the secrets with HPKE to the locked gate's key, and signs
 * the result as a compact JWS. That key is made at each start and opens one message, so a replay needs no clock to fail.
 */
import type { CryptoKey, KeyObject } from 'jose';
import { CompactSign } from 'jose/jws/compact/sign';
import { compactVerify } from 'jose/jws/compact/verify';
import { fromBase64, fromHex, toBase64Url, toHex, utf8 } from '../util/bytes.ts';
import { jsonOf } from '../util/object.ts';
import { createSuite } from './suite.ts';

/** The JWS's `typ` and HPKE's `info`. Nothing else that a signer signs, or that a gate opens, has this label. */
const LABEL = 'teegate-unlock-1';
export const MAX_UNLOCK_BYTES: number = 128 * 1024;

/** The gate that a message is for, as its evidence states it. Both are in hex. */
interface Recipient {
  hpke_key: string;
  config_digest: string;
}

interface LockedGate {
  /** An Ed25519 public key in base64url. */
  owner: string;
  /** Raw X25519 keys. */
  hpke: { publicKey: Uint8Array; privateKey: Uint8Array };
  configDigest: string;
}

export async function sealSecrets(
  secrets: Map<string, string>,
  { hpke_key, config_digest }: Recipient,
  ownerKey: CryptoKey | KeyObject,
): Promise<string> {
  const suite = createSuite();
  const key = await suite.DeserializePublicKey(fromHex(hpke_key) as Uint8Array);
  const sealed = await suite.Seal(key, utf8(JSON.stringify(Object.fromEntries(secrets))), { info: utf8(LABEL) });
  const [enc, ciphertext] = [sealed.encapsulatedSecret, sealed.ciphertext].map(toBase64Url);
  return new CompactSign(utf8(JSON.stringify({ hpke_key, config_digest, enc, ciphertext })))
    .setProtectedHeader({ alg: 'EdDSA', typ: LABEL })
    .sign(ownerKey);
}

/** Decrypts nothing that the owner has not signed. Its errors are fixed text, fit to be sent to anyone. */
export async function openSecrets(message: Uint8Array, gate: LockedGate): Promise<Map<string, string>> {
  const owner = { kty: 'OKP', crv: 'Ed25519', x: gate.owner };
  const signed = await compactVerify(message, owner, { algorithms: ['EdDSA'] }).catch(() => undefined);
  if (!signed) throw new Error('the message is not signed by secrets.owner-public-key');
  if (signed.protectedHeader.typ !== LABEL) throw new Error(`the message is not of the type ${LABEL}`);

  const { hpke_key, config_digest, enc, ciphertext } = jsonOf(signed.payload);
  if (hpke_key !== toHex(gate.hpke.publicKey)) throw new Error('the message is for another gate, or an earlier start');
  if (config_digest !== gate.configDigest) throw new Error('the message is for another config');

  const suite = createSuite();
  const keys = {
    publicKey: await suite.DeserializePublicKey(gate.hpke.publicKey),
    privateKey: await suite.DeserializePrivateKey(gate.hpke.privateKey),
  };
  const bytesOf = (text: unknown): Uint8Array => fromBase64(String(text)) ?? new Uint8Array();
  const opened = await suite
    .Open(keys, bytesOf(enc), bytesOf(ciphertext), { info: utf8(LABEL) })
    .catch(() => undefined);
  if (!opened) throw new Error('the message cannot be decrypted');
  return new Map(
    Object.entries(jsonOf(opened)).filter((pair): pair is [string, string] => typeof pair[1] === 'string'),
  );
}
