/** Shows a verdict, and below it the details. */
import { showDetails } from './details.ts';
import { showDifference } from './difference.ts';
import { byId, type Child, html, mark, shortened } from './dom.ts';
import type { Problem, Verdict } from './verdict.ts';

/** The rest is under "Checks". */
function summarise(details: string[]): string {
  const lines = [...new Set(details)].map(shortened);
  return lines.length > 2 ? `${lines[0]}; and ${lines.length - 1} more` : lines.join('; ');
}

function showProblem({ cause, details = [], difference, next }: Problem): HTMLElement {
  return html(
    'li',
    {},
    cause && html('h3', {}, shortened(cause)),
    difference && showDifference(difference),
    next && html('p', {}, next),
    details.length > 0 && html('small', {}, `Detail: ${summarise(details)}.`),
  );
}

function showBody({ kind, answer, reason, problems, facts, notes = [] }: Verdict): Child[] {
  if (kind === 'idle' || kind === 'busy') {
    return [html('p', {}, answer), kind === 'busy' && html('progress', { 'aria-label': 'Verifying' })];
  }
  const rows = facts?.map(([name, text]) => html('div', {}, html('dt', {}, name), html('dd', {}, text)));
  return [
    html('p', {}, html('strong', { class: 'answer' }, answer), ' ', reason),
    problems && html('ul', { class: 'problems' }, ...problems.map(showProblem)),
    rows && html('dl', {}, ...rows),
    notes.length > 0 && html('ul', { class: 'notes' }, ...notes.map((note) => html('li', {}, note))),
    html(
      'p',
      { class: 'terms' },
      'A measurement is the hardware’s fingerprint of the software that a machine started. Software is “pinned” when it matches a measurement that you gave. Get that from the service’s published release, or compute it with “teegate measure”. One copied from this page proves nothing.',
    ),
  ];
}

export function render(verdict: Verdict): void {
  const { kind, title, subject, result = {}, faults = [] } = verdict;
  const words = html('div', {}, html('h2', {}, shortened(title)), subject && html('p', { class: 'subject' }, subject));
  const head = html('div', { class: 'head' }, mark(kind), words);
  Object.assign(byId('outcome').dataset, { kind, simulated: String(result.simulated === true) });
  byId('verdict').replaceChildren(html('div', { class: `card verdict ${kind}` }, head, ...showBody(verdict)));
  byId('details').replaceChildren(...showDetails(result, faults));
}
