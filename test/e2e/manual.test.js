/** The manual's commands, flags and links, held against the product. */
import { existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { REFUSALS } from '../../src/gate/http/refusals.ts';
import { CLI, run, scratch, teegate } from '../support/cli.js';
import { bearer, send, spawnServer, startUpstream } from '../support/gate.js';
import { ROOT } from '../support/needs.js';

const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const read = (page) => readFileSync(join(ROOT, page), 'utf8');
const blockWith = (page, text) =>
  [...read(page).matchAll(/^```\w+\n(.*?)^```/gms)].map(([, code]) => code).find((code) => code.includes(text));

async function shell(script) {
  const cwd = scratch();
  symlinkSync(CLI, join(cwd, 'teegate'));
  const result = await run('sh', ['-ec', script], {
    cwd,
    env: { PATH: `${cwd}:${dirname(process.execPath)}:${process.env.PATH}` },
  });
  expect(result.status, result.stderr).toBe(0);
  return { cwd, lines: result.stdout.trim().split('\n') };
}

it("the README's config and key run a gate", async () => {
  const { cwd, lines } = await shell(blockWith('README.md', 'new-signer'));
  const env = {
    TEEGATE_LISTEN_HOST: '127.0.0.1',
    TEEGATE_LISTEN_PORT: '0',
    TEEGATE_UPSTREAM_PORT: String((await startUpstream()).port),
  };
  const { port } = await spawnServer(['-c', join(cwd, 'config.yaml'), '--simulate'], { env });
  expect([
    (await send(port, '/v1/models', { headers: bearer(lines.at(-1)) })).status,
    (await send(port, '/v1/models')).status,
  ]).toEqual([200, 401]);
});

it('the key commands run', async () => {
  expect((await shell(blockWith('docs/requests.md', 'new-signer'))).lines.at(-1)).toMatch(/signature +valid/);
});

it('the startGate example runs', async () => {
  const code = blockWith('docs/configuration.md', 'startGate');
  expect(await run(process.execPath, ['--input-type=module', '-e', code], { cwd: ROOT })).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/\d+/),
  });
});

it('every command shown exists, takes the flags shown, and has an example in its help', async () => {
  const shown = new Map();
  for (const [, line] of PAGES.flatMap((page) => [
    ...read(page).matchAll(/(?:^|`)teegate ([a-z-][^`\n]*--[^`\n]*)/gm),
  ])) {
    const command = /^(keys|collateral|endorsement|witness) [a-z-]+(?= )|^[a-z]+/.exec(line)?.[0] ?? 'serve';
    shown.set(command, [...(shown.get(command) ?? []), ...(line.split(/#|&&/)[0].match(/--[a-z-]+/g) ?? [])]);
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

it('every refusal is listed', () => {
  expect(REFUSALS.filter((code) => !read('docs/requests.md').includes(`\`${code}\``))).toEqual([]);
});
