/** The page's events. Whatever their order, a verdict stands only beside the input that it was made for. */
import { PAGE_PATH } from '../protocol/names.ts';
import { byId } from './dom.ts';
import { addFiles, chosenFiles, removeFiles } from './files.ts';
import { fieldValues, optionsInForce } from './form.ts';
import { findVerdict, verdictOn } from './outcome.ts';
import { render } from './render.ts';
import type { Verdict } from './verdict.ts';

const IDLE: Verdict = {
  kind: 'idle',
  title: 'Nothing checked yet',
  answer: 'Before you send a private prompt, give the server’s address or an evidence file, and choose “Verify”.',
};
const READING: Verdict = { kind: 'busy', title: 'Reading', answer: 'Finding out what each file is.' };
const WATCH_MS = 200;

const [form, url, picker] = [byId<HTMLFormElement>('form'), byId('url'), byId('files')];
const isHosted = location.pathname === PAGE_PATH;
const inputNow = (): unknown[] => [chosenFiles(), ...fieldValues()];

/** The input that the screen is about. Only the work that set it may show anything. */
let current: unknown[] = [];
let reading: Promise<unknown> = Promise.resolve();

/** Drops whatever is shown or under way. Returns the means to show something about the input as it is now. */
function begin(): (verdict: Verdict) => void {
  const own = inputNow();
  current = own;
  const names = optionsInForce();
  byId('in-force').textContent = names.length > 0 ? ['In force:', ...names].join('\n') : '';
  // A screen reader would speak it again at each key.
  if (byId('outcome').dataset.kind !== 'idle') render(IDLE);
  return (verdict) => {
    dropIfChanged();
    if (current !== own) return;
    render(verdict);
    reveal();
  };
}

function dropIfChanged(): void {
  if (inputNow().some((value, index) => value !== current[index])) begin();
}

/** On a phone, the verdict is below the form. */
function reveal(): void {
  const { top, bottom } = byId('verdict').getBoundingClientRect();
  if (top < 0 || bottom > innerHeight) byId('verdict').scrollIntoView({ block: 'nearest' });
}

async function run(): Promise<void> {
  const awaited = reading;
  await awaited;
  // Files that came in the meantime start a run of their own.
  if (awaited !== reading) return;
  const show = begin();
  show(await findVerdict(chosenFiles(), show));
}

function take(files: File[]): void {
  if (files.length === 0) return;
  begin()(READING);
  const address = url.value;
  reading = reading
    .then(() => addFiles(files))
    .then(
      (added) => {
        if (added.some(({ use }) => use === 'evidence') && url.value === address) url.value = '';
        void run();
      },
      (error: unknown) => begin()(verdictOn(error)),
    );
}

form.addEventListener('submit', (event) => {
  event.preventDefault();
  void run();
});
form.addEventListener('input', ({ target }) => {
  if (target === url && url.value.trim()) removeFiles(({ use }) => use === 'evidence');
  dropIfChanged();
});
// A browser or an extension can fill in a field without any event.
setInterval(dropIfChanged, WATCH_MS);

picker.addEventListener('change', () => {
  const files = [...(picker.files ?? [])];
  // Otherwise, choosing the same file again would be no change.
  picker.value = '';
  take(files);
});
byId('file-list').addEventListener('click', ({ target }) => {
  if (!(target instanceof HTMLButtonElement)) return;
  removeFiles((_, index) => index === Number(target.value));
  picker.focus();
  dropIfChanged();
});
for (const type of ['dragover', 'dragleave', 'drop'] as const) {
  document.addEventListener(type, (event) => {
    if (!event.dataTransfer?.types.includes('Files')) return;
    event.preventDefault();
    document.body.classList.toggle('dragging', type === 'dragover');
    if (type === 'drop') take([...event.dataTransfer.files]);
  });
}

byId('hosted').hidden = !isHosted;
if (isHosted) url.defaultValue = location.origin;
begin();
// After Back, a browser restores the fields only once the page has loaded.
addEventListener('pageshow', () => {
  begin();
  setTimeout(() => isHosted && url.value === location.origin && run());
});
