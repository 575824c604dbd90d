/** The manual's code blocks, and the account of which test runs each. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { describeWith, ROOT } from './needs.js';

export const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'), { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

/** The pages of each `test/e2e/manual-NAME.test.js`. Any other page is the gate's, so that a new one is counted too. */
const PARTS = {
  clients: ['docs/customers.md', 'docs/clients.md', 'docs/receipts.md'],
  evidence: ['docs/verifying.md', 'docs/platforms.md', 'docs/migrating.md'],
  guides: PAGES.filter((page) => page.startsWith('docs/guides/') && !page.includes('h100')),
  measure: ['docs/measure.md'],
  image: ['docs/image.md', 'docs/guides/vllm-on-h100.md'],
  trust: ['docs/trust.md'],
  witness: ['docs/witness.md'],
};
PARTS.gate = PAGES.filter((page) => !Object.values(PARTS).flat().includes(page));

export const read = (page) => readFileSync(join(ROOT, page), 'utf8');

export function blocksIn(markdown) {
  const fenced = markdown.matchAll(/^ *(```+|~~~+)(\w*)[^\n]*\n(.*?)^ *\1/gms);
  return [...fenced].map(([, , language, code]) => ({ language, code }));
}

/** Only a format's outline and a program's output need no test, and a command is not excused by its label. */
export function needsRunning({ language, code }) {
  return !['json', 'text'].includes(language) || /^ *(\$ )?(teegate|npm|npx|node|curl|sudo) /m.test(code);
}

/** A command in a sentence or a table, which a terminal can run like a block. */
export function inline(page, code) {
  expect(read(page)).toContain(`\`${code}\``);
  return { language: 'sh', code };
}

/**
 * Adds a test that fails while a block of this part's pages is in no call of `runs` or `cannotRun`.
 * Both name a block by its page and by a piece of text that no other block there holds.
 */
export function manualPart(name) {
  const blocks = PARTS[name].flatMap((page) => blocksIn(read(page)).map((block) => ({ page, ...block })));
  const claimed = new Set();

  function claim(page, text) {
    const found = blocks.filter((block) => block.page === page && block.code.includes(text));
    if (found.length !== 1) throw new Error(`expected one block with "${text}" in ${page}, found ${found.length}`);
    claimed.add(found[0]);
    return found[0];
  }

  it('every block is run, or listed with the reason why it cannot be', () => {
    expect(blocks.filter((block) => needsRunning(block) && !claimed.has(block))).toEqual([]);
  });

  /** `body` gets a block for each text, and must hand each to a terminal. `needs` is as in `describeWith`. */
  function runs(title, { page, texts, needs = [] }, body) {
    const own = texts.map((text) => ({ ...claim(page, text) }));
    describeWith(needs, page, () => {
      it(title, async () => {
        await body(...own);
        expect(own.filter(({ used }) => !used)).toEqual([]);
      });
    });
  }

  function cannotRun(page, text, reason) {
    expect(reason).toBeTruthy();
    claim(page, text);
  }

  return { runs, cannotRun };
}
