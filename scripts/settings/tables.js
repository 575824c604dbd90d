/** The tables of docs/configuration.md. Each stands between `<!-- settings: NAME -->` and `<!-- end -->`. */
import { typedDefault } from './values.js';

const code = (value) => `\`${value}\``;
const EITHER = new Intl.ListFormat('en-GB', { type: 'disjunction' });

function row([name, setting], { FORMS, MAX_ENTRIES }) {
  const form = FORMS.get(setting.kind);
  const value = typedDefault(setting, form);
  const choice = form?.item ? FORMS.get(form.item) : form;
  const sentences = [
    setting.about,
    choice?.type === 'choice' && `${form.item ? 'Each' : 'It'} is ${EITHER.format(choice.names.map(code))}.`,
    form?.item && form.max !== MAX_ENTRIES && `The list holds up to ${form.max.toLocaleString('en')} entries.`,
  ];
  return [
    `${code(name)}${setting.reloads ? ' ↻' : ''}${setting.guard ? ' †' : ''}`,
    setting.unset ?? (value === undefined ? 'none' : [value].flat().map(code).join(', ')),
    sentences.filter(Boolean).join(' '),
  ];
}

export function withTables(page, tables, source) {
  return Object.entries(tables).reduce((text, [name, table]) => {
    const place = RegExp(`(?<=<!-- settings: ${name} -->).*?(?=<!-- end -->)`, 's');
    if (!place.test(text)) throw new Error(`expected "<!-- settings: ${name} -->" and "<!-- end -->" in the page`);
    const head = [
      ['Setting', 'Default', 'Meaning'],
      ['---', '---', '---'],
    ];
    const rows = [...head, ...source.flatten(table).map((entry) => row(entry, source))];
    return text.replace(place, () => `\n\n${rows.map((cells) => `| ${cells.join(' | ')} |`).join('\n')}\n\n`);
  }, page);
}
