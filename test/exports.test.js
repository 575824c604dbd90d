/** An editor's tooltip is the reference, so each public export has a doc comment, and its example compiles. */
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parseAst } from 'rolldown/parseAst';
import { expect, it } from 'vitest';
import { run, scratch } from './support/cli.js';
import { ROOT } from './support/needs.js';

/** Each export's name, the comment just above its declaration and, for a function, the names of its parameters. */
function exportsOf(file) {
  const source = readFileSync(file, 'utf8');
  return parseAst(source, { lang: 'ts' }).body.flatMap((node) => {
    if (!node.type.startsWith('Export')) return [];
    if (node.source) {
      const found = exportsOf(join(dirname(file), node.source.value));
      if (!node.specifiers) return found.filter(({ isType }) => isType || node.exportKind !== 'type');
      return node.specifiers.map(({ local, exported }) => ({
        ...found.find(({ name }) => name === local.name),
        name: exported.name,
      }));
    }
    const { declaration } = node;
    if (!declaration) return node.specifiers.map(({ exported }) => ({ name: exported.name }));
    const before = source.slice(0, node.start);
    return {
      name: (declaration.declarations?.[0] ?? declaration).id.name,
      isType: declaration.type.startsWith('TS'),
      doc: before.endsWith('*/\n') ? before.slice(before.lastIndexOf('/**')).replace(/^(\/\*\*| \*) ?/gm, '') : '',
      parameters: declaration.params?.map((parameter) => (parameter.left ?? parameter).name),
    };
  });
}

const exampleIn = (doc) => /^@example\n```js\n(.+?)\n```$/ms.exec(doc)?.[1];

function lacksOf({ isType, doc = '', parameters = [] }) {
  const has = { description: /^\s*[^\s@]\S* [^\s/]/.test(doc) };
  if (!isType) Object.assign(has, { '@example': exampleIn(doc), '@throws': /^@throws \S/m.test(doc) });
  for (const name of parameters) has[`@param ${name}`] = doc.includes(`\n@param ${name} `);
  return Object.keys(has).filter((part) => !has[part]);
}

const { exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const ENTRIES = [...new Set(JSON.stringify(exports).match(/(?<=dist\/)[\w/-]+(?=\.js")/g))];
const API = new Map(ENTRIES.map((entry) => [entry, exportsOf(join(ROOT, 'src', `${entry}.ts`))]));

it.each(ENTRIES)('documents each export of %s', (entry) => {
  expect(API.get(entry).length).toBeGreaterThan(0);
  expect(API.get(entry).flatMap((item) => lacksOf(item).map((part) => `${item.name} lacks ${part}`))).toEqual([]);
});

it('notices what a comment lacks', () => {
  const file = join(scratch(), 'a.ts');
  writeFileSync(file, '/** Does it. */\nexport function f(a = 1) {}\nexport type T = 1;\n');
  expect(exportsOf(file).map(lacksOf)).toEqual([['@example', '@throws', '@param a'], ['description']]);
});

/** What an example may use without defining it, besides the package's exports. */
const GIVEN = `import { readFile, writeFile } from 'node:fs/promises';
declare const bytes: Uint8Array, nonce: Uint8Array, expected: string;`;

it('has examples that compile against the shipped types', async () => {
  const folder = scratch();
  const values = [...API].flatMap(([entry, all]) => all.flatMap((item) => (item.isType ? [] : { ...item, entry })));
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(join(ROOT, 'node_modules/@types'), join(folder, 'node_modules/@types'));
  for (const item of values) {
    // Where two entry points have one name, the example's own comes last and wins.
    const homes = new Map([...values, item].map(({ name, entry }) => [name, join(ROOT, 'dist', `${entry}.js`)]));
    const imports = [...homes].map(([name, path]) => `import { ${name} } from ${JSON.stringify(path)};`);
    expect(exampleIn(item.doc)).toContain(item.name);
    const file = join(folder, `${item.entry.replace('/', '-')}-${item.name}.mts`);
    writeFileSync(file, [...imports, GIVEN, exampleIn(item.doc)].join('\n'));
  }
  const compilerOptions = { strict: true, noEmit: true, module: 'nodenext', skipLibCheck: true, types: ['node'] };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
  const { status, stdout } = await run(process.execPath, [join(ROOT, 'node_modules/typescript/bin/tsc'), '-p', folder]);
  expect(status, stdout).toBe(0);
});
