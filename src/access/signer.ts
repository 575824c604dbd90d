/** Signers, which issue API keys. A gate needs only their public keys. */

import { createPrivateKey, createPublicKey, type KeyObject, randomBytes, sign } from 'node:crypto';
import { UsageError } from '../util/errors.ts';
import { checkOptions, tableOf } from '../util/options.ts';
import { type Claims, findBadClaim } from './claims.ts';
import { ISSUED_AT, MAX_TOKEN_LENGTH, PLAN_KEY_START, SIGNED_BYTES, VALIDITY } from './keys.ts';

const FORMAT = 'teegate-signer';
/** RFC 8410: the PKCS #8 wrapping of an Ed25519 seed. */
const PKCS8_PREFIX = Buffer.from('302e020100300506032b657004220420', 'hex');
const DAY_SECONDS = 86_400;

export interface ApiKeySigner {
  /** The value for `api-signer-public-key`. */
  publicKey: string;
  privateKey: KeyObject;
  /** For keys that are issued without a validity of their own. */
  validitySeconds: number;
}

function fromSeed(seed: Buffer, validitySeconds: number): ApiKeySigner {
  const privateKey = createPrivateKey({ key: Buffer.concat([PKCS8_PREFIX, seed]), format: 'der', type: 'pkcs8' });
  return { privateKey, publicKey: String(createPublicKey(privateKey).export({ format: 'jwk' }).x), validitySeconds };
}

export function createSigner(): ApiKeySigner {
  return fromSeed(randomBytes(32), 30 * DAY_SECONDS);
}

export function serializeSigner({ publicKey, privateKey }: ApiKeySigner): string {
  const file = {
    format: FORMAT,
    version: 1,
    public_key: publicKey,
    private_key: privateKey.export({ format: 'jwk' }).d,
  };
  return `${JSON.stringify(file, null, 2)}\n`;
}

/** Reads the text of a signer file: teegate's, or sev-shim's (a seed and public key in `private`, nanoseconds in `validity`). */
export function parseSigner(text: string): ApiKeySigner {
  let file: Record<string, unknown>;
  try {
    file = { ...JSON.parse(text.trim()) };
  } catch {
    throw new UsageError('the signer is not JSON; make one with "teegate keys new-signer"');
  }
  const ours = file.format === FORMAT;
  if (ours && Number(file.version) !== 1)
    throw new UsageError('the signer file is of a newer version; upgrade teegate');
  const secret = Buffer.from(String(ours ? file.private_key : file.private), 'base64');
  if (secret.length !== (ours ? 32 : 64)) throw new UsageError('the signer file holds no Ed25519 private key');
  const signer = fromSeed(secret.subarray(0, 32), Math.floor(Number(file.validity) / 1e9) || 30 * DAY_SECONDS);
  const stated = ours ? String(file.public_key).trim() : secret.toString('base64url', 32);
  if (stated !== signer.publicKey) throw new UsageError('the signer file is damaged: its two keys do not match');
  return signer;
}

/** The options of `issueKey`. */
export interface IssueOptions {
  /** Defaults to 30 days, or to the validity in a sev-shim signer file. */
  validitySeconds?: number;
  /** Defaults to now. */
  issuedAt?: Date;
  /** Whose key it is. A customer's keys share their limits and budgets, and usage records name the customer. */
  customer?: string;
  /** The only models that the key may ask for. */
  models?: string[];
  /** Requests a second, in place of the gate's `rate-limit`. */
  rateLimit?: number;
  /** In place of the gate's `limits.tokens-per-minute`. 0 allows nothing. */
  tokensPerMinute?: number;
  /** In place of the gate's `limits.tokens-per-day`. 0 allows nothing. */
  tokensPerDay?: number;
  /** In place of the gate's `limits.tokens-per-month`. 0 allows nothing. */
  tokensPerMonth?: number;
}

const CLAIM_OF = {
  customer: 'sub',
  models: 'models',
  rateLimit: 'rate_limit',
  tokensPerMinute: 'tokens_per_minute',
  tokensPerDay: 'tokens_per_day',
  tokensPerMonth: 'tokens_per_month',
} as const;
const PLAN_OPTIONS = Object.keys(CLAIM_OF) as (keyof typeof CLAIM_OF)[];

/** The claims that the options ask for. `label` gives the name by which the user knows an option. */
export function claimsFor(options: IssueOptions, label = (option: string): string => option): Claims {
  const given = PLAN_OPTIONS.filter((option) => options[option] !== undefined);
  for (const option of given) {
    const bad = findBadClaim({ [CLAIM_OF[option]]: options[option] });
    if (bad) throw new UsageError(`${label(option)}: expected ${bad.expected}`);
  }
  return Object.fromEntries(given.map((option) => [CLAIM_OF[option], options[option]]));
}

/** Not with jose, which could only make `issueKey` asynchronous. */
function signPlan(claims: Claims, privateKey: KeyObject): string {
  const signed = PLAN_KEY_START + Buffer.from(JSON.stringify(claims)).toString('base64url');
  const key = `${signed}.${sign(null, Buffer.from(signed), privateKey).toString('base64url')}`;
  if (key.length <= MAX_TOKEN_LENGTH) return key;
  throw new UsageError(
    `the key would be longer than the ${MAX_TOKEN_LENGTH} characters that a gate takes; list fewer models`,
  );
}

/**
 * Issues an API key, which any gate that lists the signer's public key accepts until the key expires.
 *
 * @example
 * ```js
 * const key = issueKey(await readFile('signer.json', 'utf8'), { validitySeconds: 3600 });
 * ```
 *
 * @param signer The text of a signer file, as `teegate keys new-signer` writes it.
 * @param options When the key's validity starts, how long it lasts, and any customer and plan.
 * @throws {UsageError} If the signer file is damaged, or an option has a bad value.
 */
export function issueKey(signer: ApiKeySigner | string, options: IssueOptions = {}): string {
  const { privateKey, validitySeconds: usual } = typeof signer === 'string' ? parseSigner(signer) : signer;
  const { validitySeconds = usual, issuedAt = new Date() } = checkOptions(
    options,
    tableOf(['validitySeconds', 'issuedAt', ...PLAN_OPTIONS]),
  );
  if (!Number.isSafeInteger(validitySeconds) || validitySeconds < 1) {
    throw new UsageError(`a key's validity is a whole number of seconds, 1 or more; found ${validitySeconds}`);
  }
  const [plan, iat] = [claimsFor(options), Math.floor(issuedAt.getTime() / 1000)];
  if (!(iat >= 0)) throw new UsageError('issuedAt: expected a date since 1970');
  if (Object.keys(plan).length > 0) {
    return signPlan(
      { ...plan, jti: randomBytes(16).toString('base64url'), iat, exp: iat + validitySeconds },
      privateKey,
    );
  }
  const signed = randomBytes(SIGNED_BYTES);
  signed.writeBigUInt64BE(BigInt(iat), ISSUED_AT);
  signed.writeBigUInt64BE(BigInt(validitySeconds), VALIDITY);
  return Buffer.concat([signed, sign(null, signed, privateKey)]).toString('base64url');
}
