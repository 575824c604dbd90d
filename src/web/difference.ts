/** An expected value above the one found, with the part that differs marked. */
import type { Fault } from '../verify/errors.ts';
import { html, shortened } from './dom.ts';

/** How many characters two texts share at their start, and at the end of what is left. */
function sharedEnds(a: string, b: string): [start: number, end: number] {
  const length = Math.min(a.length, b.length);
  let [start, end] = [0, 0];
  while (start < length && a[start] === b[start]) start++;
  while (start + end < length && a.at(-1 - end) === b.at(-1 - end)) end++;
  return [start, end];
}

function row(name: string, text: string, [start, end]: [number, number]): HTMLElement {
  const [before, middle, after] = [
    text.slice(0, start),
    text.slice(start, text.length - end),
    text.slice(text.length - end),
  ];
  const value = html('code', {}, shortened(before), html('mark', {}, shortened(middle)), shortened(after));
  return html('div', {}, html('dt', {}, name), html('dd', {}, value));
}

export function showDifference({ expected, found }: NonNullable<Fault['difference']>): HTMLElement {
  const likeness = (text: string): number => sharedEnds(text, found).reduce((start, end) => start + end);
  const nearest = expected.reduce((best, text) => (likeness(text) > likeness(best) ? text : best));
  const ends = sharedEnds(nearest, found);
  const name = expected.length > 1 ? `Expected (nearest of ${expected.length})` : 'Expected';
  // A screen reader does not speak the marks.
  const place = html('small', {}, `They first differ at character ${ends[0] + 1}.`);
  const rows = html('dl', {}, row(name, nearest, ends), row('Found', found, ends));
  return html('div', { class: 'difference' }, rows, ends[0] > 0 && place);
}
