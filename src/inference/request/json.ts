/** A JSON body that the gate reads as every server will, and edits in place. */

import { isUtf8 } from 'node:buffer';
import { totalLength } from '../../util/bytes.ts';
import { applyEdits, BadBody, type Edit, type Fields, fold, wrongType } from './fields.ts';
import { decodeString, type Node, outline } from './outline.ts';

const MAX_TEXT_BYTES = 4096;
/** A new buffer for each body would cost more than reading it. Nothing keeps a view of this one. */
const SCRATCH = Buffer.allocUnsafeSlow(2 ** 19);

interface JsonText {
  body: Buffer[];
  text: string;
  /** For each changed object, its members' new JSON. `undefined` removes a member. */
  changes: Map<Node, Map<string, string | undefined>>;
}

function joined(body: Buffer[]): Buffer {
  if (body.length === 1) return body[0] as Buffer;
  if (totalLength(body) > SCRATCH.length) return Buffer.concat(body);
  let size = 0;
  for (const piece of body) size += piece.copy(SCRATCH, size);
  return SCRATCH.subarray(0, size);
}

function editsOf({ start, members = new Map() }: Node, changes: Map<string, string | undefined>): Edit[] {
  const edits: Edit[] = [];
  /** Where the last member that stays ends, where the last of all does, and where a run of removed ones began. */
  let keptEnd: number | undefined;
  let end = start + 1;
  let removedAt: number | undefined;
  for (const [name, node] of members) {
    const json = changes.get(name);
    end = node.end;
    if (json === undefined && changes.has(name)) removedAt ??= node.nameAt;
    else {
      if (removedAt !== undefined) edits.push([removedAt, node.nameAt, '']);
      if (json) edits.push([node.start, node.end, json]);
      removedAt = undefined;
      keptEnd = end;
    }
  }
  let added = '';
  for (const [name, json] of changes) if (json && !members.has(name)) added += `,"${name}":${json}`;
  edits.push(keptEnd === undefined ? [start + 1, end, added.slice(1)] : [keptEnd, end, added]);
  return edits;
}

export class JsonFields implements Fields {
  readonly #source: JsonText;
  readonly #node: Node;
  readonly #members: Map<string, Node>;
  /** The folded form of each name that has another. */
  #variants: Set<string> | undefined;

  private constructor(source: JsonText, node: Node) {
    this.#source = source;
    this.#node = node;
    this.#members = node.members as Map<string, Node>;
    for (const name of this.#members.keys()) {
      const folded = fold(name);
      if (folded === name) continue;
      if (this.#members.has(folded) || this.#variants?.has(folded)) {
        throw new BadBody('The body has members whose names differ only in case.');
      }
      this.#variants = (this.#variants ?? new Set<string>()).add(folded);
    }
  }

  static read(body: Buffer[]): JsonFields {
    const bytes = joined(body);
    if (!isUtf8(bytes)) throw new BadBody('The body is not UTF-8.');
    const text = bytes.toString('latin1');
    return new JsonFields({ body, text, changes: new Map() }, outline(text));
  }

  #find(name: string): Node | undefined {
    if (this.#variants?.has(name)) throw new BadBody(`"${name}" must be written in lower case.`);
    const node = this.#members.get(name);
    return node && this.#source.text[node.start] !== 'n' ? node : undefined;
  }

  names(): Iterable<string> {
    return this.#members.keys();
  }

  has(name: string): boolean {
    return this.#find(name) !== undefined;
  }

  /** Whether it may have any of `names`. For a small object this is quicker than asking for each. */
  mayHave(names: Set<string>): boolean {
    for (const name of this.#members.keys()) if (names.has(name)) return true;
    return this.#variants !== undefined;
  }

  /** The length of a member's JSON. */
  size(name: string): number {
    const node = this.#find(name);
    return node ? node.end - node.start : 0;
  }

  /** How a member begins, if it is a string. */
  opening(name: string, length: number): string | undefined {
    const { text } = this.#source;
    const node = this.#find(name);
    if (!node || text[node.start] !== '"') return undefined;
    const written = text.slice(node.start + 1, Math.min(node.start + 1 + 6 * length, node.end - 1));
    return written
      .replace(/\\u([\da-f]{4})/gi, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16)))
      .slice(0, length);
  }

  text(name: string): string | undefined {
    const { text } = this.#source;
    const node = this.#find(name);
    if (!node) return undefined;
    if (text[node.start] !== '"' || node.end - node.start > MAX_TEXT_BYTES) {
      throw wrongType(name, `a string of under ${MAX_TEXT_BYTES} bytes`);
    }
    return decodeString(text, node.start, node.end);
  }

  flag(name: string): boolean | undefined {
    const node = this.#find(name);
    if (!node) return undefined;
    const first = this.#source.text[node.start];
    if (first !== 't' && first !== 'f') throw wrongType(name, 'true or false');
    return first === 't';
  }

  /** Servers keep these in 32 bits, and a larger one could wrap around to anything. */
  integer(name: string): number | undefined {
    const node = this.#find(name);
    if (!node) return undefined;
    const value = node.end - node.start > 32 ? Number.NaN : Number(this.#source.text.slice(node.start, node.end));
    if (!Number.isInteger(value) || Math.abs(value) >= 2 ** 31) throw wrongType(name, 'a whole number of 32 bits');
    return value;
  }

  object(name: string): JsonFields | undefined {
    const node = this.#find(name);
    if (node && !node.members) throw wrongType(name, 'an object');
    return node && new JsonFields(this.#source, node);
  }

  /** A member if it is an object, or else the objects in it, through any depth of arrays. */
  objects(name: string): JsonFields[] {
    const found: JsonFields[] = [];
    const visit = (node: Node | undefined): void => {
      if (node?.members) found.push(new JsonFields(this.#source, node));
      else node?.nested?.forEach(visit);
    };
    visit(this.#find(name));
    return found;
  }

  isEmptyList(name: string): boolean {
    const node = this.#find(name);
    return node?.nested !== undefined && /^\[\s*\]$/.test(this.#source.text.slice(node.start, node.end));
  }

  /** How many prompts a member holds. A string is one, and so is an array of token numbers. */
  prompts(name: string): number {
    return this.#find(name)?.notNumbers || 1;
  }

  set(name: string, value: string | number | boolean | object): void {
    this.#change(name, JSON.stringify(value));
  }

  remove(name: string): void {
    if (this.has(name)) this.#change(name, undefined);
  }

  #change(name: string, json: string | undefined): void {
    const { changes } = this.#source;
    this.#find(name);
    changes.set(this.#node, (changes.get(this.#node) ?? new Map()).set(name, json));
  }

  /** The whole body, with the changes to any object in it. */
  toBytes(): Buffer[] {
    const { body, changes } = this.#source;
    const edits: Edit[] = [];
    for (const [node, members] of changes) for (const edit of editsOf(node, members)) edits.push(edit);
    return applyEdits(body, edits);
  }
}
