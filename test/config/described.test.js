/** What is generated from the settings' descriptions: the manual's tables and the JSON Schema. */
import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Ajv from 'ajv';
import { describe, expect, it } from 'vitest';
import { parse } from 'yaml';
import { DEFAULT_LIMITS } from '../../src/attest/queue.ts';
import { configDigest } from '../../src/config/digest.ts';
import { setValue } from '../../src/config/layer.ts';
import { configFrom } from '../../src/config/resolve.ts';
import { SETTINGS } from '../../src/config/schema.ts';
import { run, scratch } from '../support/cli.js';
import { blocksIn, read } from '../support/manual.js';
import { ROOT } from '../support/needs.js';

const [PAGE, SCHEMA] = ['docs/configuration.md', 'config.schema.json'];
const generate = (cwd, ...args) => run(process.execPath, [join(ROOT, 'scripts/settings/main.js'), ...args], { cwd });
const schema = JSON.parse(read(SCHEMA));
const validate = new Ajv({ strict: true, allowUnionTypes: true }).compile(schema);
const errorsOf = (settings) => (validate(settings) ? [] : validate.errors);
const propertyOf = (name) => name.split('.').reduce((outer, key) => outer.properties[key], schema);

it('the tables and the schema are current', async () => {
  expect(await generate(ROOT, '--check')).toMatchObject({ status: 0, stderr: '' });
});

it.each([PAGE, SCHEMA])('a stale %s fails the check, and is mended', async (path) => {
  const folder = scratch();
  for (const file of [PAGE, SCHEMA]) cpSync(join(ROOT, file), join(folder, file));
  writeFileSync(join(folder, path), read(path).replace('How many processes', 'How many threads'));
  expect(await generate(folder, '--check')).toMatchObject({ status: 1, stderr: expect.stringContaining(path) });
  await generate(folder);
  expect(readFileSync(join(folder, path), 'utf8')).toBe(read(path));
});

it('every setting is described in sentences', () => {
  expect([...SETTINGS].filter(([, { about }]) => !/^\[?[A-Z].{20,}\.$/.test(about))).toEqual([]);
  expect([...SETTINGS.keys()].filter((name) => !propertyOf(name)?.description)).toEqual([]);
});

it('a config that spells out the defaults shown has the digest of one that does not', async () => {
  const settings = { 'upstream-port': 8000 };
  const plain = configDigest(await configFrom(settings));
  for (const [name, setting] of SETTINGS) {
    const shown = propertyOf(name).default;
    if (setting.default !== undefined && shown !== undefined) setValue(settings, name, shown);
  }
  expect(settings).toMatchObject({ 'drain-timeout': '30s', limits: { 'body-size': '100MiB' } });
  expect(errorsOf(settings)).toEqual([]);
  expect(configDigest(await configFrom(settings))).toBe(plain);
});

it("the defaults that the device's queue applies are the ones shown", () => {
  expect(SETTINGS.get('attestation.timeout').unset).toBe(`\`${DEFAULT_LIMITS.timeoutMs / 1000}s\``);
  expect(SETTINGS.get('attestation.reports-per-second').unset).toBe(`\`${DEFAULT_LIMITS.reportsPerSecond}\``);
});

describe('the JSON Schema', () => {
  const upstreams = readdirSync(join(ROOT, 'examples/upstreams')).map((name) => `examples/upstreams/${name}`);

  it.each(['config.example.yaml', 'image/example/config.yaml', ...upstreams])('accepts %s', (path) => {
    expect(errorsOf(parse(read(path)))).toEqual([]);
  });

  it("accepts the example's commented-out settings, and the config for selling inference", () => {
    const whole = parse(read('config.example.yaml').replace(/^# (?= |[a-z-]+:( |$))(?!yaml-)/gm, ''));
    expect(whole).toMatchObject({ workers: 4, jwt: { audience: 'inference' } });
    expect(errorsOf(whole)).toEqual([]);
    expect(errorsOf(parse(blocksIn(read('docs/inference.md'))[0].code))).toEqual([]);
  });

  it('is named by the example, and shipped beside it', () => {
    expect(read('config.example.yaml')).toMatch(/^# yaml-language-server: \$schema=\.\/config\.schema\.json\n/);
    expect(JSON.parse(read('package.json')).files).toContain(SCHEMA);
  });

  it.each([
    'listen-port: "8443"',
    'verbose: yes',
    'domain:',
    'limits:',
    'paths: /*',
    'paths: /v1/models, /v1/chat/*',
    'drain-timeout: 1h30m',
    'drain-timeout: 90',
    'limits: { body-size: 16 kB }',
    'acme: { dns-hook: [hook, --zone, 1] }',
    'upstream: { headers: { x-team: a } }',
    '{ mtls: { cert: c, key: k, ca: a }, dependencies: { endpoints: ["https://a", { url: "https://b", policy: { platforms: snp } }] } }',
  ])('accepts, as the gate does, %s', async (text) => {
    const settings = { 'upstream-port': 8000, ...parse(text) };
    expect(errorsOf(settings)).toEqual([]);
    await expect(configFrom(settings)).resolves.toBeDefined();
  });

  it.each([
    ['listen-prot: 443', ''],
    ['limits: { bodysize: 1 }', '/limits'],
    ['limits: 5', '/limits'],
    ['listen-port: 70000', '/listen-port'],
    ['workers: many', '/workers'],
    ['verbose: maybe', '/verbose'],
    ['rate-limit: -1', '/rate-limit'],
    ['drain-timeout: 5 weeks', '/drain-timeout'],
    ['limits: { body-size: huge }', '/limits/body-size'],
    ['log: { level: loud }', '/log/level'],
    ['paths: [v1/models]', '/paths/0'],
    ['paths: [/v1/*/models]', '/paths/0'],
    ['redis-url: https://example.com', '/redis-url'],
    ['jwt: { algorithms: [HS256] }', '/jwt/algorithms/0'],
    ['upstreams: [{ url: "http://127.0.0.1:1" }]', '/upstreams/0'],
    ['dependencies: { policy: { measurement: [] } }', '/dependencies/policy'],
  ])('refuses, as the gate does, %s', async (text, instancePath) => {
    const settings = { 'upstream-port': 8000, ...parse(text) };
    expect(errorsOf(settings)).toContainEqual(expect.objectContaining({ instancePath }));
    await expect(configFrom(settings)).rejects.toThrow(/^config: /);
  });
});
