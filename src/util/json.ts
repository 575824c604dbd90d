/** JSON from outside. A value takes twenty times the room of its text, so a limit on bytes does not bound the heap. */

const MAX_VALUES = 200_000;

/** The place after the string that begins at `start`, or the end of the text if it is never closed. */
export function endOfString(text: string, start: number): number {
  for (let end = text.indexOf('"', start + 1); end !== -1; end = text.indexOf('"', end + 1)) {
    let escapes = 0;
    while (text[end - 1 - escapes] === '\\') escapes++;
    if (escapes % 2 === 0) return end + 1;
  }
  return text.length;
}

/** `JSON.parse`, but it throws a `RangeError` for a text with too many values, before it has made any. */
export function parseBounded(text: string): unknown {
  if (text.length > MAX_VALUES) {
    // Every value but the outermost follows one of these.
    const next = /[[{,"]/g;
    for (let values = 0; next.test(text); ) {
      if (text[next.lastIndex - 1] === '"') next.lastIndex = endOfString(text, next.lastIndex - 1);
      else if (++values > MAX_VALUES) throw new RangeError(`has more than ${MAX_VALUES} values`);
    }
  }
  return JSON.parse(text);
}
