/** The claims that name a customer and a plan. A JWT, a signed key and a key server's answer all use these. */
import { type Caller, callerId } from './caller.ts';
import { PathRules } from './paths.ts';

export type Claims = Record<string, unknown>;
type Rule = [expected: string, test: (value: unknown) => boolean];

const within = (min: number, max: number): Rule[1] => {
  return (value) => typeof value === 'number' && value >= min && value <= max;
};
const texts = (max: number, start = ''): Rule[1] => {
  return (value) =>
    Array.isArray(value) &&
    value.length <= max &&
    value.every((one) => typeof one === 'string' && one.startsWith(start));
};
const TOKENS: Rule = ['a whole number from 0 to 1e12', (value) => Number.isInteger(value) && within(0, 1e12)(value)];
const NAME = /^[^\p{Cc}\p{Cs}]{1,256}$/u;

const RULES: Record<string, Rule> = {
  // Some issuers number their users.
  sub: [
    'a name of 1 to 256 characters, with no control character',
    (value) => Number.isSafeInteger(value) || (typeof value === 'string' && NAME.test(value)),
  ],
  paths: ['a list of up to 100 paths', texts(100, '/')],
  models: ['a list of up to 1000 names', texts(1000)],
  rate_limit: ['a number from 0.000001 to 1e9', within(1e-6, 1e9)],
  rate_burst: ['a number from 1 to 1e9', within(1, 1e9)],
  tokens_per_minute: TOKENS,
  tokens_per_day: TOKENS,
  tokens_per_month: TOKENS,
};

export const PLAN_CLAIMS: string[] = Object.keys(RULES);

/** A claim that is present but unreadable refuses the credential: ignoring it would widen what it meant to narrow. */
export function findBadClaim(claims: Claims): { name: string; expected: string } | undefined {
  const bad = Object.entries(RULES).find(([name, [, test]]) => claims[name] !== undefined && !test(claims[name]));
  return bad && { name: bad[0], expected: bad[1][0] };
}

/** For claims in which `findBadClaim` found nothing. */
export function planOf(claims: Claims): Omit<Caller, 'id' | 'expiresAt'> {
  const customer = claims.sub === undefined ? undefined : String(claims.sub);
  const numbers = claims as Record<string, number | undefined>;
  return {
    customer,
    customerId: customer && callerId('customer', customer),
    paths: claims.paths === undefined ? undefined : new PathRules(claims.paths as string[]),
    models: claims.models as string[] | undefined,
    rate: numbers.rate_limit,
    burst: numbers.rate_burst,
    tokensPerMinute: numbers.tokens_per_minute,
    tokensPerDay: numbers.tokens_per_day,
    tokensPerMonth: numbers.tokens_per_month,
  };
}
