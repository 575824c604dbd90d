/** What a JSON object and a form have in common: named values that the gate reads strictly, and may change. */

/** The message goes to the caller unencrypted, so it quotes nothing that the caller wrote. */
export class BadBody extends Error {}

/** Each reader gives `undefined` for a member that is absent or null, and throws `BadBody` for one of another type. */
export interface Fields {
  names(): Iterable<string>;
  has(name: string): boolean;
  text(name: string): string | undefined;
  flag(name: string): boolean | undefined;
  integer(name: string): number | undefined;
  set(name: string, value: string | number | boolean): void;
  remove(name: string): void;
}

/** A range of a body, and what takes its place. */
export type Edit = [start: number, end: number, text: string];

/** Every byte outside the edits is kept, so a number keeps all its digits. */
export function applyEdits(body: Buffer[], edits: Edit[]): Buffer[] {
  const edited: Buffer[] = [];
  let [index, offset] = [0, 0];
  function keep(from: number, to: number): void {
    for (let piece = body[index]; piece && offset < to; piece = body[++index]) {
      const kept = piece.subarray(Math.max(0, from - offset), to - offset);
      if (kept.length > 0) edited.push(kept);
      if (offset + piece.length > to) return;
      offset += piece.length;
    }
  }
  let at = 0;
  for (const [start, end, text] of edits.sort((a, b) => a[0] - b[0] || a[1] - b[1])) {
    keep(at, start);
    if (text) edited.push(Buffer.from(text));
    at = end;
  }
  keep(at, Number.POSITIVE_INFINITY);
  return edited;
}

const PLAIN_NAME = /^[a-z\d_]*$/;

/** As Go's decoder, and so Ollama, compares names. It also takes the long s for `s`, and the Kelvin sign for `k`. */
export function fold(name: string): string {
  return PLAIN_NAME.test(name) ? name : name.toUpperCase().toLowerCase();
}

export function wrongType(name: string, expected: string): BadBody {
  return new BadBody(`"${name}" must be ${expected}.`);
}
