import { type ErrorCode, VerificationError } from '../errors.ts';
import { errorOf, type Facts } from '../faults.ts';

export function fail(code: ErrorCode, cause: string, facts?: Facts): never {
  throw errorOf(code, [{ code, cause, ...facts }]);
}

export function malformed(message: string): never {
  return fail('malformed', message);
}

export function mismatch(message: string): never {
  return fail('binding-mismatch', message);
}

export function violation(message: string): never {
  return fail('policy-violation', message);
}

/** The result of a parser, or `undefined` where it refuses its input. */
export function attempt<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    if (error instanceof VerificationError) return undefined;
    throw error;
  }
}
