/** What is kept of a member, an object or an array in a JSON body. */
import { fold } from './fields.ts';

/** So many of an object's members are found by walking its list. The rest are in a map. */
const WALKED_MEMBERS = 16;
/** Before Node 20.20.2, a string of digits hashes to its number, so a caller could choose names that all collide. */
const keyOf = (folded: string): string => `.${folded}`;

export class Node {
  /** The first character of the value, and where the value stands in the body. */
  kind = '';
  start = 0;
  end = 0;
  /** Of a member: where its name starts, the name, and the name that some servers take it for. */
  readonly nameAt: number;
  readonly name: string;
  readonly folded: string;
  isRemoved = false;
  /** An object's members, or the objects and arrays in an array, as a list. */
  first: Node | undefined = undefined;
  last: Node | undefined = undefined;
  next: Node | undefined = undefined;
  /** How many members or items it has, and how many of the items are not numbers. */
  count = 0;
  notNumbers = 0;
  /** The names of the members that differ from an earlier one only in case. */
  twins: Set<string> | undefined = undefined;
  further: Map<string, Node> | undefined = undefined;

  constructor(nameAt = 0, name = '', folded = name) {
    this.nameAt = nameAt;
    this.name = name;
    this.folded = folded;
  }

  append(node: Node): void {
    if (this.last) this.last.next = node;
    else this.first = node;
    this.last = node;
  }

  /** Returns false if the member repeats another. */
  addMember(node: Node): boolean {
    const earlier = this.#walkTo(node.folded) ?? this.further?.get(keyOf(node.folded));
    if (earlier && (earlier.name === node.name || this.twins?.has(node.name))) return false;
    if (earlier) this.twins = (this.twins ?? new Set<string>()).add(node.name);
    else if (this.count >= WALKED_MEMBERS) this.further = (this.further ?? new Map()).set(keyOf(node.folded), node);
    this.count++;
    this.append(node);
    return true;
  }

  /** The member that has this name, or one that folds to it. */
  member(name: string): Node | undefined {
    return this.#walkTo(name) ?? this.further?.get(keyOf(fold(name)));
  }

  #walkTo(name: string): Node | undefined {
    let member = this.first;
    for (let left = WALKED_MEMBERS; member && left > 0; left--, member = member.next) {
      if (member.folded === name || member.name === name) return member;
    }
    return undefined;
  }
}
