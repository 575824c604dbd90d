/** Files near the size limit. A small heap and the test's own time-out stop work that grows faster than the file. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { parse } from 'yaml';
import schema from '../../config.schema.json' with { type: 'json' };
import { readText } from '../../src/disk/read.ts';
import { parseBounded } from '../../src/util/json.ts';
import { readYaml } from '../../src/util/yaml.ts';
import { scratch, teegate } from '../support/cli.js';

const lines = (count, line) => Array.from({ length: count }, (_, n) => line(n)).join('\n');

async function refusal(content, heapMiB, name = 'config.yaml') {
  const file = join(scratch(), name);
  writeFileSync(file, content);
  const args = name === 'policy.yaml' ? ['verify', file, '--offline', '--policy', file] : ['check', '-c', file];
  const { status, stderr } = await teegate(args, { env: { NODE_OPTIONS: `--max-old-space-size=${heapMiB}` } });
  expect([status, stderr.split('\n').length < 25], stderr.slice(0, 500)).toEqual([2, true]);
  return stderr;
}

describe.each(['config.yaml', 'policy.yaml'])('%s', (name) => {
  it('is refused for the first of 90,000 keys', async () => {
    expect(
      await refusal(
        lines(90_000, (n) => `k${n}: 1`),
        256,
        name,
      ),
    ).toMatch(/k0: unknown key|unknown key "k0"/);
  });

  it.each([
    ['brackets', `a: ${'['.repeat(200_000)}${']'.repeat(200_000)}`, ':1: nested more than 64 levels deep'],
    ['dashes', '- '.repeat(400_000), ':1: nested more than 64 levels deep'],
    ['errors', `a: 1\n${']\n'.repeat(400_000)}`, ':2: not valid YAML'],
  ])('is refused early for its %s', async (_, content, message) => {
    expect(await refusal(content, 48, name)).toContain(message);
  });
});

it.each([
  ['a long list', `paths: ${'x,'.repeat(400_000)}`, 'config.yaml', 'paths: expected at most 1000 entries'],
  ['a long number', `rate-limit: "${'1'.repeat(900_000)}x"`, 'config.yaml', 'rate-limit: expected a number'],
  ['a long dotted key', `${'a.'.repeat(20_000)}a = 1`, 'config.toml', 'unknown key'],
])('%s is refused with one error', async (_, content, name, message) => {
  expect((await refusal(content, 64, name)).split('\n')).toEqual([expect.stringContaining(message), '']);
});

describe.each(['config.yaml', 'policy.yaml'])('%s, under a heap of 256 MB,', (name) => {
  it.each([
    ['500,000 entries', `measurements: [${'a,'.repeat(500_000)}a]`, ':1: there are more than 300000 names'],
    [
      '500,000 bad escapes',
      `a:\n  - "${'\\q'.repeat(500_000)}"`,
      /^[^\n]{1,200}yaml:2: not valid YAML: Invalid escape/,
    ],
    ['a million returns', `]${'\r'.repeat(1e6)}x`, ':1: not valid YAML'],
  ])('is refused for %s', async (_, content, message) => {
    expect(await refusal(content, 256, name)).toMatch(message);
  });
});

describe('revoked keys', () => {
  const id = (n) => n.toString(16).padStart(32, 'a');
  const keyed = 'upstream-port: 1\nkey-server: { url: "http://127.0.0.1:1" }\n';
  const listing = (count) => `${keyed}revoked-keys:\n${lines(count, (n) => `    - "${id(n)}"`)}`;

  it('fit in a config file, as many as the setting allows', async () => {
    const file = join(scratch(), 'config.yaml');
    const { maxItems } = schema.properties['revoked-keys'].anyOf.find(({ type }) => type === 'array');
    writeFileSync(file, listing(maxItems));
    expect((await teegate(['check', '-c', file])).status).toBe(0);
    expect(await refusal(listing(maxItems + 1), 256)).toContain('put the rest in revoked-keys-file');
  });

  it('may be in a file of millions of lines, in which a mistake is found', async () => {
    const file = join(scratch(), 'revoked');
    writeFileSync(file, `${id(1)} # lost\r\n${'\r\n#\n\n'.repeat(3e6)}wrong`);
    expect(await refusal(`${keyed}revoked-keys-file: ${file}`, 256)).toContain(`${file}:9000002: expected a key id`);
  });
});

it.each([
  ['objects', `[${'{},'.repeat(1_398_000)}{}]`],
  ['numbers behind a quote', `{"\\"":[${'0,'.repeat(2e6)}0]}`],
])('4 MiB of evidence that is all %s is refused under a heap of 64 MB', async (_, content) => {
  const file = join(scratch(), 'evidence.json');
  writeFileSync(file, content);
  const env = { NODE_OPTIONS: '--max-old-space-size=64' };
  const { status, stdout, stderr } = await teegate(['verify', file, '--offline'], { env });
  expect([status, stdout + stderr]).toEqual([1, expect.stringContaining('the input has more than 200000 values')]);
});

it('does not count the punctuation in a string as values', () => {
  const value = ['\\', '",[{'.repeat(200_000)];
  expect(parseBounded(JSON.stringify(value))).toEqual(value);
});

it('reads every kind of line ending as one line feed', async () => {
  const file = join(scratch(), 'text');
  writeFileSync(file, '\ré\r\r\nb\r\rc\n\r\nd\r');
  expect(await readText(file, 100)).toBe('\né\nb\n\nc\n\nd\n');
});

it('keeps a no-break space inside quotes', () => {
  expect(readYaml('a:\u00a0"b\u00a0c"', 'f').value).toEqual({ a: 'b\u00a0c' });
});

describe('aliases', () => {
  const read = (source) => readYaml(source, 'f', { number: (value) => value }).value;

  it.each([
    'a: &x [1, {b: 2}]\nc: *x\nd: &x 3\ne: *x',
    'a: &x {b: 1, c: 2}\nd: &y {c: 3, e: 4}\nf: {b: 0, <<: [*x, *y], e: 5}',
    'a: &x name\nc: *x\n__proto__: {b: ~}',
  ])('mean in %j what the library takes them to mean', (source) => {
    expect(JSON.stringify(read(source))).toBe(JSON.stringify(parse(source, { merge: true })));
  });

  it('may be as many as there are upstreams', () => {
    expect(read(`- &a {b: 1}\n${lines(256, () => '- <<: *a')}`)[256]).toEqual({ b: 1 });
  });

  it.each([
    ['multiply', `- &a0 x\n${lines(40, (n) => `- &a${n + 1} [*a${n}, *a${n}]`)}`, 'aliases stand for more than'],
    ['be countless', `- &a x\n${lines(20_000, () => '- *a')}`, 'more than 1000 aliases'],
    [
      'multiply by merging',
      `- &a0 {x: 1}\n${lines(40, (n) => `- &a${n + 1} {<<: [*a${n}, *a${n}]}`)}`,
      'aliases stand for',
    ],
    ['hold themselves', 'a: &x 1\nb: &x [*x]', 'f:2: not valid YAML'],
  ])('may not %s', (_, source, message) => {
    expect(() => read(source)).toThrow(message);
  });
});
