/** YAML, read by the library within limits on size, depth and aliases, so that the cost grows no faster than the text. */
import {
  Composer,
  CST,
  type Document,
  isMap,
  isNode,
  isScalar,
  isSeq,
  Lexer,
  LineCounter,
  type Node,
  type Pair,
  Parser,
  visit,
} from 'yaml';
import { readingFrom, UsageError } from './errors.ts';

const MAX_DEPTH = 64;
/** Names, values, comments and punctuation. The library spends hundreds of bytes on each. */
const MAX_TOKENS = 300_000;
/** Blanks, and the lexer's own mark before a scalar. */
const UNCOUNTED = new Set(['space', 'newline', 'scalar']);
/** The library searches the document for each alias's anchor. */
const MAX_ALIASES = 1000;
/** Characters that aliases may stand for, in all. */
const MAX_ALIASED = 2 ** 20;

export interface YamlOptions {
  /** Reads a number, which is otherwise text like every other value. Giving it also allows null, booleans and `<<`. */
  number?(value: number, typed: string, keys: string[]): unknown;
}

export interface Yaml {
  value: unknown;
  /** The line of the value at `path`, or of the nearest one around it. */
  lineOf(path: PropertyKey[]): number | undefined;
}

type Refuse = (offset: number, problem: string) => never;

const startOf = (node: unknown): number => (isNode(node) && node.range?.[0]) || 0;

/** `parseDocument` would read all of a text that is nested too deeply or is all errors, so the parser is watched. */
function* tokensOf(source: string, lines: LineCounter, refuse: Refuse): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine);
  lines.addNewLine(0);
  let count = 0;
  for (const lexeme of new Lexer().lex(source)) {
    if (!UNCOUNTED.has(CST.tokenType(lexeme) ?? '') && ++count > MAX_TOKENS) {
      refuse(parser.offset, `there are more than ${MAX_TOKENS} names, values and punctuation marks`);
    }
    for (const token of parser.next(lexeme)) {
      yield token.type === 'error' ? refuse(token.offset, `not valid YAML: ${token.message}`) : token;
    }
    // The stack also holds the document and a scalar.
    if (parser.stack.length > MAX_DEPTH + 2) refuse(parser.offset, `nested more than ${MAX_DEPTH} levels deep`);
  }
  yield* parser.end();
}

/** The library would keep an error for each mistake, and a line can hold a million. It does not document `onError`. */
function stopAtFirstMistake(composer: Composer, heedsWarnings: boolean, refuse: Refuse): void {
  let first: Parameters<Refuse> | undefined;
  function onError(at: number | number[] | CST.Token, _: string, message: string, isWarning?: boolean): void {
    if (isWarning && !heedsWarnings) return;
    // It catches what is thrown inside a collection, and reports that in turn.
    first ??= [typeof at === 'number' ? at : 'offset' in at ? at.offset : (at[0] ?? 0), `not valid YAML: ${message}`];
    refuse(...first);
  }
  Object.assign(composer, { onError });
}

/** Trims each key, and refuses a repeated one. The library's own check compares each key with all before it. */
function checkKeys(pairs: Pair[], refuse: Refuse): void {
  const names = new Set<string>();
  for (const { key } of pairs) {
    if (!isScalar(key)) refuse(startOf(key), 'expected a name before the colon, found a list, braces or an alias');
    const name = typeof key.value === 'symbol' ? '<<' : String(key.source ?? '').trim();
    if (name !== '<<') key.value = name;
    if (names.has(name)) {
      refuse(startOf(key), `${/^[\w.<-]{1,80}$/.test(name) ? name : 'this key'}: set twice: keys must be unique`);
    }
    names.add(name);
  }
}

function check(document: Document, { number }: YamlOptions, refuse: Refuse): void {
  /** By name, with the characters that each stands for. */
  const anchors = new Map<string, { node: Node; size: number }>();
  let [aliases, aliased] = [0, 0];
  visit(document, {
    Value(_, node, path) {
      if (node.anchor) anchors.set(node.anchor, { node, size: (node.range?.[1] ?? 0) - startOf(node) });
      if (isMap(node)) checkKeys(node.items, refuse);
      if (!isScalar(node) || typeof node.value !== 'number') return;
      const keys = path.flatMap((step) => ('key' in step ? String(step.key) : []));
      node.value = number?.(node.value, node.source ?? '', keys);
    },
    Alias(_, alias, path) {
      const anchor = anchors.get(alias.source);
      if (!anchor || path.includes(anchor.node))
        refuse(startOf(alias), 'not valid YAML: this alias follows no whole anchor');
      aliased += anchor.size;
      for (const step of path) {
        const around = 'anchor' in step && anchors.get(step.anchor ?? '');
        if (around && around.node === step) around.size += anchor.size;
      }
      if (++aliases > MAX_ALIASES) refuse(startOf(alias), `there are more than ${MAX_ALIASES} aliases`);
      if (aliased > MAX_ALIASED) refuse(startOf(alias), `aliases stand for more than ${MAX_ALIASED} characters`);
    },
  });
}

/** Reads YAML or JSON. The first mistake throws a `UsageError` that starts with `name` and the line. */
export function readYaml(source: string, name: string, options: YamlOptions = {}): Yaml {
  const lines = new LineCounter();
  const refuse: Refuse = (offset, problem) => {
    throw new UsageError(`${name}:${lines.linePos(offset).line}: ${problem}`);
  };
  // Text pasted from a web page is indented with no-break spaces. Inside quotes they are meant.
  const text = source.replace(/"[^"\n]*"|'[^'\n]*'|\u00a0/g, (found) => (found.length === 1 ? ' ' : found));
  const composer = new Composer({
    ...(options.number ? { merge: true } : { schema: 'failsafe' }),
    uniqueKeys: false,
    // Sets, ordered maps and the like have no use here.
    resolveKnownTags: false,
    customTags: (tags) => tags.filter((tag) => typeof tag === 'string' || !tag.collection || tag.default),
  });
  stopAtFirstMistake(composer, Boolean(options.number), refuse);
  const [document, second] = composer.compose(tokensOf(text, lines, refuse), true, text.length);
  if (!document || second) refuse(second?.range[0] ?? 0, 'not valid YAML: expected one document');
  const [problem] = [...document.errors, ...(options.number ? document.warnings : [])];
  if (problem) refuse(problem.pos[0], `not valid YAML: ${problem.message}`);
  check(document, options, refuse);

  function lineOf(path: PropertyKey[]): number | undefined {
    let [node, found]: unknown[] = [document?.contents];
    for (const step of path) {
      const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && key.value === step) : undefined;
      node = isSeq(node) ? node.items[Number(step)] : pair?.value;
      found = pair?.key ?? node ?? found;
    }
    return found ? lines.linePos(startOf(found)).line : undefined;
  }
  return { value: readingFrom(name, () => document.toJS({ maxAliasCount: -1 })), lineOf };
}
