/** What a JSON object and a form have in common: named values that the gate reads strictly, and may change. */

/** The message goes to the caller unencrypted, so it quotes nothing that the caller wrote. */
export class BadBody extends Error {}

/** Each reader gives `undefined` for a member that is absent or null, and throws `BadBody` for one of another type. */
export interface Fields {
  has(name: string): boolean;
  text(name: string): string | undefined;
  flag(name: string): boolean | undefined;
  integer(name: string): number | undefined;
  set(name: string, value: string | number | boolean): void;
  remove(name: string): void;
  /** Removes every member that `isKept` refuses, and returns the names of the first `MAX_NAMED`. */
  keep(isKept: (name: string) => boolean): string[];
}

/** A caller is told of only the first few members that were dropped. */
export const MAX_NAMED = 256;

const PLAIN_NAME = /^[a-z\d_]*$/;

/** As Go's decoder, and so Ollama, compares names. It also takes the long s for `s`, and the Kelvin sign for `k`. */
export function fold(name: string): string {
  return PLAIN_NAME.test(name) ? name : name.toUpperCase().toLowerCase();
}

export function wrongType(name: string, expected: string): BadBody {
  return new BadBody(`"${name}" must be ${expected}.`);
}
