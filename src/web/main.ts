/** The page's events. */
import { PAGE_PATH } from '../protocol/names.ts';
import { byId } from './dom.ts';
import { findOutcome } from './outcome.ts';
import { render } from './render.ts';

const [form, url, evidence] = [byId<HTMLFormElement>('form'), byId('url'), byId('evidence')];
/** Counts changes, so that a slow verification is never shown beside other input than its own. */
let revision = 0;

function reset(): void {
  revision++;
  render({
    kind: 'idle',
    title: 'Nothing checked yet',
    lines: ['Give a server address or an evidence file, then choose Verify.'],
  });
}

async function run(): Promise<void> {
  const started = ++revision;
  render({ kind: 'busy', title: 'Verifying', lines: [] });
  const outcome = await findOutcome();
  if (started !== revision) return;
  render(outcome);
  byId('verdict').scrollIntoView({ block: 'nearest' });
}

function useFile(): void {
  url.value = '';
  void run();
}

form.addEventListener('input', reset);
form.addEventListener('submit', (event) => {
  event.preventDefault();
  void run();
});
url.addEventListener('input', () => {
  evidence.value = '';
});
evidence.addEventListener('change', useFile);

for (const type of ['dragover', 'dragleave', 'drop'] as const) {
  document.addEventListener(type, (event) => {
    // The other file fields, and text fields, take their own drops.
    const own = event.target instanceof HTMLInputElement && event.target.type === 'file';
    const mine = !own && event.dataTransfer?.types.includes('Files') === true;
    document.body.classList.toggle('dragging', mine && type === 'dragover');
    if (!mine) return;
    event.preventDefault();
    const file = event.dataTransfer?.files[0];
    if (type !== 'drop' || !file) return;
    const first = new DataTransfer();
    first.items.add(file);
    evidence.files = first.files;
    useFile();
  });
}

if (location.pathname === PAGE_PATH) {
  byId('hosted').hidden = false;
  url.value = location.origin;
  void run();
} else reset();
