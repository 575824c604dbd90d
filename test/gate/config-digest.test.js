/** Clients pin the digest, so evidence must name the config that is serving and no other. */

import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { parseKey } from '../../src/access/keys.ts';
import { configDigest, publicConfig } from '../../src/config/digest.ts';
import { configFrom } from '../../src/config/resolve.ts';
import { createCa } from '../support/ca.js';
import { scratch } from '../support/cli.js';
import { bearer, KEYED, newKey, openGate, send, spawnGate, startUpstream } from '../support/gate.js';

const configWith = (settings) => configFrom({ 'upstream-port': 8000, ...settings });
const digestWith = async (settings) => configDigest(await configWith(settings));

describe('the digest', () => {
  const credentials = (secret) => ({
    'redis-url': `redis://:${secret}@127.0.0.1`,
    upstream: { headers: { authorization: secret, 'x-api-key': secret } },
    acme: { 'eab-key-id': 'k', 'eab-hmac-key': secret },
    collateral: { 'nvidia-key': secret },
    'key-server': { url: 'https://keys.test', headers: { authorization: secret } },
  });

  it('does not depend on credentials', async () => {
    expect(JSON.stringify(publicConfig(await configWith(credentials('hunter2'))))).not.toContain('hunter2');
    expect(await digestWith(credentials('one'))).toBe(await digestWith(credentials('two')));
  });

  it.each([
    ["a URL's query", (value) => ({ 'key-server': { url: `https://keys.test/?tenant=${value}` } })],
    ["a header's value", (value) => ({ upstream: { headers: { 'x-route-to': value } } })],
    ["a hook's argument", (value) => ({ acme: { 'dns-hook': ['hook', value] } })],
  ])('depends on %s, without showing it', async (_, settings) => {
    expect(JSON.stringify(publicConfig(await configWith(settings('hunter2'))))).not.toContain('hunter2');
    expect(await digestWith(settings('one'))).not.toBe(await digestWith(settings('two')));
  });

  it('covers only the settings that differ from their defaults, so that a new setting changes none', async () => {
    const upstreams = [{ url: 'https://a', models: 'a', 'idle-timeout': '4s' }];
    const settings = { upstreams, paths: '/a', 'listen-port': 443, limits: { connections: 5, 'tokens-per-day': 0 } };
    const covered = '{"limits":{"connections":5},"paths":["/a"],"upstreams":[{"models":["a"],"url":"https://a"}]}';
    expect(configDigest(await configFrom(settings))).toBe(createHash('sha256').update(covered).digest('hex'));
  });

  it.each([
    { attestation: { gpus: 0 } },
    { attestation: { vmpl: 0 } },
    { attestation: { timeout: '35s' } },
    { attestation: { 'rate-limit': 0 } },
    { collateral: { enabled: false } },
    { upstream: { 'allow-plain-http': true } },
    { 'isolate-callers': false },
  ])('tells %j from its absence', async (settings) => {
    expect(await digestWith(settings)).not.toBe(await digestWith({}));
  });
});

describe('a reload', () => {
  const stated = async ({ port }, query = '?nonce=01') =>
    (await send(port, `/.well-known/teegate-attestation${query}`)).json.data.config_digest;
  const OLD = { 'public-paths': ['/old'], attestation: { 'rate-limit': 0 }, ...KEYED };

  it.each([1, 2])('never states the new digest while the old rules serve, with %i workers', async (workers) => {
    const gate = await spawnGate({ ...OLD, workers });
    const before = await stated(gate);
    // The new rules are not ready until this key set has come.
    const keys = await startUpstream((_, res) => setTimeout(() => res.end('{"keys":[]}'), 1500));
    const jwt = { 'jwks-url': `http://127.0.0.1:${keys.port}/`, issuer: 'issuer', audience: 'gate' };
    gate.rewrite({ 'public-paths': ['/new'], jwt });
    gate.child.kill('SIGHUP');
    async function watch(query) {
      for (let changed = false; !changed; ) {
        const servedNew = (await send(gate.port, '/new')).status === 200;
        changed = (await stated(gate, query)) !== before;
        if (servedNew) expect(changed, 'the new rules serve under the old digest').toBe(true);
      }
      return (await send(gate.port, '/old')).status;
    }
    expect(await Promise.all(['', '', '?nonce=01', '?nonce=02'].map(watch))).toEqual([401, 401, 401, 401]);
  });

  it('that revokes keys, by list or by file, leaves the digest as it was', async () => {
    const [gate, file, keys] = [await openGate(KEYED), join(scratch(), 'revoked.txt'), [newKey(), newKey()]];
    const before = await stated(gate);
    writeFileSync(file, parseKey(keys[0]).id);
    await gate.reload({ 'revoked-keys-file': file, 'revoked-keys': [parseKey(keys[1]).id] });
    for (const key of keys) expect((await send(gate.port, '/', { headers: bearer(key) })).status).toBe(401);
    expect([await stated(gate), await stated(gate, '')]).toEqual([before, before]);
  });

  it('takes a file as it was when the digest was made, and a bad one leaves the digest and the rules as they were', async () => {
    const file = join(scratch(), 'ca.pem');
    writeFileSync(file, createCa().pem);
    const gate = await openGate({ ...OLD, attestation: { 'simulated-delay': '1s' } });
    const server = { url: 'https://127.0.0.1:1', 'ca-file': file };
    const reloading = gate.reload({ 'public-paths': ['/new'], 'key-server': server });
    // The file has been checked, and the device is at work on the new config.
    await sleep(500);
    writeFileSync(file, 'not a certificate');
    await reloading;
    const before = await stated(gate);
    await expect(gate.reload({ 'key-server': server })).rejects.toThrow('expected certificates in PEM');
    expect([await stated(gate), await stated(gate, '')]).toEqual([before, before]);
    expect((await send(gate.port, '/new')).status).toBe(200);
  });
});
