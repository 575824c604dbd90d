/** Holds a checkout, by default this one, against the table in layers.js. It prints each violation and then fails. */
import { isBuiltin } from 'node:module';
import { join, posix } from 'node:path';
import { fileURLToPath } from 'node:url';
import { readImports } from './imports.js';
import { LAYERS, PORTABLE } from './layers.js';

const ROWS = Object.keys(LAYERS);
const isIn = (path, place) => place === '.' || path === place || path.startsWith(`${place}/`);

/** Where a file counts as being. */
const placeOf = (file) => file.replace(/^tinfoil\/(\w+)\//, '$1/tinfoil/').replace(/^tinfoil\//, 'protocol/');

/** `a/b/c.ts` is in `a` and in `a/b`. */
function foldersOf(file) {
  const folder = posix.dirname(file);
  return folder === '.' ? [] : [...foldersOf(folder), folder];
}

function forbids(row, target) {
  const around = posix.dirname(row);
  if (LAYERS[row] === 'all') return !target.includes('/');
  if (isIn(target, row) || !isIn(target, around) || isIn(target, 'util') || isIn(target, 'protocol')) return false;
  return !LAYERS[row].some((name) => isIn(target, posix.join(around, name)));
}

function* forbiddenImports(imports) {
  for (const [file, { files, others }] of imports) {
    const rows = foldersOf(placeOf(file)).filter((folder) => ROWS.includes(folder));
    for (const target of files) {
      const row = rows.find((each) => forbids(each, placeOf(target)));
      if (row) yield `src/${file} imports src/${target}, which the row for ${row} does not allow`;
    }
    for (const name of others) {
      if (typeof name !== 'string') yield `src/${file} imports a computed name, which cannot be checked`;
      else if (isIn(name, 'teegate')) yield `src/${file} imports ${name}; name the source file instead`;
      else if (
        (name.startsWith('node:') || isBuiltin(name)) &&
        PORTABLE.some((folder) => isIn(placeOf(file), folder))
      ) {
        yield `src/${file} imports ${name}, but must run in browsers`;
      }
    }
  }
}

/** Once one folder has a row, all beside it need one, so that a new folder is not free by default. */
function* missingRows(imports) {
  const divided = new Set(ROWS.map((row) => posix.dirname(row)));
  for (const folder of new Set([...imports.keys()].map(placeOf).flatMap(foldersOf))) {
    if (divided.has(posix.dirname(folder)) && !ROWS.includes(folder)) yield `src/${folder} has no row`;
  }
}

function* circles(imports) {
  const done = new Set();
  function* visit(file, trail) {
    if (trail.includes(file)) yield `import circle: ${[...trail.slice(trail.indexOf(file)), file].join(' → ')}`;
    else if (!done.has(file)) {
      for (const target of imports.get(file)?.files ?? []) yield* visit(target, [...trail, file]);
      done.add(file);
    }
  }
  for (const file of imports.keys()) yield* visit(file, []);
}

const [root = fileURLToPath(new URL('..', import.meta.url))] = process.argv.slice(2);
const imports = readImports(join(root, 'src'));
const violations = [...missingRows(imports), ...forbiddenImports(imports), ...circles(imports)];
if (violations.length > 0) {
  console.error(`${violations.join('\n')}\nThe rules are in scripts/layers.js.`);
  process.exitCode = 1;
}
