import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { createServer } from 'node:tls';
import { expect, it, onTestFinished } from 'vitest';
import { publicConfig } from '../../src/config/digest.ts';
import { configFrom } from '../../src/config/resolve.ts';
import { createCa } from '../support/ca.js';
import { run, scratch } from '../support/cli.js';
import { eventually, openGate, scrape, send, spawnGate } from '../support/gate.js';
import { describeWith, ROOT } from '../support/needs.js';
import { freePort } from '../support/servers.js';
import { saveIdentity, startRedis, startService } from '../support/services.js';

const cli = async (port, words) => (await run('redis-cli', ['-p', port, ...words.split(' ')])).stdout;

async function gateOn(url, settings) {
  const metrics = await freePort();
  const gate = await openGate({ 'redis-url': url, 'rate-limit': 100, 'metrics-port': metrics, ...settings });
  const causes = () => gate.logs.filter(({ msg }) => msg.startsWith('redis failed')).map(({ error }) => error);
  return { ...gate, causes, up: async () => (await scrape(metrics)).teegate_redis_up };
}

async function redisWith(...args) {
  const port = await freePort();
  await startService('redis-server', ['--port', port, '--bind', '127.0.0.1', '--dir', scratch(), ...args], port);
  return port;
}

describeWith(['redis-server'], 'rediss://', () => {
  async function startTlsRedis() {
    const [port, files] = [await freePort(), saveIdentity(createCa().issue('redis'))];
    const tls = ['--tls-port', port, '--tls-cert-file', files.cert, '--tls-key-file', files.key];
    const rest = ['--tls-auth-clients', 'no', '--port', 0, '--bind', '127.0.0.1', '--save', ''];
    await startService('redis-server', [...tls, ...rest], port);
    return { url: `rediss://127.0.0.1:${port}`, ca: files.ca };
  }

  async function gateWith(environmentFor) {
    const [{ url, ca }, metrics] = [await startTlsRedis(), await freePort()];
    const settings = { 'redis-url': url, 'rate-limit': 5, 'metrics-port': metrics };
    await spawnGate(settings, undefined, { env: environmentFor({ ca }) });
    return async () => (await scrape(metrics)).teegate_redis_up;
  }

  it('refuses a server under an unknown CA, whatever the environment says', async () => {
    const isUp = await gateWith(({ ca }) => ({ NODE_EXTRA_CA_CERTS: ca, NODE_TLS_REJECT_UNAUTHORIZED: '0' }));
    expect(await isUp()).toBe(0);
  });

  it('trusts redis-ca-file, and says when the certificate is under another CA', async () => {
    const { url, ca } = await startTlsRedis();
    await eventually((await gateOn(url, { 'redis-ca-file': ca })).up).toBe(1);
    const other = await gateOn(url, { 'redis-ca-file': saveIdentity(createCa('other').issue('redis')).ca });
    await eventually(other.causes).toContainEqual(expect.stringContaining('certificate'));
    expect(await other.up()).toBe(0);
  });

  it.each([
    ['localhost', 'localhost'],
    ['127.0.0.1', false],
  ])('to %s sends the server name %s', async (host, sent) => {
    const [redis, port, identity] = [await startRedis(), await freePort(), createCa().issue('redis')];
    const names = new Set();
    const router = createServer({ cert: identity.cert, key: identity.key }, (client) => {
      names.add(client.servername);
      const server = connect(redis.port, '127.0.0.1');
      for (const [from, to] of [
        [client, server],
        [server, client],
      ])
        from.on('error', () => {}).pipe(to);
    }).listen(port, '127.0.0.1');
    onTestFinished(() => void router.close());
    await eventually(
      (await gateOn(`rediss://${host}:${port}`, { 'redis-ca-file': saveIdentity(identity).ca })).up,
    ).toBe(1);
    expect([...names]).toEqual([sent]);
  });
});

