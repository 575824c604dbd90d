/** Writes the manual's tables of settings and the JSON Schema. With `--check` it only fails if they are stale. */
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { compile } from '../compile.js';
import { jsonSchema } from './json-schema.js';
import { withTables } from './tables.js';

const [PAGE, SCHEMA] = ['docs/configuration.md', 'config.schema.json'];
const ROOT = fileURLToPath(new URL('../..', import.meta.url));

function formatted(path, input) {
  const args = ['node_modules/@biomejs/biome/bin/biome', 'format', `--stdin-file-path=${path}`];
  return execFileSync(process.execPath, args, { input, cwd: ROOT, encoding: 'utf8' });
}

const source = await import(await compile('scripts/settings/source.js'));
const { tables } = source;
const read = (path) => (existsSync(path) ? readFileSync(path, 'utf8') : '');
const wanted = {
  [PAGE]: withTables(read(PAGE), tables, source),
  [SCHEMA]: JSON.stringify(jsonSchema(Object.assign({}, ...Object.values(tables)), source)),
};

for (const [path, content] of Object.entries(wanted)) {
  const text = path === SCHEMA ? formatted(path, content) : content;
  if (text === read(path)) continue;
  if (process.argv.includes('--check')) {
    console.error(`${path} does not match src/config/settings/. Run: npm run settings`);
    process.exitCode = 1;
  } else writeFileSync(path, text);
}
