/** Which settings take `secret:NAME`, what the digest says of them, and the owner's file. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { createSigner } from '../../src/access/signer.ts';
import { generateKey } from '../../src/certs/identity.ts';
import { newKeyPair } from '../../src/certs/key-pair.ts';
import { readSecretsFile } from '../../src/cli/flags/secrets.ts';
import { configDigest, publicConfig } from '../../src/config/digest.ts';
import { setValue } from '../../src/config/layer.ts';
import { configFrom } from '../../src/config/resolve.ts';
import { SETTINGS } from '../../src/config/schema.ts';
import { secretNames, withSecrets } from '../../src/config/secrets.ts';
import { scratch } from '../support/cli.js';

const OWNED = { 'upstream-port': 8000, secrets: { 'owner-public-key': createSigner().publicKey } };
const load = (settings) => configFrom({ ...OWNED, ...settings });
const withHeaders = (headers) => ({ upstream: { headers } });
const CREDENTIALS = ['acme.account-key', 'acme.eab-hmac-key', 'redis-password', 'collateral.nvidia-key'];

it('no setting but a credential takes a secret', async () => {
  const taken = [];
  for (const name of SETTINGS.keys()) {
    const settings = { 'redis-url': 'redis://127.0.0.1', ...OWNED };
    if (name === 'acme.eab-hmac-key') setValue(settings, 'acme.eab-key-id', 'id');
    setValue(settings, name, 'secret:a');
    const config = await configFrom(settings).catch(() => undefined);
    if (config) taken.push([name, secretNames(config)]);
  }
  expect(taken).toEqual(CREDENTIALS.map((name) => [name, ['a']]));
});

it.each([
  [withHeaders({ host: 'secret:a' }), "host is the gate's own to set"],
  [withHeaders({ 'x-forwarded-host': 'secret:a' }), 'x-forwarded-host cannot take a secret'],
  [withHeaders({ authorization: 'Bearer secret:a' }), 'must be the whole value of authorization'],
  [withHeaders({ authorization: 'Secret:a' }), 'expected secret:NAME'],
  [withHeaders({ authorization: 'secrets:a' }), 'expected secret:NAME'],
  [withHeaders({ authorization: 'secret:' }), 'expected secret:NAME'],
  [withHeaders({ authorization: 'secret: a' }), 'expected secret:NAME'],
  [{ upstream: { 'host-header': 'secret:443' } }, 'cannot take a secret'],
  [{ 'redis-url': 'rediss://user:secret:a@127.0.0.1' }, 'a URL cannot take a secret'],
  [{ usage: { url: 'https://secret:a@127.0.0.1' } }, 'a URL cannot take a secret'],
  [{ usage: { url: 'https://127.0.0.1/?token=secret:a' } }, 'a URL cannot take a secret'],
  [{ acme: { 'dns-hook': ['hook', 'secret:a'] } }, 'cannot take a secret'],
  [{ 'redis-url': 'redis://redis.test', 'redis-password': 'secret:a' }, 'in clear'],
  [{ ...withHeaders({ authorization: 'secret:a' }), secrets: undefined }, 'secrets'],
  [{ secrets: { 'owner-public-key': '' } }, 'secrets.owner-public-key: it is empty'],
  [{ secrets: { 'owner-public-key': 'A'.repeat(43) } }, 'expected an Ed25519 public key'],
])('%j is refused', async (settings, message) => {
  await expect(load(settings)).rejects.toThrow(message);
});

it('a secret needs an owner, and a gate that ends TLS', async () => {
  const redis = { 'redis-url': 'redis://127.0.0.1', 'redis-password': 'secret:a' };
  await expect(configFrom({ 'upstream-port': 8000, ...redis })).rejects.toThrow('secrets.owner-public-key: required');
  const envoy = { 'behind-envoy': true, mtls: { cert: 'c', key: 'k', ca: 'a' }, secrets: OWNED.secrets };
  await expect(configFrom({ ...envoy, ...redis })).rejects.toThrow('cannot be given secrets');
});

it('the digest covers the owner, and which secret goes where', async () => {
  const named = (first, second) => ({ ...withHeaders({ authorization: first }), collateral: { 'nvidia-key': second } });
  const configs = [
    named('secret:a', 'secret:b'),
    named('secret:b', 'secret:a'),
    named('secret:a', 'in-clear'),
    named('in-clear', 'secret:b'),
    { ...named('secret:a', 'secret:b'), secrets: { 'owner-public-key': createSigner().publicKey } },
  ];
  expect(new Set((await Promise.all(configs.map(load))).map(configDigest)).size).toBe(configs.length);
});

it('fills every place in a copy, and checks each value without repeating it', async () => {
  const config = await configFrom({
    secrets: OWNED.secrets,
    upstreams: [{ url: 'http://127.0.0.1:1', models: ['m'], headers: { 'X-Api-Key': 'secret:a' } }],
    'key-server': { url: 'https://127.0.0.1', headers: { authorization: 'secret:b' } },
    usage: { url: 'https://127.0.0.1', headers: { authorization: 'secret:a', 'x-team': 'blue' } },
  });
  const fill = (secrets) => withSecrets(config, new Map(Object.entries(secrets)));
  expect(fill({ a: 'one\n', b: 'two' })).toMatchObject({
    upstreams: [{ headers: { 'x-api-key': 'one' } }],
    'key-server': { headers: { authorization: 'two' } },
    usage: { headers: { authorization: 'one', 'x-team': 'blue' } },
  });
  expect(config.usage.headers.authorization).toBe('secret:a');
  expect(() => fill({ a: 'one' })).toThrow('the secret b, for key-server.headers.authorization: it is missing');
  expect(() => fill({ a: 'one', b: 'secret:a' })).toThrow('found the name of a secret');
  expect(() => fill({ a: 'one', b: 'hunter2\r\nhost: b' })).toThrow(/^(?!.*hunter2).*one line of ASCII/s);
});

it("takes an ACME account's key of a kind that CAs do, and does not show it", async () => {
  const config = await load({ acme: { 'account-key': generateKey().pem } });
  expect(publicConfig(config).acme['account-key']).toBe('[secret]');
  const other = newKeyPair('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' });
  for (const key of [other, 'hunter2'])
    await expect(load({ acme: { 'account-key': key } })).rejects.toThrow(/expected an unencrypted private key.*more$/);
});

describe("the owner's file", () => {
  function read(text) {
    const path = join(scratch(), 'secrets.yaml');
    writeFileSync(path, text);
    return readSecretsFile(path);
  }

  it('keeps values as they were typed', async () => {
    const secrets = await read("\ufeffa: 007\r\nb: 1e10\r\nc: '#x: y'\r\nd: |\r\n  one\r\n  two\r\n");
    expect(Object.fromEntries(secrets)).toEqual({ a: '007', b: '1e10', c: '#x: y', d: 'one\ntwo\n' });
  });

  it.each([
    ['', 'expected lines such as'],
    ['a=hunter2', 'expected lines such as'],
    ['a: b\nc:', ':2: expected text'],
    ['a: [hunter2]', ':1: expected text'],
    ['a: #hunter2', ':1: expected text'],
    ['a: b\nc: !hunter2 d', ':2: not valid YAML'],
    ['a: |hunter2', ':1: not valid YAML'],
    ['hunter2: b\nhunter2: c', ':2: not valid YAML'],
    ['Bearer hunter2: b', ':1: expected a name'],
    [`a: ${'hunter2'.repeat(10_000)}`, 'larger than the limit'],
  ])('refuses file %#, and does not quote it', async (text, message) => {
    const error = await read(text).catch((thrown) => thrown);
    expect(error.message).toContain(message);
    expect(error.message).not.toContain('hunter2');
  });
});
