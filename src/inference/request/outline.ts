/**
 * Finds where each member of a JSON text stands. `JSON.parse` cannot serve: it hides repeated members, rounds large
 * numbers and gives no positions. The text is the body's bytes as Latin-1, so that an index is a byte offset.
 */
import { BadBody } from './fields.ts';

const MAX_DEPTH = 128;
/** Each member, object and array takes memory, and each other value time. */
const MAX_NODES = 100_000;
const MAX_VALUES = 4_000_000;
/** V8 hashes a very long name by its length alone, so many of them would take quadratic time. */
const MAX_NAME_BYTES = 1024;
/** A longer string is only searched for its end. A bad escape inside it cannot move that end, and the server refuses it. */
const MAX_CHECKED_LENGTH = 1024;

const SCALAR = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null/y;
const STRING = /"(?:[ !#-[\]-\xff]|\\["\\/bfnrt]|\\u[\da-fA-F]{4})*"/y;
const NEEDS_DECODING = /[\\\x80-\xff]/;

export interface Node {
  start: number;
  end: number;
  /** Of a member: where its name starts. */
  nameAt: number;
  /** Of an object. */
  members: Map<string, Node> | undefined;
  /** Of an array: the objects and arrays in it. */
  nested: Node[] | undefined;
  /** Of an array: how many items are not numbers. */
  notNumbers: number;
}

/** The result is a copy. A slice would keep the whole text in memory. */
export function decodeString(text: string, start: number, end: number): string {
  try {
    const json = text.slice(start, end);
    return JSON.parse(NEEDS_DECODING.test(json) ? Buffer.from(json, 'latin1').toString() : json);
  } catch {
    throw malformed(start);
  }
}

const malformed = (at: number): BadBody => new BadBody(`The body is not valid JSON, at byte ${at}.`);

/** Whether an odd number of backslashes stands before `at`, counting no further back than `from`. */
export function isEscaped(text: string, from: number, at: number): boolean {
  let first = at;
  while (first > from && text.charCodeAt(first - 1) === 0x5c) first--;
  return (at - first) % 2 === 1;
}

class Outliner {
  readonly #text: string;
  #at = 0;
  #nodes = 0;
  #values = 0;

  constructor(text: string) {
    this.#text = text;
  }

  document(): Node {
    if (this.#peek() !== '{') throw new BadBody('The body must be one JSON object.');
    const root = this.#value(0, 0);
    if (this.#peek() !== undefined) throw malformed(this.#at);
    return root;
  }

  /** The next character that is not white space. */
  #peek(): string | undefined {
    for (; ; this.#at++) {
      const next = this.#text[this.#at];
      if (next !== ' ' && next !== '\n' && next !== '\t' && next !== '\r') return next;
    }
  }

  #takes(character: string): boolean {
    if (this.#peek() !== character) return false;
    this.#at++;
    return true;
  }

  #expect(character: string): void {
    if (!this.#takes(character)) throw malformed(this.#at);
  }

  #value(depth: number, nameAt: number): Node {
    if (depth > MAX_DEPTH) throw new BadBody(`The body is nested more than ${MAX_DEPTH} deep.`);
    if (++this.#nodes > MAX_NODES) throw new BadBody(`The body has over ${MAX_NODES} members, objects and arrays.`);
    const first = this.#peek();
    const node: Node = { start: this.#at, end: 0, nameAt, members: undefined, nested: undefined, notNumbers: 0 };
    if (first === '{') node.members = this.#object(depth);
    else if (first === '[') this.#array(node, depth);
    else this.#scalar();
    node.end = this.#at;
    return node;
  }

  #object(depth: number): Map<string, Node> {
    const members = new Map<string, Node>();
    this.#at++;
    if (this.#takes('}')) return members;
    do {
      if (this.#peek() !== '"') throw malformed(this.#at);
      const nameAt = this.#at;
      this.#scalar();
      const written = this.#text.slice(nameAt + 1, this.#at - 1);
      if (written.length > MAX_NAME_BYTES) throw new BadBody(`A member's name is over ${MAX_NAME_BYTES} bytes.`);
      const name = NEEDS_DECODING.test(written) ? decodeString(this.#text, nameAt, this.#at) : written;
      if (members.has(name)) throw new BadBody(`The body repeats a member, at byte ${nameAt}.`);
      this.#expect(':');
      members.set(name, this.#value(depth + 1, nameAt));
    } while (this.#takes(','));
    this.#expect('}');
    return members;
  }

  #array(node: Node, depth: number): void {
    node.nested = [];
    this.#at++;
    if (this.#takes(']')) return;
    do {
      const first = this.#peek() ?? '';
      if (first === '"' || first > '9') node.notNumbers++;
      if (first === '{' || first === '[') node.nested.push(this.#value(depth + 1, 0));
      else if (++this.#values > MAX_VALUES) throw new BadBody(`The body's arrays have over ${MAX_VALUES} items.`);
      else this.#scalar();
    } while (this.#takes(','));
    this.#expect(']');
  }

  #scalar(): void {
    const text = this.#text;
    const start = this.#at;
    let pattern = SCALAR;
    if (text[start] === '"') {
      let quote = text.indexOf('"', start + 1);
      while (quote !== -1 && isEscaped(text, start, quote)) quote = text.indexOf('"', quote + 1);
      if (quote === -1) throw malformed(start);
      this.#at = quote + 1;
      if (quote - start > MAX_CHECKED_LENGTH) return;
      pattern = STRING;
    }
    pattern.lastIndex = start;
    if (!pattern.test(text)) throw malformed(start);
    this.#at = pattern.lastIndex;
  }
}

export function outline(text: string): Node {
  return new Outliner(text).document();
}
