/** JSON from outside. A value takes twenty times the room of its text, so a limit on bytes does not bound the heap. */

const MAX_VALUES = 200_000;

/** Whether an odd number of backslashes stands before `at`, counting no further back than `from`. */
export function isEscaped(text: string, from: number, at: number): boolean {
  let first = at;
  while (first > from && text.charCodeAt(first - 1) === 0x5c) first--;
  return (at - first) % 2 === 1;
}

/** The quote that ends a string, or -1. `from` is within the string, and not within an escape. */
export function closingQuote(text: string, from: number): number {
  let quote = text.indexOf('"', from);
  while (quote !== -1 && isEscaped(text, from, quote)) quote = text.indexOf('"', quote + 1);
  return quote;
}

/** The place after the string that begins at `start`, or the end of the text if it is never closed. */
export function endOfString(text: string, start: number): number {
  return closingQuote(text, start + 1) + 1 || text.length;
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
