/** Text as people save it, and text as it is safe to show. */

/** PowerShell and Notepad save UTF-16, and begin it with one of these byte-order marks. */
const MARKED: Record<string, string> = { '255,254': 'utf-16le', '254,255': 'utf-16be' };

/** Decodes UTF-8, or UTF-16 with a byte-order mark. Other bytes give `undefined`. */
export function decodeText(bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder(MARKED[bytes.subarray(0, 2).join()], { fatal: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

/** Escapes what could move a terminal's cursor, forge a line or reorder text. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (char) => `\\u{${char.codePointAt(0)?.toString(16)}}`);
}

export function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min((next[j] ?? 0) + 1, (row[j + 1] ?? 0) + 1, (row[j] ?? 0) + (a[i] === b[j] ? 0 : 1)));
    }
    row = next;
  }
  return row[b.length] ?? 0;
}

/** The valid name that a misspelt one most resembles. */
export function nearest(word: string, names: Iterable<string>): string | undefined {
  const typed = word.slice(0, 100).toLowerCase();
  let best: { name: string; distance: number } | undefined;
  for (const name of names) {
    const distance = editDistance(typed, name.toLowerCase());
    if (!best || distance < best.distance) best = { name, distance };
  }
  return best?.name;
}

/** Whether a word is the name but for its case, its separators, the order of its letters or a letter or two. */
export function isSlip(word: string, name: string): boolean {
  const [typed = '', meant = ''] = [word.slice(0, 100), name].map((text) => text.toLowerCase().replace(/[-_ ]/g, ''));
  const sorted = (text: string): string => [...text].sort().join('');
  return sorted(typed) === sorted(meant) || editDistance(typed, meant) <= (meant.length < 8 ? 1 : 2);
}

/** The name that was probably meant, if one is near: a slip, a start such as `measure`, or a part as in `sev-snp`. */
export function suggestion(word: string, names: readonly string[]): string | undefined {
  const typed = word.slice(0, 100).trim().toLowerCase();
  const parts = typed.split(/[-_ ]/);
  const isPart = (name: string): boolean => parts.includes(name) || (typed.length > 3 && name.startsWith(typed));
  const slips = names.filter((name) => typed && isSlip(typed, name));
  return nearest(typed, slips.length > 0 ? slips : names.filter((name) => isPart(name.toLowerCase())));
}

const MAX_LISTED = 16;

/** Ends the message about an unknown name: with the one that is near, or else with all that are allowed, if few. */
export function didYouMean(word: string, names: readonly string[], show: (name: string) => string = quoted): string {
  const meant = suggestion(word, names);
  if (meant) return `; did you mean ${show(meant)}?`;
  return names.length > MAX_LISTED ? '' : `; expected one of ${names.join(', ')}`;
}

/** A value from outside, short enough for a message. */
export function quoted(value: unknown): string {
  const text = JSON.stringify(value) ?? 'nothing';
  return text.length > 140 ? `${text.slice(0, 140)}…` : text;
}
