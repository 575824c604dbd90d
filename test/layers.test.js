import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { run, scratch } from './support/cli.js';
import { ROOT } from './support/needs.js';

function check(sources) {
  const root = scratch();
  const files = Object.entries(sources).map(([path, text]) => [`src/${path}`, text]);
  for (const [path, text] of files) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  }
  return run(process.execPath, [join(ROOT, 'scripts/check-layers.js'), root]);
}

const ALLOWED = {
  'web/a.ts': "import '../verify/b.ts'; import '../util/c.ts'; // import '../gate/d.ts'",
  'attest/devices/a.ts': "import '../formats/b.ts'; import '../../net/c.ts'; import 'node:fs';",
};

it('passes imports that the table allows', async () => {
  expect(await check(ALLOWED)).toMatchObject({ status: 0, stderr: '' });
});

const UPWARD = 'src/net/a.ts imports src/gate/b.ts, which the row for net does not allow';

it.each([
  ['net/a.ts', "import { b } from '../gate/b.ts';", UPWARD],
  ['net/a.ts', "import type { B } from '../gate/b.ts';", UPWARD],
  ['net/a.ts', "export type * from '../gate/b.ts';", UPWARD],
  ['net/a.ts', "export { b } from '../util/../gate/b.ts';", UPWARD],
  ['net/a.ts', "const load = () => import('../gate/b.ts');", UPWARD],
  ['net/a.ts', "type B = typeof import('../gate/b.ts');", UPWARD],
  ['net/a.ts', 'const load = (name) => import(name);', 'a computed name'],
  ['net/a.ts', "import 'teegate/client';", 'name the source file'],
  ['cli/a.ts', "import '../index.ts';", 'the row for cli does'],
  ['attest/devices/a.ts', "import '../gpu/b.ts';", 'the row for attest/devices does'],
  ['attest/devices/a.ts', "import '../../trust/b.ts';", 'the row for attest does'],
  ['verify/a.ts', "await import('node:fs');", 'must run in browsers'],
  ['util/a.ts', "import type { Stats } from 'fs';", 'must run in browsers'],
  ['http/accept/a.ts', "import '../../access/b.ts';", 'the row for http does'],
  ['tinfoil/verify/a.ts', "import '../gate/b.ts';", 'the row for verify does'],
  ['tinfoil/verify/a.ts', "import 'node:fs';", 'must run in browsers'],
  ['extra/a.ts', '', 'src/extra has no row'],
  ['attest/extra/a.ts', '', 'src/attest/extra has no row'],
])('refuses %s with "%s"', async (path, source, message) => {
  expect(await check({ [path]: source })).toMatchObject({ status: 1, stderr: expect.stringContaining(message) });
});

it('refuses a circle, even through types', async () => {
  const sources = { 'net/a.ts': "import type { B } from './b.ts';", 'net/b.ts': "await import('./a.ts');" };
  const stderr = expect.stringContaining('import circle: net/a.ts → net/b.ts → net/a.ts');
  expect(await check(sources)).toMatchObject({ status: 1, stderr });
});
