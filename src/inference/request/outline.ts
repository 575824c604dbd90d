/**
 * Finds where each member of a JSON text stands. `JSON.parse` cannot serve: it hides repeated members, rounds large
 * numbers, gives no positions and cannot pause. The body is read one window at a time, as Latin-1, so that an index is
 * a byte offset.
 */
import { isUtf8 } from 'node:buffer';
import { hash } from 'node:crypto';
import { closingQuote, isEscaped } from '../../util/json.ts';
import type { Work } from '../../util/turns.ts';
import { BadBody, fold } from './fields.ts';
import { Node } from './node.ts';
import type { Pieces } from './pieces.ts';

const MAX_DEPTH = 128;
/** Each member, object and array takes memory, and each other value time. */
const MAX_NODES = 100_000;
const MAX_VALUES = 4_000_000;
/** Of a name or a number. */
const MAX_TOKEN_BYTES = 1024;
/** A longer string is only searched for its end. A bad escape inside it cannot move that end, and the server refuses it. */
const MAX_CHECKED_BYTES = 256;
/** A token that begins this close to a window's end is left for the next window. */
const MARGIN_BYTES = MAX_TOKEN_BYTES + 8;
/** The gate reads no member with a longer name, so it keeps only a digest, in a form that is longer too. */
const MAX_KEPT_LENGTH = 64;
const MAX_LISTED_NAMES = 256;
/** About how much memory a node takes, with its name. */
const NODE_BYTES = 256;
/** A usual body keeps less, and so is read in one step. */
const MAX_UNCOUNTED_BYTES = 2 ** 16;

const SCALAR = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null/y;
const STRING = /"(?:[ !#-[\]-\xff]|\\["\\/bfnrt]|\\u[\da-fA-F]{4})*"/y;
/** V8 copies a slice this short. A longer one would keep its whole window in memory. */
const SHORT_PLAIN_NAME = /"[a-z\d_]{0,12}"/y;
const NOT_ASCII = /[\x80-\xff]/;

const malformed = (at: number): BadBody => new BadBody(`The body is not valid JSON, at byte ${at}.`);
const notAnObject = (): BadBody => new BadBody('The body must be one JSON object.');

/** `json` stands at `offset` in the body. The result is a copy. */
export function decodeString(json: string, offset: number): string {
  try {
    return JSON.parse(NOT_ASCII.test(json) ? Buffer.from(json, 'latin1').toString() : json);
  } catch {
    throw malformed(offset);
  }
}

function decodedMember(json: string, offset: number): Node {
  // `JSON.parse` keeps short strings in a hash table, so the name goes behind a dot, as in `keyOf`.
  const name = decodeString(`".${json.slice(1)}`, offset).slice(1);
  return name.length > MAX_KEPT_LENGTH
    ? new Node(offset, `#${hash('sha256', name)}`)
    : new Node(offset, name, fold(name));
}

/** Where a match of `pattern` at `at` ends, or -1. */
function endOf(pattern: RegExp, text: string, at: number): number {
  pattern.lastIndex = at;
  return pattern.test(text) ? pattern.lastIndex : -1;
}

type Expected = 'value' | 'name' | 'colon' | 'comma' | 'rest of string' | 'nothing';

/** Each method that reads a token is given its index in the window, and returns the index after it. */
class Outliner {
  names: Set<string> | undefined = new Set();
  readonly root = new Node();
  #text = '';
  /** Where the window starts in the body. */
  #base = 0;
  #expected: Expected = 'value';
  /** The innermost object or array that is open, and those around it. */
  #inner: Node | undefined = undefined;
  readonly #outer: (Node | undefined)[] = [];
  /** The member whose value is being read. An item of an array has none, unless it is an object or an array. */
  #member: Node | undefined = this.root;
  #nodes = 1;
  #values = 0;

  get keptBytes(): number {
    return this.#nodes * NODE_BYTES;
  }

