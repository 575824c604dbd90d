/** JWT bearer tokens, whose claims can narrow a caller's paths and models, and set its rate and budgets. */
import { errors, type JWTPayload, type JWTVerifyGetKey, jwtVerify } from 'jose';
import { callerId, type Decision } from './caller.ts';
import { findBadClaim, planOf } from './claims.ts';
import { KeySet, type KeySetOptions } from './jwks.ts';

/** How far an issuer's clock may run ahead of the gate's. It applies to `nbf`: no token outlives its `exp`. */
const CLOCK_SKEW_SECONDS = 60;

export interface JwtOptions extends KeySetOptions {
  issuer: string;
  audience: string[];
  /** The claim that must name one of `audience`. */
  audienceClaim: string;
  algorithms: string[];
}

function callerFrom(claims: JWTPayload): Decision {
  const expiresAt = (claims.exp ?? 0) * 1000;
  if (findBadClaim(claims)) return { denied: 'invalid' };
  if (Date.now() >= expiresAt) return { denied: 'expired' };
  // An issuer's users may choose their names, so one must not draw on the limits of a customer with the same name.
  return { ...planOf(claims), customerId: undefined, id: jwtId(claims), expiresAt };
}

/** From the claims, never the token's text: one signature has many spellings. */
export function jwtId(claims: JWTPayload): string {
  return callerId('jwt', JSON.stringify([claims.iss, claims.sub ?? (claims.jti ? { jti: claims.jti } : claims)]));
}

export class JwtVerifier {
  readonly #options: JwtOptions;
  readonly keySet: KeySet;

  constructor(options: JwtOptions, keysChanged: () => void) {
    this.#options = options;
    this.keySet = new KeySet(options, keysChanged);
  }

  async verify(token: string): Promise<Decision> {
    const first = this.keySet.keys;
    const decision = first && (await this.#verifyWith(token, first));
    if (decision && this.keySet.keys === first) return decision;
    // The issuer may have a new key.
    await this.keySet.refresh();
    const { keys } = this.keySet;
    if (!keys) return { denied: 'unavailable' };
    const second = keys === first ? undefined : await this.#verifyWith(token, keys);
    return second && this.keySet.keys === keys ? second : { denied: 'invalid' };
  }

  /** `undefined` means that no key in the set signed the token. */
  async #verifyWith(token: string, keys: JWTVerifyGetKey): Promise<Decision | undefined> {
    const { issuer, audience, audienceClaim, algorithms } = this.#options;
    try {
      const checks = { issuer, algorithms, requiredClaims: ['exp'], clockTolerance: CLOCK_SKEW_SECONDS };
      const { payload } = await jwtVerify(token, keys, checks);
      const named = [payload[audienceClaim]].flat();
      if (!audience.some((ours) => named.includes(ours))) return { denied: 'invalid' };
      return callerFrom(payload);
    } catch (error) {
      if (error instanceof errors.JWKSMultipleMatchingKeys) {
        for await (const key of error) {
          const decision = await this.#verifyWith(token, () => key);
          if (decision) return decision;
        }
        return undefined;
      }
      if (error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWSSignatureVerificationFailed)
        return undefined;
      return { denied: error instanceof errors.JWTExpired ? 'expired' : 'invalid' };
    }
  }
}
