import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ED25519_TORSION_SUBGROUP } from '@noble/curves/ed25519.js';
import { describe, expect, it } from 'vitest';
import { loadConfig } from '../../src/config/load.ts';
import { configFrom } from '../../src/config/resolve.ts';
import { SETTINGS } from '../../src/config/schema.ts';
import { scratch, teegate } from '../support/cli.js';
import { signer } from '../support/gate.js';
import { ROOT } from '../support/needs.js';

function save(content, name = 'shim.yml') {
  const path = join(scratch(), name);
  writeFileSync(path, content);
  return path;
}
const load = (content, environment = {}, flags = {}) => loadConfig(save(content), environment, flags);

const SHIM = `domain: example.com   # a comment
email: ops@example.com
cache-dir: /mnt/ramdisk/certs
upstream-port: 8080
metrics-port: 8081
listen-port: 443
paths:
  - /api/v1
  - /api/v2
api-signer-public-key: "${signer.publicKey}"
staging-ca: false
rate-limit: 0.5
rate-burst: 2
verbose: true
`;

describe("sev-shim's config", () => {
  it('loads with every key', async () => {
    expect(await load(SHIM)).toMatchObject({
      domain: ['example.com'],
      email: 'ops@example.com',
      'cache-dir': '/mnt/ramdisk/certs',
      'upstream-port': 8080,
      'metrics-port': 8081,
      'listen-port': 443,
      paths: ['/api/v1', '/api/v2'],
      'api-signer-public-key': [signer.publicKey],
      'staging-ca': false,
      'rate-limit': 0.5,
      'rate-burst': 2,
      verbose: true,
    });
  });

  it.each(
    Object.entries({
      'a byte-order mark': `\ufeff${SHIM}`,
      'UTF-16': Buffer.from(`\ufeff${SHIM}`, 'utf16le'),
      'big-endian UTF-16': Buffer.from(`\ufeff${SHIM}`, 'utf16le').swap16(),
      CRLF: SHIM.replaceAll('\n', '\r\n'),
      'no-break spaces': SHIM.replaceAll(' ', '\u00a0'),
      'quoted numbers': SHIM.replace(/: ([\d.]+)\n/g, ': " $1"\n'),
      'yes and no': SHIM.replace('true', 'Yes').replace('false', 'no'),
      'a padded key with spaces': SHIM.replace(signer.publicKey, ` ${signer.publicKey}= `),
      'spaces round a name': SHIM.replace('paths:', '" paths " :'),
      'empty sections': `---\n${SHIM}limits:\nacme: {}\nworkers: ""\n`,
    }),
  )('reads the same with %s', async (_, content) => {
    expect(await load(content)).toEqual(await load(SHIM));
  });

  it('takes an empty value as none', async () => {
    expect(await load('upstream-port: 1\ndomain:\nmetrics-port:\n')).toMatchObject({ domain: [], 'metrics-port': 0 });
  });
});

