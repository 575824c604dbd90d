/** Using the verification page as a person does. */
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { FIXTURES, ROOT } from './needs.js';

export const PAGE = pathToFileURL(join(ROOT, 'dist/web/index.html')).href;
export const PHONE = { viewport: { width: 360, height: 740 } };

export const file = (contents, name = 'evidence') => ({ name, mimeType: '', buffer: Buffer.from(contents) });
export const fitsWidth = (page) => page.evaluate(() => document.documentElement.scrollWidth <= innerWidth);
export const kindOf = (page) => page.locator('#outcome').getAttribute('data-kind');
export const choose = (page, ...files) => page.getByLabel(/^Files/).setInputFiles(files);
export const listed = (page) => page.locator('#file-list li > div').allInnerTexts();

export async function verdictOf(page) {
  const outcome = page.locator('#outcome:not([data-kind=idle], [data-kind=busy])');
  return { kind: await outcome.getAttribute('data-kind'), text: await page.getByRole('status').textContent() };
}

export async function submit(page) {
  await page.getByRole('button', { name: 'Verify', exact: true }).click();
  return verdictOf(page);
}

export async function drop(page, selector, ...files) {
  const dataTransfer = await page.evaluateHandle(
    (all) => {
      const transfer = new DataTransfer();
      for (const [name, bytes] of all) transfer.items.add(new File([Uint8Array.from(bytes)], name));
      return transfer;
    },
    files.map(({ name, buffer }) => [name, [...buffer]]),
  );
  await page.dispatchEvent(selector, 'drop', { dataTransfer });
}

export function fixtureCases() {
  const lists = ['cases.json', 'nvidia/cases.json', 'field/cases.json'];
  return lists.flatMap((path) => JSON.parse(readFileSync(join(FIXTURES, path), 'utf8')));
}

/** A fixture, or each one in a folder. */
export function fixtureFiles(name) {
  const path = join(FIXTURES, name);
  if (!statSync(path).isDirectory()) return [file(readFileSync(path), basename(path))];
  return readdirSync(path).flatMap((inner) => fixtureFiles(join(name, inner)));
}

/** Takes the arguments of `teegate verify`. All files go to one place, and other flags to the field of their name. */
export async function enter(page, [evidence, ...flags]) {
  await page.locator('#more summary').click();
  const files = [];
  while (flags.length > 0) {
    const name = flags.shift().slice(2);
    if (name === 'skip') for (const check of flags.shift().split(',')) await page.check(`#skip-${check}`);
    else if (name === 'allow-debug') await page.check('#allow-debug');
    else if (['certs', 'collateral', 'event-log', 'policy'].includes(name)) files.push(...fixtureFiles(flags.shift()));
    else if (name !== 'offline') await page.fill(`#${name}`, flags.shift());
  }
  await page.locator('#more summary').click();
  await choose(page, ...files, ...(typeof evidence === 'string' ? fixtureFiles(evidence) : [evidence]));
  return verdictOf(page);
}
