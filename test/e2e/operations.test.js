import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { describe, expect, it, onTestFinished } from 'vitest';
import { parseKey } from '../../src/access/keys.ts';
import { createSigner, issueKey } from '../../src/access/signer.ts';
import { CLI, run, scratch, teegate } from '../support/cli.js';
import {
  bearer,
  begin,
  echo,
  eventually,
  KEYED,
  newKey,
  openGate,
  PROTOCOLS,
  raw,
  readiness,
  scrape,
  send,
  spawnGate,
  tlsSocket,
} from '../support/gate.js';
import { ask, startModel, startReceiver } from '../support/inference.js';
import { describeWith, ROOT } from '../support/needs.js';
import { freePort, listen } from '../support/servers.js';
import { startService } from '../support/services.js';

/** A gate whose upstream keeps `/stream` open, and one open stream on each protocol. */
async function streaming(settings) {
  const replies = [];
  const gate = await spawnGate(settings, (req, res) =>
    req.url === '/stream' ? replies.push(res) && res.write('start ') : echo(req, res),
  );
  const key = newKey();
  const bodies = PROTOCOLS.map((protocol) =>
    send(gate.port, '/stream', { protocol, headers: bearer(key) }).then(
      ({ text }) => text,
      () => 'broken',
    ),
  );
  await eventually(() => replies.length).toBe(2);
  const finish = () => replies.map((res) => res.end('end')) && Promise.all(bodies);
  return { ...gate, key, bodies, finish };
}

describe.each([1, 2])('with %i workers', (workers) => {
  it('SIGTERM lets open streams finish, takes nothing new, and exits 0', async () => {
    const metrics = await freePort();
    const gate = await streaming({ workers, 'drain-timeout': '50s', 'metrics-port': metrics });
    const idle = once(await tlsSocket(gate.port).then((socket) => socket.resume()), 'close').catch(() => {});
    gate.child.kill('SIGTERM');
    await idle;
    expect(await readiness(metrics)).toBe('not ready: shutting down');
    await eventually(() => send(gate.port, '/').catch(({ code }) => code)).toBe('ECONNREFUSED');
    expect([await gate.finish(), await gate.exited]).toEqual([['start end', 'start end'], 0]);
  });

  it('SIGTERM breaks what is still open at the deadline', async () => {
    const gate = await streaming({ workers, 'drain-timeout': '300ms' });
    gate.child.kill('SIGTERM');
    expect([await Promise.all(gate.bodies), await gate.exited]).toEqual([['broken', 'broken'], 0]);
  });
});

it('SIGHUP reloads keys, paths and limits and re-attests, drops no stream, and ignores a bad file', async () => {
  const gate = await streaming(KEYED);
  const digest = async () => (await send(gate.port, '/.well-known/teegate-attestation')).json.data.config_digest;
  const checked = async () => JSON.parse((await teegate(['check', '-c', gate.file, '--json'])).stdout).config_digest;
  const status = async (key, path = '/a') => (await send(gate.port, path, { headers: bearer(key) })).status;
  async function reload(changes, message) {
    const before = gate.output().length;
    gate.rewrite(changes);
    gate.child.kill('SIGHUP');
    await eventually(() => gate.output().slice(before)).toContain(message);
  }
  const first = await digest();
  expect([first, await status(gate.key)]).toEqual([await checked(), 200]);

  await reload({ path: ['/b'] }, 'nothing has changed');
  await reload({ jwt: { 'jwks-file': 'missing.json', issuer: 'a', audience: 'b' } }, 'nothing has changed');
  expect([await digest(), await status(gate.key)]).toEqual([first, 200]);

  const next = createSigner();
  const changes = { 'api-signer-public-key': next.publicKey, paths: ['/a'], 'rate-limit': 0.01 };
  await reload(changes, 'config reloaded');
  const key = issueKey(next);
  expect([await status(gate.key), await status(key, '/b'), await status(key), await status(key)]).toEqual([
    401, 403, 200, 429,
  ]);
  const second = await digest();
  expect([second, second === first]).toEqual([await checked(), false]);

  await reload({ ...changes, workers: 3 }, 'take effect at the next start');
  expect([await digest(), await gate.finish()]).toEqual([second, ['start end', 'start end']]);
});