describe('a mistake', () => {
  it.each([
    ['path:\n  - /a', ':2: path: unknown key; did you mean "paths"?'],
    ['pahts:', ':2: pahts: unknown key; did you mean "paths"?'],
    ['limits:\n  body_size: 1', ':3: limits.body_size: unknown key; did you mean "limits.body-size"?'],
    ['limits:\n  paths: [/a]', ':3: limits.paths: unknown key; did you mean "paths"?'],
    ['acme.directory: x', ':2: acme.directory: write it as "directory", indented below "acme:"'],
    ['__proto__: {paths: []}', ':2: __proto__: unknown key'],
    ['limits: 5', ':2: limits: expected indented keys below it'],
    ['listen-port: 70000', ':2: listen-port: expected a whole number from 0 to 65535, found "70000"'],
    ['rate-limit: 0,5', ':2: rate-limit: expected a number per second'],
    ['paths:\n  - /a\n  - v1', ':4: paths: expected a path such as'],
    ['paths:\n  -', ':3: paths: expected a path such as'],
    ['paths: [/v1/*/x]', ':2: paths: expected a path such as'],
    ['acme:\n  challenge: http01', 'did you mean "http-01"?'],
    ['upstream-port: 2', ':2: upstream-port: set twice'],
    ['paths:\n\t- /a', ':3: not valid YAML'],
    ['---\npaths: [/a]', ':2: not valid YAML'],
    ['domain: "*.example.com"', ':2: domain: a wildcard needs acme.challenge: dns-01'],
    ['domain: https://example.com', ':2: domain: expected a domain name'],
    ['key-server:\n  url: http://keys.example.com', ':3: key-server.url: expected https://'],
    ['key-server:\n  url: keys', ':3: key-server.url: expected a URL'],
    ['jwt:\n  jwks-file: keys.json', ':2: jwt: issuer, audience and algorithms are required'],
    ['jwt:\n  algorithms: [HS256]', ':3: jwt.algorithms: expected one of'],
    ['upstream:\n  headers:\n    x-a: "b\\r\\nc: d"', 'must be one line'],
    [
      'redis-url: redis://localhost\nredis-ca-file: ca.pem',
      ':3: redis-ca-file: needs a redis-url that starts with rediss://',
    ],
    ['api-signer-public-key: {{ key }}', ':2: expected a name before the colon'],
    ['behind-envoy: true', 'behind-envoy: serves attestation alone'],
    [`api-signer-public-key: ${'A'.repeat(43)}`, ':2: api-signer-public-key: expected an Ed25519 public key'],
    ['dependencies:\n  policy:\n    measurement: []', 'measurements'],
  ])('in %j is named with its line', async (lines, message) => {
    await expect(load(`upstream-port: 1\n${lines}\n`)).rejects.toMatchObject({
      name: 'UsageError',
      message: expect.stringContaining(message),
    });
  });

  it('never repeats a secret', async () => {
    const error = await load(
      'upstream-port: 1\nredis-url: hunter2\nrevoked-keys: [hunter2]\napi-signer-public-key: hunter2',
    ).catch((e) => e);
    expect([error.message.split('\n').length, error.message.includes('hunter2')]).toEqual([3, false]);
  });

  it('gives exit 2 from check and from the gate', async () => {
    const file = save('upstream-port: 1\npath: /a\n');
    for (const args of [
      ['check', '-c', file],
      ['-c', file, '--simulate'],
    ]) {
      expect(await teegate(args)).toEqual({
        status: 2,
        stdout: '',
        stderr: `teegate: ${file}:2: path: unknown key; did you mean "paths"?\n`,
      });
    }
    expect(await teegate(['check', '-c', save('#'.repeat(2 ** 20 + 1))])).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('limit'),
    });
  });
});

describe('overrides', () => {
  it('put variables over the file and flags over both', async () => {
    const environment = {
      TEEGATE_PATHS: '/x, /y',
      TEEGATE_ACME_HTTP_PORT: '81',
      TEEGATE_LOG_LEVEL: 'warn',
      TEEGATE_DOMAIN: '',
      TEEGATE_PORT: 'tcp://x',
    };
    expect(await load(`${SHIM}acme:\n  challenge: http-01\n`, environment, { 'log.level': 'error' })).toMatchObject({
      paths: ['/x', '/y'],
      domain: ['example.com'],
      acme: { challenge: 'http-01', 'http-port': 81 },
      log: { level: 'error' },
    });
  });

  it('are named when they are wrong', async () => {
    await expect(load(SHIM, { TEEGATE_RATE_LIMIT: 'fast' })).rejects.toThrow(
      'TEEGATE_RATE_LIMIT: rate-limit: expected',
    );
    await expect(load(SHIM, { TEEGATE_PATH: '/a' })).rejects.toThrow('did you mean TEEGATE_PATHS?');
  });
});

