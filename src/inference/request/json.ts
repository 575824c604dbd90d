/** A JSON body that the gate reads as every server will, and edits in place. */

import type { Work } from '../../util/turns.ts';
import { BadBody, type Fields, MAX_NAMED, wrongType } from './fields.ts';
import type { Node } from './node.ts';
import { decodeString, type Outline, outline } from './outline.ts';
import { type Edit, Pieces } from './pieces.ts';

const MAX_TEXT_BYTES = 4096;

interface JsonText {
  body: Pieces;
  outline: Outline;
  /** Each changed object, and the JSON of any members that were set in it. */
  changes: Map<Node, Map<string, string> | undefined>;
}

function addEdits(edits: Edit[], object: Node, written: Map<string, string> | undefined): void {
  /** Where the last member that stays ends, and where a run of removed ones began. */
  let keptEnd: number | undefined;
  let removedAt: number | undefined;
  const replaced: string[] = [];
  for (let node = object.first; node; node = node.next) {
    if (node.isRemoved) removedAt ??= node.nameAt;
    else {
      const json = written?.get(node.name);
      if (removedAt !== undefined) edits.push([removedAt, node.nameAt, '']);
      if (json) {
        edits.push([node.start, node.end, json]);
        replaced.push(node.name);
      }
      removedAt = undefined;
      keptEnd = node.end;
    }
  }
  let added = '';
  if (written) for (const [name, json] of written) if (!replaced.includes(name)) added += `,"${name}":${json}`;
  const end = object.last?.end ?? object.start + 1;
  if (keptEnd === undefined) edits.push([object.start + 1, end, added.slice(1)]);
  else if (added || keptEnd < end) edits.push([keptEnd, end, added]);
}

export class JsonFields implements Fields {
  readonly #source: JsonText;
  readonly #node: Node;

  private constructor(source: JsonText, node: Node) {
    if (node.twins) throw new BadBody('The body has members whose names differ only in case.');
    this.#source = source;
    this.#node = node;
  }

  static *read(pieces: Buffer[]): Work<JsonFields> {
    const body = new Pieces(pieces);
    const found = yield* outline(body);
    return new JsonFields({ body, outline: found, changes: new Map() }, found.root);
  }

  /** Unlike `#find`, this gives a member that is null. */
  #member(name: string): Node | undefined {
    const node = this.#node.member(name);
    if (node && node.name !== name) throw new BadBody(`"${name}" must be written in lower case.`);
    return node;
  }

  #find(name: string): Node | undefined {
    const node = this.#member(name);
    return node?.kind === 'n' ? undefined : node;
  }

  #slice(start: number, end: number): string {
    return this.#source.outline.text?.slice(start, end) ?? this.#source.body.text(start, end);
  }

  has(name: string): boolean {
    return this.#find(name) !== undefined;
  }

  /** Whether it has any of `names`, in any case. For a small object this is quicker than asking for each. */
  mayHave(names: Set<string>): boolean {
    for (let node = this.#node.first; node; node = node.next) if (names.has(node.folded)) return true;
    return false;
  }

  /** Whether any object in the whole body may have one of `names`, in any case. */
  mayHaveAnywhere(names: string[]): boolean {
    const found = this.#source.outline.names;
    return !found || names.some((name) => found.has(name));
  }

  /** The length of a member's JSON. */
  size(name: string): number {
    const node = this.#find(name);
    return node ? node.end - node.start : 0;
  }

  /** How a member begins, if it is a string. */
  opening(name: string, length: number): string | undefined {
    const node = this.#find(name);
    if (node?.kind !== '"') return undefined;
    return this.#slice(node.start + 1, Math.min(node.start + 1 + 6 * length, node.end - 1))
      .replace(/\\u([\da-f]{4})/gi, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16)))
      .slice(0, length);
  }

  text(name: string): string | undefined {
    const node = this.#find(name);
    if (!node) return undefined;
    if (node.kind !== '"' || node.end - node.start > MAX_TEXT_BYTES) {
      throw wrongType(name, `a string of under ${MAX_TEXT_BYTES} bytes`);
    }
    return decodeString(this.#slice(node.start, node.end), node.start);
  }

  flag(name: string): boolean | undefined {
    const node = this.#find(name);
    if (node && node.kind !== 't' && node.kind !== 'f') throw wrongType(name, 'true or false');
    return node && node.kind === 't';
  }

  /** Servers keep these in 32 bits, and a larger one could wrap around to anything. */
  integer(name: string): number | undefined {
    const node = this.#find(name);
    if (!node) return undefined;
    const value = node.end - node.start > 32 ? Number.NaN : Number(this.#slice(node.start, node.end));
    if (!Number.isInteger(value) || Math.abs(value) >= 2 ** 31) throw wrongType(name, 'a whole number of 32 bits');
    return value;
  }

  object(name: string): JsonFields | undefined {
    const node = this.#find(name);
    if (node && node.kind !== '{') throw wrongType(name, 'an object');
    return node && new JsonFields(this.#source, node);
  }

  /** A member if it is an object, or else the objects in it, through any depth of arrays. */
  *objects(name: string): Generator<JsonFields, void> {
    const member = this.#find(name);
    if (member?.kind === '{') yield new JsonFields(this.#source, member);
    if (member?.kind !== '[') return;
    const ahead = [member.first];
    while (ahead.length > 0) {
      const item = ahead.pop();
      if (!item) continue;
      ahead.push(item.next);
      if (item.kind === '[') ahead.push(item.first);
      else yield new JsonFields(this.#source, item);
    }
  }

  isEmptyList(name: string): boolean {
    const node = this.#find(name);
    return node?.kind === '[' && node.count === 0;
  }

  /** How many prompts a member holds. A string is one, and so is an array of token numbers. */
  prompts(name: string): number {
    return this.#find(name)?.notNumbers || 1;
  }

  set(name: string, value: string | number | boolean | object): void {
    const { changes } = this.#source;
    const member = this.#member(name);
    if (member) member.isRemoved = false;
    changes.set(this.#node, (changes.get(this.#node) ?? new Map()).set(name, JSON.stringify(value)));
  }

  remove(name: string): void {
    const member = this.#find(name);
    if (member) this.#remove(member);
  }

  keep(isKept: (name: string) => boolean): string[] {
    const removed: string[] = [];
    for (let node = this.#node.first; node; node = node.next) {
      if (node.kind === 'n' || isKept(node.name)) continue;
      this.#remove(node);
      if (removed.length < MAX_NAMED) removed.push(node.name);
    }
    return removed;
  }

  #remove(member: Node): void {
    const { changes } = this.#source;
    const written = changes.get(this.#node);
    member.isRemoved = true;
    written?.delete(member.name);
    changes.set(this.#node, written);
  }

  /** The whole body, with the changes to any object in it. */
  *toBytes(): Work<Buffer[]> {
    const edits: Edit[] = [];
    for (const [object, written] of this.#source.changes) {
      if (edits.length > 0) yield;
      addEdits(edits, object, written);
    }
    return yield* this.#source.body.edited(edits);
  }
}
