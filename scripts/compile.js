/** Node 20 cannot import TypeScript. This gives scripts, benchmarks and tests a module of src/ that dist/ does not export. */
import { randomUUID } from 'node:crypto';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'rolldown';

/** Inside the package, so that the result finds the same dependencies and the same package.json. */
const FOLDER = new URL('../.compiled/', import.meta.url);

/** Resolves to the URL of a JavaScript file that lasts as long as this process. `path` is from the project's root. */
export async function compile(path) {
  const { output } = await build({
    input: fileURLToPath(new URL(`../${path}`, import.meta.url)),
    platform: 'node',
    external: (id, _, isResolved) => !isResolved && !id.startsWith('.'),
    output: { codeSplitting: false },
    write: false,
  });
  const file = new URL(`${randomUUID()}.js`, FOLDER);
  mkdirSync(FOLDER, { recursive: true });
  writeFileSync(file, output[0].code);
  process.on('exit', () => rmSync(file, { force: true }));
  return file.href;
}
