/** A template whose variable is unset must not take a guard away. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { variableName } from '../../src/config/environment.ts';
import { loadConfig } from '../../src/config/load.ts';
import { configFrom } from '../../src/config/resolve.ts';
import { scratch, teegate } from '../support/cli.js';
import { bearer, eventually, KEYED, send, signer, spawnGate } from '../support/gate.js';

function save(content, name = 'shim.yml') {
  const path = join(scratch(), name);
  writeFileSync(path, content);
  return path;
}
const load = (lines, environment = {}) => loadConfig(save(`upstream-port: 1\n${lines}\n`), environment);
const written = (name, value) => `${name.replace('.', ':\n  ')}: ${value}`;

const LISTS = `paths api-signer-public-key jwt.audience jwt.algorithms dependencies.endpoints endorsements.urls
  endorsements.allowed-domains endorsements.dns-anchors`.split(/\s+/);
const MAPPINGS = ['upstream.headers', 'usage.headers', 'key-server.headers', 'dependencies.policy'];
const OTHERS =
  `listen-host metrics-host acme.directory acme.ca-file acme.eab-key-id acme.eab-hmac-key tls.require-web-pki
  mtls.cert mtls.key mtls.ca upstream.ca-file isolate-callers usage.enabled usage.url usage.ca-file sse-padding revoked-keys
  revoked-keys-file key-server.url key-server.ca-file jwt.jwks-url jwt.jwks-file jwt.ca-file jwt.issuer jwt.audience-claim
  rate-limit redis-url redis-ca-file limits.concurrent-requests limits.tokens-per-minute limits.tokens-per-day
  attestation.gpus attestation.require-secure-boot collateral.ca-file dependencies.required endorsements.urls-file
  endorsements.ca-file endorsements.dnssec endorsements.trusted-root endorsements.signer-uri
  endorsements.signer-uri-regex`.split(/\s+/);

it.each([...LISTS, ...MAPPINGS, ...OTHERS])('an empty %s is refused, with its line or variable', async (name) => {
  const [inFile, inVariable] = LISTS.includes(name)
    ? ['[]', ' , ']
    : MAPPINGS.includes(name)
      ? ['{}', '{}']
      : ['~', '\t'];
  const [line, variable] = [name.includes('.') ? 3 : 2, variableName('TEEGATE_', name)];
  for (const value of ['', '""', '" "', inFile])
    await expect(load(written(name, value))).rejects.toThrow(`shim.yml:${line}: ${name}: it is empty`);
  for (const value of ['', ' ', inVariable])
    await expect(load('', { [variable]: value })).rejects.toThrow(`${variable}: ${name}: it is empty`);
});

it.each(['key-server', 'jwt', 'usage', 'mtls', 'dependencies', 'endorsements'])(
  'a section %s with nothing in it is refused',
  async (name) => {
    for (const value of ['', '{}', '""'])
      await expect(load(`${name}: ${value}`)).rejects.toThrow(`shim.yml:2: ${name}: it is empty`);
  },
);

it.each([
  [{ 'upstream-port': 1, 'api-signer-public-key': undefined }, 'api-signer-public-key: it is empty'],
  [{ 'upstream-port': 1, upstream: { headers: { 'x-tenant': ' ' } } }, 'x-tenant must be'],
  [{ 'upstream-port': 1, upstream: { headers: { 'x-tenant': undefined } } }, 'x-tenant must be'],
  [{ upstreams: [{ url: 'https://a', models: 'a', 'ca-file': '' }] }, 'upstreams.ca-file: it is empty'],
  [{ upstreams: [{ url: 'https://a', models: 'a', headers: null }] }, 'upstreams.headers: it is empty'],
  [{ 'upstream-port': 1, dependencies: { endpoints: [{ url: 'https://a', policy: {} }] } }, 'policy: it is empty'],
])("a program's settings %j are refused", async (settings, message) => {
  await expect(configFrom(settings)).rejects.toThrow(message);
});

it('a variable cannot empty a list that the file fills', async () => {
  await expect(load('paths: [/a]', { TEEGATE_PATHS: ',' })).rejects.toThrow('TEEGATE_PATHS: paths: it is empty');
});

it('an empty name for the config file is refused', async () => {
  const environment = { TEEGATE_UPSTREAM_PORT: '1' };
  await expect(loadConfig('', environment)).rejects.toThrow('-c: it is empty');
  for (const name of ['TEEGATE_CONFIG', 'ATTESTATION_SERVER_CONFIG_FILE'])
    await expect(loadConfig(undefined, { ...environment, [name]: '' })).rejects.toThrow(`${name}: it is empty`);
});

it('an empty value is taken where another layer fills it, or where it guards nothing', async () => {
  const key = signer.publicKey;
  for (const [inFile, inVariable] of [
    ['', key],
    [key, ''],
  ]) {
    const config = await load(`api-signer-public-key: ${inFile}`, { TEEGATE_API_SIGNER_PUBLIC_KEY: inVariable });
    expect(config['api-signer-public-key']).toEqual([key]);
  }
  const url = 'https://keys.test/';
  expect((await load('key-server:', { TEEGATE_KEY_SERVER_URL: url }))['key-server'].url).toBe(url);
  expect(await load('domain:\nmetrics-port:\nrevoked-keys: []\npublic-paths:\nlimits:')).toEqual(await load(''));
});

it('check and the gate exit with 2', async () => {
  const file = save('upstream-port: 1\nlisten-host: 127.0.0.1\nlisten-port: 0\napi-signer-public-key:\n');
  const stderr = expect.stringContaining(`${file}:4: api-signer-public-key: it is empty`);
  expect(await teegate(['check', '-c', file])).toMatchObject({ status: 2, stderr });
  expect(await teegate(['-c', file, '--simulate'])).toMatchObject({ status: 2, stderr });
});

it('a reload is refused, and keys are still checked', async () => {
  const gate = await spawnGate(KEYED);
  gate.rewrite({ 'api-signer-public-key': null });
  gate.child.kill('SIGHUP');
  await eventually(gate.output).toMatch(/reloaded/);
  expect((await send(gate.port, '/')).status).toBe(401);
  expect((await send(gate.port, '/', { headers: bearer() })).status).toBe(200);
  expect(gate.output()).toContain(`${gate.file}:5: api-signer-public-key: it is empty`);
});

describe("attestation-server's config", () => {
  const FILES = '[tls.private]\ncert_path = "/c"\nkey_path = "/k"\nca_path = "/a"\n';
  const loadToml = (lines, environment = {}) => loadConfig(save(FILES + lines, 'config.toml'), environment);

  it('keeps the meaning of the values that its own sample leaves empty', async () => {
    const lines = `[report.user_data]\nenv = []\n[endorsements]\nallowed_domains = []\n[endorsements.cosign]
tuf_cache_path = ""\n[endorsements.cosign.build_signer]\nuri = ""\nuri_regex = ""\n[dependencies]\nendpoints = []
[tls.public]\ncert_path = ""\nkey_path = ""\n`;
    expect(await loadToml(lines)).toEqual(await loadToml(''));
  });

  it.each(['[secure_boot]\nenforce = ""', '[paths]\nendorsements = " "', '[endorsements]\ndnssec = ""'])(
    'is refused with %j',
    async (lines) => {
      await expect(loadToml(lines)).rejects.toThrow(/config.toml:6 .*it is empty/);
    },
  );

  it.each([
    'SECURE_BOOT_ENFORCE',
    'RATELIMIT_ENABLED',
    'DEPENDENCIES_ENDPOINTS',
    'ENDORSEMENTS_ALLOWED_DOMAINS',
    'ENDORSEMENTS_COSIGN_BUILD_SIGNER_URI',
  ])('is refused with an empty variable %s', async (name) => {
    const variable = `ATTESTATION_SERVER_${name}`;
    await expect(loadToml('', { [variable]: '' })).rejects.toThrow(`${variable}: `);
  });

  it("keeps the file's value, or a safe default, under an empty variable", async () => {
    const names = ['SECURE_BOOT_ENFORCE', 'SERVER_HOST', 'TLS_PUBLIC_SKIP_VERIFY', 'LOG_LEVEL'];
    const environment = Object.fromEntries(names.map((name) => [`ATTESTATION_SERVER_${name}`, '']));
    const lines = '[secure_boot]\nenforce = true';
    expect(await loadToml(lines, environment)).toEqual(await loadToml(lines));
  });
});