  /** Reads a window, and returns where in the body the next must start. */
  read(text: string, isLast: boolean): number {
    this.#text = text;
    const limit = isLast ? text.length : text.length - MARGIN_BYTES;
    let at = this.#expected === 'rest of string' ? this.#restOfString(0) : 0;
    while (at < limit && this.#expected !== 'rest of string') {
      const code = text.charCodeAt(at);
      if (code === 0x20 || code === 0x0a || code === 0x09 || code === 0x0d) at++;
      else at = this.#token(text[at] as string, at);
    }
    this.#base += at;
    if (isLast && this.#expected !== 'nothing') throw this.#inner ? malformed(this.#base) : notAnObject();
    return this.#base;
  }

  #token(first: string, at: number): number {
    const expected = this.#expected;
    const inner = this.#inner;
    if (!inner) {
      if (expected === 'nothing') throw malformed(this.#base + at);
      if (first !== '{') throw notAnObject();
      return this.#open(this.root, first, at);
    }
    const isObject = inner.kind === '{';
    if (first === (isObject ? '}' : ']') && (expected === 'comma' || inner.count === 0)) return this.#close(inner, at);
    if (expected === 'value') return this.#value(inner, first, at);
    if (expected === 'name' && first === '"') return this.#name(inner, at);
    if (expected === 'colon' && first === ':') this.#expected = 'value';
    else if (expected === 'comma' && first === ',') this.#expected = isObject ? 'name' : 'value';
    else throw malformed(this.#base + at);
    return at + 1;
  }

  #countNode(): void {
    if (this.#outer.length > MAX_DEPTH) throw new BadBody(`The body is nested more than ${MAX_DEPTH} deep.`);
    if (++this.#nodes > MAX_NODES) throw new BadBody(`The body has over ${MAX_NODES} members, objects and arrays.`);
  }

  #item(array: Node): Node {
    const node = new Node();
    this.#countNode();
    array.append(node);
    return node;
  }

  #open(node: Node, kind: string, at: number): number {
    node.kind = kind;
    node.start = this.#base + at;
    this.#outer.push(this.#inner);
    this.#inner = node;
    this.#member = undefined;
    this.#expected = kind === '{' ? 'name' : 'value';
    return at + 1;
  }

  #close(node: Node, at: number): number {
    node.end = this.#base + at + 1;
    this.#inner = this.#outer.pop();
    this.#expected = this.#inner ? 'comma' : 'nothing';
    return at + 1;
  }

  #name(object: Node, at: number): number {
    const text = this.#text;
    const offset = this.#base + at;
    const plainEnd = endOf(SHORT_PLAIN_NAME, text, at);
    const end = plainEnd === -1 ? closingQuote(text, at + 1) + 1 : plainEnd;
    if ((end || text.length) - at > MAX_TOKEN_BYTES + 2) {
      throw new BadBody(`A member's name is over ${MAX_TOKEN_BYTES} bytes.`);
    }
    const member =
      plainEnd === -1 ? decodedMember(text.slice(at, end), offset) : new Node(offset, text.slice(at + 1, end - 1));
    this.#countNode();
    if (!object.addMember(member)) throw new BadBody(`The body repeats a member, at byte ${offset}.`);
    if (this.names?.add(member.folded).size === MAX_LISTED_NAMES) this.names = undefined;
    this.#member = member;
    this.#expected = 'colon';
    return end;
  }

  #value(inner: Node, first: string, at: number): number {
    const member = this.#member;
    if (!member) {
      inner.count++;
      if (first === '"' || first > '9') inner.notNumbers++;
    }
    if (first === '{' || first === '[') return this.#open(member ?? this.#item(inner), first, at);
    if (member) {
      member.kind = first;
      member.start = this.#base + at;
    } else if (++this.#values > MAX_VALUES) throw new BadBody(`The body's arrays have over ${MAX_VALUES} items.`);
    const end = first === '"' ? this.#restOfString(at + 1) : this.#endValue(endOf(SCALAR, this.#text, at));
    if (first !== '"' && end - at > MAX_TOKEN_BYTES) throw new BadBody(`A number is over ${MAX_TOKEN_BYTES} bytes.`);
    if (end === -1 || (first === '"' && end - at <= MAX_CHECKED_BYTES && endOf(STRING, this.#text, at) === -1)) {
      throw malformed(this.#base + at);
    }
    return end;
  }

  #restOfString(from: number): number {
    const text = this.#text;
    const quote = closingQuote(text, from);
    if (quote !== -1) return this.#endValue(quote + 1);
    this.#expected = 'rest of string';
    return isEscaped(text, from, text.length) ? text.length - 1 : text.length;
  }

  #endValue(end: number): number {
    if (this.#member) this.#member.end = this.#base + end;
    this.#member = undefined;
    this.#expected = 'comma';
    return end;
  }
}

/** Leaves out the last character, unless it is ASCII, since the window's end may have cut it. */
function wholeCharacters(window: Buffer): Buffer {
  let end = window.length;
  while (end > window.length - 3 && (window[end - 1] as number) >> 6 === 0b10) end--;
  return window.subarray(0, (window[end - 1] as number) >> 6 === 0b11 ? end - 1 : window.length);
}

export interface Outline {
  root: Node;
  /** The folded names of all members at any depth, unless they are many. */
  names: Set<string> | undefined;
  /** The whole text, if it is no more than one window. */
  text: string | undefined;
}

export function* outline(body: Pieces): Work<Outline> {
  const outliner = new Outliner();
  for (let at = 0, kept = 0; ; ) {
    const window = body.window(at);
    const isLast = at + window.length === body.length;
    const bytes = isLast ? window : wholeCharacters(window);
    if (!isUtf8(bytes)) throw new BadBody('The body is not UTF-8.');
    const text = bytes.toString('latin1');
    const next = outliner.read(text, isLast);
    const more = outliner.keptBytes - kept;
    if (!isLast || more > MAX_UNCOUNTED_BYTES) yield more;
    if (isLast) return { root: outliner.root, names: outliner.names, text: at === 0 ? text : undefined };
    [at, kept] = [next, outliner.keptBytes];
  }
}
