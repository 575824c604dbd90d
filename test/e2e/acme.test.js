import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { scratch, teegate } from '../support/cli.js';
import { eventually, http2Session, keepLoading, openGate, readiness, send, spawnGate } from '../support/gate.js';
import { describeWith } from '../support/needs.js';
import { freePort, listen } from '../support/servers.js';
import { PEBBLE, startPebble, startRedis } from '../support/services.js';

const stated = (port, options) =>
  send(port, '/.well-known/teegate-attestation', options).then(
    ({ json }) => json.data.tls,
    () => undefined,
  );
const issued = (port) => eventually(() => stated(port)).toBeDefined();
const failures = (logs) => logs.filter(({ msg }) => msg === 'cannot put a new certificate in service');

/** A client that trusts Pebble's root alone, and checks the name. */
async function expectTrusted(pebble, port, servername) {
  await issued(port);
  expect((await send(port, '/', { ca: await pebble.root(), servername, rejectUnauthorized: true })).status).toBe(200);
}

describeWith(PEBBLE, 'ACME with Pebble', () => {
  const domain = ['a.teegate.test', 'b.teegate.test'];

  it.each([
    ['tls-alpn-01', 1],
    ['tls-alpn-01', 2],
    ['http-01', 1],
  ])('issues for several names by %s (%i workers)', async (challenge, workers) => {
    const pebble = await startPebble();
    const { port } = await spawnGate({
      domain,
      workers,
      email: 'ops@teegate.test',
      'listen-port': pebble.tlsPort,
      acme: { ...pebble.acme, challenge },
    });
    for (const name of domain) await expectTrusted(pebble, port, name);
    expect(pebble.output()).toMatch(/set VALID by completed challenge/);
  });

  it('issues a wildcard by dns-01 through a hook, and cleans up', async () => {
    const pebble = await startPebble();
    const [hook, calls] = ['hook.mjs', 'calls'].map((name) => join(scratch(), name));
    writeFileSync(
      hook,
      `import { appendFileSync } from 'node:fs';
      const [action, host, value] = process.argv.slice(2);
      appendFileSync(${JSON.stringify(calls)}, action + ' ' + host + '\\n');
      await fetch('${pebble.dnsUrl}/' + (action === 'present' ? 'set-txt' : 'clear-txt'), { method: 'POST', body: JSON.stringify({ host, value }) });`,
    );
    const { port } = await openGate({
      domain: ['teegate.test', '*.teegate.test'],
      acme: { ...pebble.acme, challenge: 'dns-01', 'dns-hook': [process.execPath, hook] },
    });
    await expectTrusted(pebble, port, 'any.teegate.test');
    expect(readFileSync(calls, 'utf8')).toBe(
      'present _acme-challenge.teegate.test.\ncleanup _acme-challenge.teegate.test.\n'.repeat(2),
    );
  });

  it('gets nothing when validation cannot reach it, serves nothing meanwhile and is not ready', async () => {
    const [pebble, metrics] = [await startPebble(), await freePort()];
    const { port, logs } = await openGate({ domain, 'metrics-port': metrics, acme: pebble.acme });
    await eventually(() => failures(logs)[0]?.error).toContain('failed validation');
    await expect(send(port, '/')).rejects.toThrow();
    expect(await readiness(metrics)).toBe('not ready: no certificate yet');
  });

  it('binds an external account when the CA requires one', async () => {
    const secret = randomBytes(32).toString('base64url');
    const pebble = await startPebble({ externalAccountBindingRequired: true, externalAccountMACKeys: { kid: secret } });
    const unbound = await openGate({ domain, acme: pebble.acme });
    await eventually(() => failures(unbound.logs)[0]?.error).toContain('externalAccountBinding');
    const { port } = await openGate({
      domain,
      'listen-port': pebble.tlsPort,
      acme: { ...pebble.acme, 'eab-key-id': 'kid', 'eab-hmac-key': secret },
    });
    await expectTrusted(pebble, port, domain[0]);
  });

  it('renews under load with no failed request, verifies before and after, and outlasts the CA', async () => {
    const pebble = await startPebble({ certificateValidityPeriod: 18 });
    const { port, url, logs } = await spawnGate({
      domain: domain[0],
      'listen-port': pebble.tlsPort,
      acme: pebble.acme,
    });
    const verifies = async () =>
      expect(await teegate(['verify', url, '--allow-simulated', '--offline'])).toMatchObject({ status: 0 });
    await issued(port);
    const session = http2Session(port);
    const first = await stated(port, { session });
    const load = keepLoading((caller) => send(port, '/', { body: 'x', ...(caller % 2 && { session }) }), 2);
    await verifies();
    await eventually(async () => (await stated(port)).public).not.toBe(first.public);
    await verifies();
    expect([await stated(port, { session }), (await stated(port)).spki === first.spki]).toEqual([first, false]);
    await pebble.kill();
    const earlier = failures(logs()).length;
    await eventually(() => failures(logs()).length).toBeGreaterThan(earlier);
    expect(Object.keys(await load.stop())).toEqual(['200']);
  }, 120_000);

  it('keeps account and certificate across restarts, and sets a damaged file aside', async () => {
    const pebble = await startPebble();
    const folder = join(scratch(), 'cache');
    const settings = { domain, 'listen-port': pebble.tlsPort, 'cache-dir': folder, acme: pebble.acme };
    async function boot() {
      const { port, logs, close } = await openGate(settings);
      await issued(port);
      return stated(port).then(async (tls) => (await close()) ?? { tls, logs: JSON.stringify(logs) });
    }
    const first = await boot();
    const files = readdirSync(folder)
      .filter((name) => name.endsWith('.json'))
      .sort()
      .map((name) => join(folder, name));
    expect(files.map((file) => [statSync(file).mode & 0o777, JSON.parse(readFileSync(file)).version])).toEqual([
      [0o600, 1],
      [0o600, 1],
    ]);
    expect([first.tls, first.logs]).toMatchObject([
      { key_origin: 'generated', key_stored: true },
      expect.stringContaining('must be private to this VM'),
    ]);
    expect((await boot()).tls).toEqual({ ...first.tls, key_origin: 'cache' });

    const account = readFileSync(files[0], 'utf8');
    const half = readFileSync(files[1], 'utf8').slice(0, 900);
    writeFileSync(files[1], half);
    const third = await boot();
    expect([
      third.tls.key_origin,
      third.logs.includes('a cache file is damaged'),
      readFileSync(files[0], 'utf8'),
    ]).toEqual(['generated', true, account]);
    expect(
      readFileSync(
        join(
          folder,
          readdirSync(folder).find((name) => name.includes('.damaged-')),
        ),
        'utf8',
      ),
    ).toBe(half);
  });
});