it('warns when a reload leaves the upstream open', async () => {
  const { reload, logs } = await openGate({ upstream: { server: 'other' } });
  await reload(KEYED);
  logs.length = 0;
  await reload({});
  expect(logs).toEqual([{ level: 'warn', msg: expect.stringContaining('no request needs a key') }]);
});

it('SIGTERM ends a start that is waiting for another host', async () => {
  const host = createServer();
  const endorsements = {
    urls: [`https://127.0.0.1:${await listen(host)}/golden.json`],
    sigstore: false,
    timeout: '5m',
  };
  host.on('clientError', () => {});
  const file = join(scratch(), 'config.json');
  writeFileSync(
    file,
    JSON.stringify({ 'listen-host': '127.0.0.1', 'listen-port': 0, 'upstream-port': 1, endorsements }),
  );
  const child = spawn(process.execPath, [CLI, '-c', file, '--simulate']);
  onTestFinished(() => child.kill('SIGKILL'));
  await once(host, 'connection');
  child.kill('SIGTERM');
  expect(await once(child, 'exit')).toEqual([0, null]);
});

it('names a port that is taken, and exits 1', async () => {
  await expect(spawnGate({ 'metrics-port': await listen(createServer()) })).rejects.toThrow(
    /exited with 1.*another program is using it/s,
  );
});

it.skipIf(!networkInterfaces().lo?.some(({ address }) => address === '::1'))(
  'serves IPv6 as well as IPv4',
  async () => {
    for (const [host, address] of [
      ['::1', '::1'],
      ['::ffff:127.0.0.1', '127.0.0.1'],
    ]) {
      const { port } = await openGate({ 'listen-host': host });
      expect((await send(port, '/', { host: address })).json.headers['x-forwarded-for']).toBe(address);
    }
  },
);

it('counts requests by outcome, with no label that a client chose', async () => {
  const metrics = await freePort();
  const { port } = await openGate({ ...KEYED, 'metrics-port': metrics }, (req, res) =>
    res[req.url === '/open' ? 'write' : 'end']('x'),
  );
  const names = Object.keys(await scrape(metrics));
  for (const path of ['/a', '/b', '/../c', '/.well-known/tinfoil-attestation'])
    await send(port, path, { headers: bearer() });
  await send(port, '/d');
  await begin(port, '/open', { headers: bearer(), protocol: 'h2' }).response;
  const values = await scrape(metrics);
  const outcomes = { proxied: 2, ambiguous_path: 1, answered: 1, missing_api_key: 1 };
  for (const [outcome, count] of Object.entries(outcomes))
    expect(values[`teegate_requests_total{outcome="${outcome}"}`]).toBe(count);
  expect(values).toMatchObject({
    sev_shim_proxy_requests_total: 4,
    teegate_open_streams: 1,
    teegate_request_duration_seconds_count: 2,
    teegate_time_to_first_byte_seconds_count: 2,
    teegate_ready: 1,
  });
  expect(values.teegate_certificate_expiry_timestamp_seconds - Date.now() / 1000).toBeCloseTo(7 * 86_400, -3);
  expect(values.teegate_attestation_age_seconds).toBeLessThan(60);
  expect(Object.keys(values)).toEqual(names);
  expect([await readiness(metrics), (await fetch(`http://127.0.0.1:${metrics}/healthz`)).status]).toEqual([
    'ready',
    200,
  ]);
});

