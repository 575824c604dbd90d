/** The manual's flags, links and lists, held against the product. The other `manual-*` files run its blocks. */
import { existsSync, readdirSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { REFUSALS } from '../../src/protocol/refusals.ts';
import { teegate } from '../support/cli.js';
import { blocksIn, needsRunning, PAGES, read } from '../support/manual.js';
import { ROOT } from '../support/needs.js';

it.each([
  ['```bash\nls\n```', true],
  ['```\nls\n```', true],
  ['1. In a list:\n   ~~~python title\n   print()\n   ~~~', true],
  ['```text\n$ teegate demo\n```', true],
  ['```text\nVERIFIED\n```', false],
  ['```json\n{}\n```', false],
])('whether %j needs a test is %s', (markdown, expected) => {
  expect(blocksIn(markdown).map(needsRunning)).toEqual([expected]);
});

it('every JSON block parses', () => {
  const blocks = PAGES.flatMap((page) => blocksIn(read(page))).filter(({ language }) => language === 'json');
  expect(blocks.length).toBeGreaterThan(0);
  for (const { code } of blocks) expect(() => JSON.parse(code), code).not.toThrow();
});

it('every command shown exists, takes the flags shown, and has an example in its help', async () => {
  const shown = new Map();
  for (const [, line] of PAGES.flatMap((page) => [
    ...read(page).matchAll(/(?:^|`)teegate ([a-z-][^`\n]*--[^`\n]*)/gm),
  ])) {
    const command = /^(keys|collateral|endorsement|measure|witness) [a-z-]+(?= )|^[a-z]+/.exec(line)?.[0] ?? 'serve';
    shown.set(command, [...(shown.get(command) ?? []), ...(line.split(/#|&&| -- /)[0].match(/--[a-z-]+/g) ?? [])]);
  }
  expect(shown.size).toBeGreaterThan(8);
  for (const [command, flags] of shown) {
    const { stdout } = await teegate([
      ...(command === 'collateral' ? 'collateral fetch' : command).split(' '),
      '--help',
    ]);
    expect([command, flags.filter((flag) => !stdout.includes(flag)), stdout.includes('Example')]).toEqual([
      command,
      [],
      true,
    ]);
  }
});

it.each(PAGES)('the links of %s lead somewhere', (page) => {
  const anchors = (target) =>
    read(target)
      .match(/^#+ .*/gm)
      .map((heading) =>
        heading
          .toLowerCase()
          .replace(/^#+ |[^\w -]/g, '')
          .replaceAll(' ', '-'),
      );
  const broken = [...read(page).matchAll(/\]\((?!http)([^)#]*)(?:#([^)]+))?\)/g)].filter(([, file, anchor]) => {
    const target = file ? join(dirname(page), file) : page;
    return !existsSync(join(ROOT, target)) || (anchor && !anchors(target).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});

/** A package manager that is given the bare name fetches whatever a registry has under it. */
const FETCHES_BY_NAME =
  /\b(?:npx|bunx|pnpx|(?:npm|pnpm|yarn|bun|deno) (?:i|install|add|link|exec|x|dlx))(?: +[\w@=-]+)*? +teegate(?![\w.-])|npm:teegate/;

it.each([
  ['npx teegate demo', true],
  ['npx --yes teegate@latest', true],
  ['npm install -g openai teegate', true],
  ['npm link --ignore-scripts teegate', true],
  ["import 'npm:teegate/client/browser'", true],
  ['npm install ./teegate-0.1.0.tgz', false],
])('whether %j fetches teegate by its name is %s', (text, expected) => {
  expect(FETCHES_BY_NAME.test(text)).toBe(expected);
});

it('no page, example, help text or error has a user fetch teegate by its name', () => {
  const inside = (folder) => readdirSync(join(ROOT, folder), { recursive: true }).map((name) => join(folder, name));
  const files = [...readdirSync(ROOT), ...['docs', 'examples', 'image', 'src', 'systemd'].flatMap(inside)];
  const texts = files.filter((file) => statSync(join(ROOT, file)).isFile());
  expect(texts).toContain('src/cli/commands/demo.ts');
  expect(texts.filter((file) => FETCHES_BY_NAME.test(read(file)))).toEqual([]);
});

it('every refusal is listed', () => {
  expect(REFUSALS.filter((code) => !read('docs/requests.md').includes(`\`${code}\``))).toEqual([]);
});
