/** Durations and sizes as config files and flags spell them. */

const MILLISECONDS: Record<string, number> = { ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5 };
const BYTES: Record<string, number> = { b: 1, kb: 1e3, mb: 1e6, gb: 1e9, kib: 2 ** 10, mib: 2 ** 20, gib: 2 ** 30 };

/** `100ms`, `1h30m`, `30d` or bare seconds, in milliseconds. Anything else gives `undefined`. */
export function parseDuration(text: string): number | undefined {
  if (text.length > 64) return undefined;
  const compact = text
    .replace(/\s*(ms|[smhd])\s*/gi, '$1')
    .trim()
    .toLowerCase();
  if (/^\d+(\.\d+)?$/.test(compact)) return Number(compact) * 1000;
  if (!/^(\d+(\.\d+)?(ms|[smhd]))+$/.test(compact)) return undefined;
  let total = 0;
  for (const [, amount, unit = ''] of compact.matchAll(/([\d.]+)(ms|[smhd])/g)) {
    total += Number(amount) * (MILLISECONDS[unit] ?? 0);
  }
  return total;
}

/** `100MiB`, `16 kB` or bare bytes, in bytes. Anything else gives `undefined`. */
export function parseSize(text: string): number | undefined {
  const [, amount, unit = 'b'] = /^(\d{1,15}(?:\.\d{1,6})?) ?([kmg]i?b|b)?$/.exec(text.trim().toLowerCase()) ?? [];
  return amount === undefined ? undefined : Math.floor(Number(amount) * (BYTES[unit] ?? 1));
}
