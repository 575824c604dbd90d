/**
 * The part of XML that RIMs use, and its canonical form (W3C Canonical XML 1.1). There are only elements, attributes
 * and text: a DOCTYPE, a processing instruction, a comment and CDATA are refused.
 */
import { quoted } from '../../util/text.ts';
import { malformed } from '../core/fail.ts';

interface XmlName {
  /** As written, with its prefix. */
  name: string;
  local: string;
  namespace: string;
}

export interface XmlElement extends XmlName {
  /** Namespaces in scope, by the name of the attribute that declares them. */
  scope: Map<string, string>;
  attributes: (XmlName & { value: string })[];
  content: (XmlElement | string)[];
}

const MAX_CHARACTERS = 2 ** 17;
const MAX_DEPTH = 16;
/** NVIDIA's have under a hundred. A parsed RIM is kept, and an element takes far more room than its text. */
const MAX_ELEMENTS = 512;
const MAX_NAMESPACES = 16;
const NAME = String.raw`[A-Za-z_][\w.-]*(?::[A-Za-z_][\w.-]*)?`;
const ATTRIBUTE = new RegExp(`[ \t\n]+(${NAME})[ \t\n]*=[ \t\n]*("[^<"]*"|'[^<']*')`, 'y');
const OPEN = new RegExp(`<(${NAME})`, 'y');
const OPEN_END = /[ \t\n]*(\/?)>/y;
const CLOSE = new RegExp(`</(${NAME})[ \t\n]*>`, 'y');
const TEXT = /[^<]+/y;
const ENTITIES = new Map(Object.entries({ '&amp;': '&', '&lt;': '<', '&gt;': '>', '&quot;': '"', '&apos;': "'" }));
const ESCAPES = new Map([...ENTITIES].map(([entity, char]) => [char, entity]));

function decode(text: string): string {
  return text.replace(/&(?:#(x[\da-fA-F]{1,5}|\d{1,6});|\w{2,4};)?/g, (entity, code?: string) =>
    code ? String.fromCodePoint(Number(`0${code}`)) : (ENTITIES.get(entity) ?? malformed('a RIM has a stray "&"')),
  );
}

function resolve(name: string, scope: XmlElement['scope'], unprefixed = ''): XmlName {
  const [prefix, local] = name.split(':');
  if (!local) return { name, local: name, namespace: unprefixed };
  return { name, local, namespace: scope.get(`xmlns:${prefix}`) || malformed(`a RIM has the unbound name ${name}`) };
}

export function parseXml(source: string): XmlElement {
  if (source.length > MAX_CHARACTERS) malformed(`a RIM is over the limit of ${MAX_CHARACTERS} characters`);
  const text = source.replace(/\r\n?/g, '\n').replace(/^\s*(<\?xml\s[^<>]*\?>\s*)?/, '');
  let [at, elements] = [0, 0];

  function take(token: RegExp): string[] | undefined {
    token.lastIndex = at;
    const match = token.exec(text) ?? undefined;
    if (match) at = token.lastIndex;
    return match;
  }

  const refuse = (): never => malformed(`a RIM is not plain XML at ${quoted(text.slice(at, at + 24))}`);

  function readElement(inherited: XmlElement['scope'], depth: number): XmlElement {
    if (depth > MAX_DEPTH) malformed('a RIM is nested too deeply');
    if (++elements > MAX_ELEMENTS) malformed(`a RIM has more than ${MAX_ELEMENTS} elements`);
    const [, name = ''] = take(OPEN) ?? refuse();
    const [scope, values, seen] = [new Map(inherited), new Map<string, string>(), new Set<string>()];
    for (let match = take(ATTRIBUTE); match; match = take(ATTRIBUTE)) {
      const [, key = '', value = ''] = match;
      if (seen.has(key)) malformed(`a RIM has the attribute ${key} twice in one element`);
      seen.add(key);
      (/^xmlns(:|$)/.test(key) ? scope : values).set(key, decode(value.slice(1, -1).replace(/[\t\n]/g, ' ')));
    }
    if (scope.size > MAX_NAMESPACES) malformed(`a RIM has more than ${MAX_NAMESPACES} namespaces`);
    const attributes = [...values].map(([key, value]) => ({ ...resolve(key, scope), value }));
    const kept = seen.size === values.size ? inherited : scope;
    const element: XmlElement = { ...resolve(name, scope, scope.get('xmlns')), scope: kept, attributes, content: [] };
    if ((take(OPEN_END) ?? refuse())[1]) return element;
    for (;;) {
      const closed = take(CLOSE);
      if (closed) return closed[1] === name ? element : malformed(`a RIM does not close its ${name}`);
      const [words] = take(TEXT) ?? [];
      element.content.push(words ? decode(words) : readElement(kept, depth + 1));
    }
  }

  const root = readElement(new Map(), 1);
  return text.slice(at).trim() === '' ? root : refuse();
}

export function elementsIn({ content }: XmlElement): XmlElement[] {
  return content.filter((node) => typeof node !== 'string');
}

export function attributeOf({ attributes }: XmlElement, name: string, namespace = ''): string | undefined {
  return attributes.find((one) => one.local === name && one.namespace === namespace)?.value;
}

function encode(text: string, special: RegExp): string {
  return text.replace(special, (char) => ESCAPES.get(char) ?? `&#x${char.charCodeAt(0).toString(16).toUpperCase()};`);
}

const compare = (a: string, b: string): number => Number(a > b) - Number(a < b);

/** It is inclusive: the first element declares every namespace in scope, used or not. */
export function canonical(element: XmlElement, omitted?: XmlElement, written?: XmlElement['scope']): string {
  const { name, scope, attributes, content } = element;
  const declared = [...scope].filter(([key, uri]) => uri !== (written?.get(key) ?? ''));
  const pairs = [
    ...declared.sort(([a], [b]) => compare(a, b)),
    ...attributes
      .toSorted((a, b) => compare(a.namespace, b.namespace) || compare(a.local, b.local))
      .map((one) => [one.name, one.value] as const),
  ];
  const start = pairs.map(([key, value]) => ` ${key}="${encode(value, /[&<"\t\n\r]/g)}"`).join('');
  const inside = content
    .filter((node) => node !== omitted)
    .map((node) => (typeof node === 'string' ? encode(node, /[&<>\r]/g) : canonical(node, omitted, scope)));
  return `<${name}${start}>${inside.join('')}</${name}>`;
}
