/** Verifies a signed key that carries a plan. */
import type { KeyObject } from 'node:crypto';
import { compactVerify, decodeJwt } from 'jose';
import type { Decision } from './caller.ts';
import { findBadClaim, planOf } from './claims.ts';
import { decideByDates, planKeyId } from './keys.ts';

/** For a text that `isPlanKey`. `undefined` means that none of the signers made it. */
export async function verifyPlanKey(text: string, signers: KeyObject[]): Promise<Decision | undefined> {
  try {
    await Promise.any(signers.map((signer) => compactVerify(text, signer, { algorithms: ['EdDSA'] })));
    const claims = decodeJwt(text);
    const { iat, exp } = claims;
    if (typeof iat !== 'number' || typeof exp !== 'number' || findBadClaim(claims)) return { denied: 'invalid' };
    const decision = decideByDates({ id: planKeyId(text), issuedAt: iat * 1000, expiresAt: exp * 1000 }, Date.now());
    return 'id' in decision ? { ...decision, ...planOf(claims) } : decision;
  } catch {
    return undefined;
  }
}
