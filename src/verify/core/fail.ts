import { type ErrorCode, VerificationError } from '../errors.ts';

export function fail(code: ErrorCode, message: string): never {
  throw new VerificationError(code, message);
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