it('reads a revocation list beside the config, and keeps ids that look like numbers', async () => {
  const [a, b] = [`0${'1'.repeat(31)}`, 'AB'.repeat(16)];
  const file = save(`upstream-port: 1\nrevoked-keys: [${a}]\nrevoked-keys-file: revoked.txt`);
  writeFileSync(join(dirname(file), 'revoked.txt'), `\ufeff# leaked\r\n\r\n ${b} # in a log\r\n`);
  expect((await loadConfig(file, {}))['revoked-keys']).toEqual([a, b.toLowerCase()]);
  writeFileSync(join(dirname(file), 'revoked.txt'), `${b}\noops`);
  await expect(loadConfig(file, {})).rejects.toThrow('revoked.txt:2: expected a key id');
});

it('loads the example, also with all its commented keys turned on', async () => {
  const example = readFileSync(join(ROOT, 'config.example.yaml'), 'utf8');
  expect(await load(example)).toMatchObject({ 'upstream-port': 8080, domain: [] });
  expect(await load(example.replace(/^# (?!yaml-language-server)(?=[a-z-]+:| {2})/gm, ''))).toMatchObject({
    workers: 4,
    jwt: { audience: ['inference'] },
  });
});

it('documents every setting', () => {
  const manual = readFileSync(join(ROOT, 'docs/configuration.md'), 'utf8');
  expect([...SETTINGS.keys()].filter((name) => !manual.includes(`\`${name}\``))).toEqual([]);
});

describe("attestation-server's config", () => {
  const TOML = `[server]\nport = 9000\n[report.evidence]\nnitrotpm = true\nsevsnp = true\n[ratelimit]\nenabled = true\nstall_timeout = "2s"
[tls.public]\ncert_path = ""\n[tls.private]\ncert_path = "/c"\nkey_path = "/k"\nca_path = "/a"\n[http.cache]\nsize = "10MiB"\n`;
  const loadToml = (content, environment = {}) => loadConfig(save(content, 'config.toml'), environment);

  it('loads with its own defaults and variables', async () => {
    const environment = { ATTESTATION_SERVER_REPORT_USER_DATA_ENV: 'A, B', ATTESTATION_SERVER_TPM_ENABLED: 'true' };
    expect(await loadToml(Buffer.from(`\ufeff${TOML.replaceAll('\n', '\r\n')}`, 'utf16le'), environment)).toMatchObject(
      {
        'behind-envoy': true,
        'listen-host': '127.0.0.1',
        'listen-port': 9000,
        attestation: {
          platform: 'nitro-tpm-snp',
          'rate-limit': 1,
          'stall-timeout': 2000,
          'user-data': ['A', 'B'],
          tpm: 'sha384',
        },
        endorsements: { 'cache-size': 10 * 2 ** 20, 'urls-file': '/etc/endorsements.json' },
        mtls: { cert: '/c', key: '/k', ca: { path: '/a' } },
      },
    );
  });

  it.each([
    [TOML.replace('port =', 'prot ='), ':2: server.prot: unknown key; did you mean "server.port"?'],
    [TOML.replace('"2s"', '"soon"'), ':8 (ratelimit.stall_timeout): attestation.stall-timeout: expected a duration'],
    [TOML.replace('nitrotpm', 'tdx'), 'sevsnp+tdx cannot be combined'],
    [TOML.replace('ca_path = "/a"', ''), 'mtls.ca are all required'],
    ['[server\n', 'config.toml:1:'],
  ])('names a mistake (%#)', async (content, message) => {
    await expect(loadToml(content)).rejects.toThrow(message);
  });
});

it.each(ED25519_TORSION_SUBGROUP)('refuses the signer key %s, for which anyone can sign', async (hex) => {
  const settings = { 'upstream-port': 1, 'api-signer-public-key': Buffer.from(hex, 'hex').toString('base64url') };
  await expect(configFrom(settings)).rejects.toThrow('api-signer-public-key');
});

it('listens on loopback behind Envoy, unless told otherwise', async () => {
  const settings = { 'behind-envoy': true, mtls: { cert: '/c', key: '/k', ca: '/a' } };
  expect((await configFrom(settings))['listen-host']).toBe('127.0.0.1');
  expect((await configFrom({ ...settings, 'listen-host': '::' }))['listen-host']).toBe('::');
});
