/** Which paths may be asked for. Paths are compared as they were sent, because that is how they are forwarded. */

/** Nothing here can hide a dot segment: the usual request needs no closer look. */
const PLAIN = /^(\/[\w-][\w.:~-]*)*\/?$/;
const DOT_SEGMENT = /\/\.\.?[ +]*([/;?#]|$)/;
const MAX_DECODINGS = 4;

function decodeOnce(path: string): string | undefined {
  try {
    return path.replace(/(%[0-9a-f]{2})+/gi, decodeURIComponent).normalize('NFKC');
  } catch {
    return undefined;
  }
}

/** Whether some server could read `path` as lying outside the folders that it names. */
function isAmbiguous(path: string): boolean {
  if (/[^!-~]|#|%(?![0-9a-f]{2})/i.test(path)) return true;
  let current: string | undefined = path;
  for (let round = 0; round <= MAX_DECODINGS && current !== undefined; round++) {
    if (DOT_SEGMENT.test(current) || /[\\\p{Cc}]|%u[0-9a-f]{4}/iu.test(current)) return true;
    const next = decodeOnce(current);
    if (next === current) return false;
    current = next;
  }
  return true;
}

/** The path of a request target, or `undefined` for a target that must be refused. */
export function pathOf(target: string): string | undefined {
  if (target.charCodeAt(0) !== 47) return undefined;
  const query = target.indexOf('?');
  if (query !== -1 && /[^!-\xff]|#/.test(target)) return undefined;
  const path = query === -1 ? target : target.slice(0, query);
  return PLAIN.test(path) || !isAmbiguous(path) ? path : undefined;
}

/** Exact entries, and entries ending in `/*` that match everything below them. */
export class PathRules {
  readonly #exact = new Set<string>();
  readonly #folders: { prefix: string; rule: string }[] = [];

  constructor(rules: string[]) {
    for (const rule of rules) {
      if (rule.endsWith('/*')) this.#folders.push({ prefix: rule.slice(0, -1), rule });
      else this.#exact.add(rule);
    }
  }

  /** The rule that allows `path`, if any. */
  match(path: string): string | undefined {
    if (this.#exact.has(path)) return path;
    for (const { prefix, rule } of this.#folders) if (path.startsWith(prefix)) return rule;
    return undefined;
  }
}
