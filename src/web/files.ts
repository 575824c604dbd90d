/** The list of chosen files. */
import { byId, html } from './dom.ts';
import { type Chosen, recognise } from './recognise.ts';
import { mistake } from './verdict.ts';

const MAX_FILES = 64;
const ORDER: Chosen['use'][] = ['none', 'evidence', 'policy', 'certs', 'collateral', 'event-log'];

type Listed = Chosen & { replaces?: string };

/** Each change makes a new array, so that comparing two of them shows whether anything has changed. */
let files: Listed[] = [];

export function chosenFiles(): Chosen[] {
  return files;
}

function setFiles(next: Listed[]): void {
  files = next.toSorted((a, b) => ORDER.indexOf(a.use) - ORDER.indexOf(b.use));
  const items = files.map(({ name, use, label, replaces }, index) =>
    html(
      'li',
      { 'data-use': use },
      html('div', {}, html('b', {}, name), html('small', {}, label, replaces && `, in place of ${replaces}`)),
      html('button', { type: 'button', value: index, 'aria-label': `Remove ${name}` }, 'Remove'),
    ),
  );
  byId('file-list').replaceChildren(...items);
}

export function removeFiles(unwanted: (file: Chosen, index: number) => boolean): void {
  if (files.some(unwanted)) setFiles(files.filter((file, index) => !unwanted(file, index)));
}

/** A file takes the place of an earlier one of its name, and evidence that of earlier evidence. */
function displaces(added: Chosen, earlier: Chosen): boolean {
  return added.name === earlier.name || (added.use === 'evidence' && earlier.use === 'evidence');
}

function requireRoom(count: number): void {
  if (count <= MAX_FILES) return;
  const cause = `That would make ${count} files, and the limit is ${MAX_FILES}. None of the new ones was added.`;
  mistake('There are too many files', { cause, next: 'Under “Files”, add only those for one piece of evidence.' });
}

/** Resolves to what was added. */
export async function addFiles(given: File[]): Promise<Chosen[]> {
  requireRoom(given.length);
  const added = await Promise.all(given.map(recognise));
  const kept = files.filter((earlier) => !added.some((file) => displaces(file, earlier)));
  requireRoom(kept.length + added.length);
  const noted = added.map((file) => {
    const gone = files.filter((earlier) => displaces(file, earlier));
    return { ...file, replaces: gone.map(({ name }) => (name === file.name ? 'the earlier copy' : name)).join(', ') };
  });
  setFiles([...kept, ...noted]);
  return added;
}