describeWith([...PEBBLE, 'redis-server'], 'replicas', () => {
  it.each(['tls-alpn-01', 'http-01'])(
    'each get a key of their own though the CA reaches only one (%s)',
    async (challenge) => {
      const [pebble, redis] = [await startPebble(), await startRedis()];
      const shared = { domain: 'a.teegate.test', 'redis-url': redis.url };
      const gates = await Promise.all([
        openGate({ ...shared, 'listen-port': pebble.tlsPort, acme: { ...pebble.acme, challenge } }),
        openGate({ ...shared, acme: { ...pebble.acme, challenge, 'http-port': 0 } }),
      ]);
      for (const { port } of gates) await expectTrusted(pebble, port, shared.domain);
      expect((await stated(gates[0].port)).spki).not.toBe((await stated(gates[1].port)).spki);
    },
  );
});

describe('a failing CA', () => {
  async function gateBefore(handler, acme) {
    const directory = `http://127.0.0.1:${await listen(createServer(handler))}/dir`;
    return openGate({ domain: 'a.teegate.test', acme: { directory, 'retry-delay': '50ms', ...acme } });
  }

  it('is left alone for as long as it asks', async () => {
    const { logs } = await gateBefore((_, res) => res.writeHead(429, { 'retry-after': '3600' }).end());
    await eventually(() => failures(logs)[0]?.retry_in_ms).toBe(3600_000);
    await sleep(300);
    expect(failures(logs)).toHaveLength(1);
  });

  it('that hangs is given up on, and tried again ever more slowly', async () => {
    const { logs } = await gateBefore(() => {}, { timeout: '100ms' });
    await eventually(() => failures(logs).length).toBeGreaterThan(3);
    expect(failures(logs)[0].error).toContain('did not finish within 100 ms');
    expect(failures(logs)[3].retry_in_ms).toBeGreaterThanOrEqual(400);
  });
});