it('writes no prompt, key or token to logs or metrics at the most verbose level', async () => {
  const { publicKey, privateKey } = await generateKeyPair('ES256');
  const jwks = join(scratch(), 'jwks.json');
  writeFileSync(jwks, JSON.stringify({ keys: [await exportJWK(publicKey)] }));
  const token = await new SignJWT({ iss: 'i', aud: 'a', sub: 'SECRET-subject', exp: 4e9 })
    .setProtectedHeader({ alg: 'ES256' })
    .sign(privateKey);
  const metrics = await freePort();
  const keyServer = await listen(createServer((req, res) => req.pipe(res.writeHead(500))));
  const settings = {
    ...KEYED,
    verbose: true,
    'metrics-port': metrics,
    paths: ['/v1/*'],
    'rate-limit': 1000,
    'redis-url': `redis://:SECRET-password@127.0.0.1:${await freePort()}`,
    'key-server': { url: `http://127.0.0.1:${keyServer}/?token=SECRET-url` },
    jwt: { 'jwks-file': jwks, issuer: 'i', audience: 'a' },
    upstream: { headers: { authorization: 'SECRET-upstream' } },
  };
  const gate = await spawnGate(settings, (req, res) =>
    req.url.includes('fail') ? req.socket.end('SECRET-reply\r\n\r\n') : echo(req, res),
  );
  const keys = [
    newKey(),
    newKey({ issuedAt: new Date(0) }),
    issueKey(createSigner()),
    token,
    `${token}x`,
    'SECRET-opaque',
  ];
  const paths = [
    '/v1/SECRET-path?q=SECRET-query',
    '/v1/fail',
    '/SECRET-denied',
    '/v1/../SECRET',
    '/.well-known/teegate-attestation?nonce=SECRET',
  ];
  let sent = 0;
  for (const protocol of PROTOCOLS) {
    for (const key of keys) {
      for (const path of paths)
        sent += Boolean(
          await send(gate.port, path, {
            protocol,
            body: 'SECRET-prompt',
            headers: { ...bearer(key), cookie: 'SECRET' },
          }),
        );
    }
  }
  await send(gate.port, '/v1/a', { protocol: 'h2', method: 'SECRET-METHOD' });
  await raw(await tlsSocket(gate.port), 'SECRET prompt that is not HTTP\r\n\r\n');
  await eventually(() => gate.logs().filter(({ msg }) => msg === 'request').length).toBe(sent + 1);
  const written = gate.output() + JSON.stringify(await scrape(metrics));
  expect(written).toContain(parseKey(keys[0]).id);
  const pieces = keys.flatMap((key) => [...key.match(/.{12}/g), Buffer.from(key, 'base64url').toString('hex', 0, 8)]);
  expect(['SECRET', 'PRIVATE KEY', ...pieces].filter((piece) => written.includes(piece))).toEqual([]);
});

describeWith(['prometheus', 'promtool'], 'Prometheus', () => {
  const example = (name) => join(ROOT, 'examples/monitoring', name);

  it('scrapes the gate; promtool accepts the metrics and rules; every query of the dashboard and rules runs on metrics that exist', async () => {
    const [metrics, web] = [await freePort(), await freePort()];
    const { port } = await spawnGate({
      workers: 2,
      'metrics-port': metrics,
      'redis-url': `redis://127.0.0.1:${await freePort()}`,
      attestation: { gpus: 1 },
      'upstream-port': (await startModel()).port,
      usage: { url: (await startReceiver()).url },
    });
    await ask(port, { stream: true });
    await eventually(async () => Object.keys(await scrape(metrics)).join()).toContain('teegate_tokens_total');
    const input = await (await fetch(`http://127.0.0.1:${metrics}/metrics`)).text();
    expect(await run('promtool', ['check', 'metrics'], { input })).toEqual({ status: 0, stdout: '', stderr: '' });
    expect(await run('promtool', ['check', 'config', example('prometheus.yaml')])).toMatchObject({
      status: 0,
      stdout: expect.stringContaining('12 rules found'),
    });

    const folder = scratch();
    const config = readFileSync(example('prometheus.yaml'), 'utf8')
      .replace('8081', metrics)
      .replace('15s', '1s')
      .replace('alerts.yaml', example('alerts.yaml'));
    writeFileSync(join(folder, 'prometheus.yaml'), config);
    await startService(
      'prometheus',
      [
        `--config.file=${folder}/prometheus.yaml`,
        `--storage.tsdb.path=${folder}`,
        `--web.listen-address=127.0.0.1:${web}`,
      ],
      web,
    );
    const query = async (expression) =>
      (await fetch(`http://127.0.0.1:${web}/api/v1/query?${new URLSearchParams({ query: expression })}`))
        .json()
        .catch(() => ({}));
    await eventually(async () => (await query('sev_shim_proxy_requests_total')).data?.result[0]?.value[1]).toBe('1');

    const dashboard = readFileSync(example('dashboard.json'), 'utf8');
    const names = new Set((dashboard + readFileSync(example('alerts.yaml'), 'utf8')).match(/\b(teegate|process)_\w+/g));
    expect(names.size).toBeGreaterThan(10);
    for (const name of names) expect([name, (await query(name)).data.result.length > 0]).toEqual([name, true]);
    for (const { expr } of JSON.parse(dashboard).panels.flatMap(({ targets }) => targets)) {
      expect((await query(expr.replaceAll('$instance', '.*').replaceAll('$__rate_interval', '1m'))).status).toBe(
        'success',
      );
    }
  });
});
