/** The list of chosen files. */
import { hashForReceipt, withBodies } from './bodies.ts';
import { byId, html } from './dom.ts';
import { type Chosen, recognise } from './recognise.ts';
import { mistake } from './verdict.ts';

const MAX_FILES = 64;
const ORDER: Chosen['use'][] = ['none', 'evidence', 'body', 'policy', 'certs', 'collateral', 'event-log'];

type Listed = Chosen & { replaces?: string };

/** Each change makes a new array, so that comparing two of them shows whether anything has changed. */
let files: Listed[] = [];
/** The same files, each as it was recognised by itself. */
let recognised: Listed[] = [];

export function chosenFiles(): Chosen[] {
  return files;
}

function setFiles(next: Listed[]): void {
  recognised = next;
  files = withBodies(next).toSorted((a, b) => ORDER.indexOf(a.use) - ORDER.indexOf(b.use));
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
  const gone = files.filter(unwanted).map(({ bytes }) => bytes);
  if (gone.length > 0) setFiles(recognised.filter(({ bytes }) => !gone.includes(bytes)));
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
  await hashForReceipt([...recognised, ...added]);
  // A body may look like evidence, and must neither take the place of its receipt nor give way to it.
  const all = withBodies([...recognised, ...added]);
  const [before, now] = [all.slice(0, recognised.length), all.slice(recognised.length)];
  const kept = recognised.filter((_, at) => !now.some((file) => displaces(file, before[at] as Chosen)));
  requireRoom(kept.length + added.length);
  const noted = added.map((file, at) => {
    const gone = before.filter((earlier) => displaces(now[at] as Chosen, earlier));
    return { ...file, replaces: gone.map(({ name }) => (name === file.name ? 'the earlier copy' : name)).join(', ') };
  });
  setFiles([...kept, ...noted]);
  return now;
}