describeWith(['redis-server'], 'a Redis that cannot be used', () => {
  it.each([
    ['WRONGPASS', ':hunter2@', ['--requirepass', 'right']],
    ['NOAUTH', '', ['--requirepass', 'right']],
    ["unknown command 'auth'", ':hunter2@', ['--rename-command', 'AUTH', '']],
    ['READONLY', '', async () => ['--replicaof', '127.0.0.1', await freePort()]],
    ['CLUSTERDOWN', '', async () => ['--cluster-enabled', 'yes', '--cluster-port', await freePort()]],
    ["can't run this command", '', ['--user', 'default', 'on', 'nopass', '~*', '+@all', '-time']],
  ])('is down, with %s in the log, before any request and without the password', async (cause, user, args) => {
    const port = await redisWith(...(Array.isArray(args) ? args : await args()));
    const gate = await gateOn(`redis://${user}127.0.0.1:${port}`);
    await eventually(gate.causes).toContainEqual(expect.stringContaining(cause));
    expect([await gate.up(), (await send(gate.port, '/')).status]).toEqual([0, 200]);
    expect(JSON.stringify(gate.logs)).not.toContain('hunter2');
  });

  it('stays down between requests, is logged once for each outage, and comes back with no request', async () => {
    const { url, port } = await startRedis();
    const gate = await gateOn(url, { limits: { 'concurrent-requests': 5 } });
    const failures = async () =>
      Number(/cmdstat_zadd.*rejected_calls=(\d+)/.exec(await cli(port, 'info commandstats'))?.[1]);
    const refusals = () => gate.causes().filter((cause) => cause.includes("can't run this command"));
    for (const outage of [1, 2]) {
      await eventually(gate.up).toBe(1);
      await cli(port, 'config resetstat');
      await cli(port, 'acl setuser default -zadd');
      expect((await send(gate.port, '/')).status).toBe(200);
      const seen = new Set();
      await eventually(async () => seen.add(await gate.up()) && failures()).toBeGreaterThan(2);
      expect([[...seen], refusals().length]).toEqual([[0], outage]);
      await cli(port, 'acl setuser default +zadd');
    }
  });

  it('is logged with the reason why it cannot reconnect', async () => {
    const { url, port } = await startRedis();
    const gate = await gateOn(url);
    await cli(port, 'config set requirepass changed');
    await cli(port, '-a changed client kill type normal');
    await send(gate.port, '/');
    await eventually(gate.causes).toContainEqual(expect.stringContaining('NOAUTH'));
  });
});

describeWith(['redis-server'], 'redis-password', () => {
  const password = 'p@ss:/%41 #?';

  it.each([
    ['', ['--requirepass', password]],
    ['gate@', ['--user', 'gate', 'on', `>${password}`, '~*', '+@all', '--user', 'default', 'off']],
  ])('logs in as "%s"', async (user, args) => {
    const gate = await gateOn(`redis://${user}127.0.0.1:${await redisWith(...args)}`, { 'redis-password': password });
    await eventually(gate.up).toBe(1);
  });
});

it.each([
  [{ 'redis-url': 'redis://redis.test', 'redis-password': 'hunter2' }, /password would go to redis.test in clear/],
  [{ 'redis-url': 'REDIS://:hunter2@redis.test' }, /in clear; use rediss/],
  [{ 'redis-url': 'redis://redis.test?password=hunter2' }, /in clear; use rediss/],
  [{ 'redis-url': 'redis://redis.test', usage: { url: 'https://bills.test' } }, /usage records would go/],
  [{ 'redis-url': 'rediss://:a@redis.test', 'redis-password': 'hunter2' }, /remove one of the two/],
  [{ 'redis-password': 'hunter2' }, /redis-url is required/],
])('refuses %j', async (settings, message) => {
  const refusal = await configFrom({ 'upstream-port': 1, ...settings }).then(String, String);
  expect(refusal).toMatch(message);
  expect(refusal).not.toContain('hunter2');
});

it('keeps redis-password out of the config that is shown and digested', async () => {
  const config = await configFrom({
    'upstream-port': 1,
    'redis-url': 'rediss://redis.test',
    'redis-password': 'hunter2',
  });
  expect(publicConfig(config)['redis-password']).toBe('[secret]');
});

describeWith(['redis-server'], "the manual's ACL", () => {
  it('allows all that the limits need', async () => {
    const manual = readFileSync(join(ROOT, 'docs/deployment.md'), 'utf8');
    const port = await redisWith(...`--user ${/ACL SETUSER (.*?)`/.exec(manual)[1]}`.split(' '));
    const gate = await gateOn(`redis://teegate:PASSWORD@127.0.0.1:${port}`, { limits: { 'concurrent-requests': 5 } });
    await eventually(gate.up).toBe(1);
    await send(gate.port, '/');
    await eventually(() => cli(port, 'info commandstats')).toMatch(/cmdstat_zrem:calls=[2-9]/);
    // ioredis announces its name with CLIENT SETINFO, and does without.
    expect((await cli(port, 'acl log')).match(/(?<=^object\n)(?!client).*/gm)).toBeNull();
  });
});
