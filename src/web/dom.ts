/** The only way that the page makes elements. Strings become text nodes, so evidence can never become markup. */
import { printable } from '../util/text.ts';

export type Child = Node | string | false | undefined;

function fill<T extends Element>(element: T, attributes: Record<string, string | number>, children: Child[]): T {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(typeof child === 'string' ? printable(child) : child);
  return element;
}

export function html(tag: string, attributes: Record<string, string | number>, ...children: Child[]): HTMLElement {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag: string, attributes: Record<string, string | number>, ...children: Child[]): SVGElement {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

export function byId<T extends HTMLElement = HTMLInputElement>(id: string): T {
  return document.getElementById(id) as T;
}

const MARKS: Record<string, string> = {
  verified: '✓',
  passed: '✓',
  rejected: '✕',
  failed: '✕',
  skipped: '–',
  idle: '?',
  busy: '…',
};

/** The sign of a verdict or a check, so that colour is never all that tells them apart. */
export function mark(kind: string): HTMLElement {
  return html('span', { class: 'mark', 'aria-hidden': 'true' }, MARKS[kind] ?? '!');
}

const MAX_SHOWN = 400;

/** Evidence can hold text of any length. */
export function shortened(text: string): string {
  return text.length > MAX_SHOWN ? `${text.slice(0, MAX_SHOWN)}…` : text;
}
