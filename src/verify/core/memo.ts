const MAX_ENTRIES = 512;
const MAX_KEY_CHARACTERS = 8 * 2 ** 20;

/**
 * Remembers what a pure parser made of a text. The input is hostile, so both the number of entries and their total
 * size are bounded; the least recently used go first.
 */
export function memoize<T>(parse: (key: string) => T): (key: string) => T {
  const entries = new Map<string, T>();
  let size = 0;
  return (key) => {
    const value = entries.get(key) ?? parse(key);
    if (!entries.delete(key)) size += key.length;
    entries.set(key, value);
    for (const oldest of entries.keys()) {
      if (entries.size <= MAX_ENTRIES && size <= MAX_KEY_CHARACTERS) break;
      entries.delete(oldest);
      size -= oldest.length;
    }
    return value;
  };
}
