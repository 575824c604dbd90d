import { dirname } from 'node:path';
import { isMap, isNode, isPair, isScalar, isSeq, LineCounter, type Pair, parseDocument, visit } from 'yaml';
import { messageOf, UsageError } from '../util/errors.ts';
import { isObject } from '../util/object.ts';
import type { Layer } from './layer.ts';

/** Reads a YAML (or JSON) config, and remembers the line of each key. */
export function yamlLayer(source: string, path: string): Layer {
  const lineCounter = new LineCounter();
  const place = (offset = 0): string => `${path}:${lineCounter.linePos(offset).line}`;
  // Printing a key that is itself a list or a map can throw.
  const name = (key: unknown): unknown => (isScalar(key) ? String(key.value).trim() : key);
  // Text pasted from a web page is indented with no-break spaces.
  const document = parseDocument(source.replaceAll('\u00a0', ' '), {
    lineCounter,
    prettyErrors: false,
    logLevel: 'error',
    merge: true,
    uniqueKeys: (a, b) => name(a) === name(b),
  });
  const [problem] = [...document.errors, ...document.warnings];
  if (problem) {
    const key = /^[\w-]+/.exec(source.slice(problem.pos[0], problem.pos[0] + 80))?.[0];
    const reason =
      problem.code === 'DUPLICATE_KEY' ? `${key ?? 'this key'}: set twice` : `not valid YAML: ${problem.message}`;
    throw new UsageError(`${place(problem.pos[0])}: ${reason}`);
  }

  visit(document, {
    Scalar(role, node, ancestors) {
      if (role === 'key' && typeof node.value === 'string') node.value = node.value.trim();
      // Keep numbers as typed, or an id such as 1e10 loses its digits. A policy has types of its own.
      const inPolicy = ancestors.some((ancestor) => isPair(ancestor) && name(ancestor.key) === 'policy');
      if (typeof node.value === 'number' && !(inPolicy && (node.source?.length ?? 0) < 16)) node.value = node.source;
    },
  });

  let values: unknown;
  try {
    values = document.toJS({ maxAliasCount: 100 }) ?? {};
  } catch (error) {
    throw new UsageError(`${path}: not valid YAML: ${messageOf(error)}`);
  }
  if (!isObject(values)) throw new UsageError(`${place()}: expected lines such as "upstream-port: 8080"`);

  function locate(keys: PropertyKey[]): string | undefined {
    let node: unknown = document.contents;
    let found: unknown;
    for (const key of keys) {
      const pair: Pair | undefined = isMap(node) ? node.items.find((item) => name(item.key) === key) : undefined;
      node = isSeq(node) ? node.items[Number(key)] : pair?.value;
      found = pair?.key ?? node ?? found;
    }
    return isNode(found) ? place(found.range?.[0]) : undefined;
  }
  return { values, locate, folder: dirname(path) };
}
