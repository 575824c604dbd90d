/** Gates that start locked, and `teegate unlock`, as processes. */
import { execFileSync, spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { join } from 'node:path';
import { CompactSign } from 'jose';
import { describe, expect, it, onTestFinished } from 'vitest';
import { stringify } from 'yaml';
import { createSigner, serializeSigner } from '../../src/access/signer.ts';
import { generateKey } from '../../src/certs/identity.ts';
import { attestedFetch as browserFetch } from '../../src/client/browser.ts';
import { attestedFetch, verifyServer } from '../../src/client/index.ts';
import { configFrom } from '../../src/config/resolve.ts';
import { sealSecrets } from '../../src/sealed/unlock.ts';
import { simulateSnp } from '../../src/testing.ts';
import { createCa } from '../support/ca.js';
import { CLI, scratch, teegate } from '../support/cli.js';
import {
  echo,
  eventually,
  http2Session,
  openGate,
  PROTOCOLS,
  readiness,
  scrape,
  send,
  spawnGate,
  spawnServer,
} from '../support/gate.js';
import { FUSE, standInMachine } from '../support/machine.js';
import { describeWith } from '../support/needs.js';
import { acceptAnyCertificate } from '../support/self-signed.js';
import { freePort, listen } from '../support/servers.js';
import { PEBBLE, saveIdentity, startPebble, startService } from '../support/services.js';

const [EVIDENCE, UNLOCK] = ['/.well-known/teegate-attestation', '/.well-known/teegate-unlock'];
const TOKEN = 'Bearer hunter2';
const REVOKED = 'ab'.repeat(16);
const FULL = Buffer.alloc(2 ** 17, 'a');
const owner = createSigner();
const OWNED = { secrets: { 'owner-public-key': owner.publicKey } };
const LOCKED = { ...OWNED, upstream: { headers: { authorization: 'secret:token' } } };
const POLICY = { measurements: [(await simulateSnp()).measurement], 'pins-cover': 'workload' };

function argumentsFor({ url }, { policy = POLICY, signer = owner, secrets = { token: TOKEN } } = {}) {
  const folder = scratch();
  const files = {
    policy: stringify(policy),
    signer: serializeSigner(signer),
    secrets: typeof secrets === 'string' ? secrets : stringify(secrets),
  };
  const flags = Object.entries(files).flatMap(([name, text]) => {
    writeFileSync(join(folder, name), text);
    return [`--${name}`, join(folder, name)];
  });
  return ['unlock', url, ...flags, '--allow-simulated', '--offline'];
}

const unlock = (gate, files) => teegate(argumentsFor(gate, files));
const UNLOCKED = { status: 0, stdout: 'The gate is unlocked.\n', stderr: '' };
const stated = async ({ port }) => (await send(port, EVIDENCE)).json.data;
const forwarded = async ({ port }) => (await send(port, '/').catch(() => {}))?.json.headers?.authorization;
const messageFor = (data, signer = owner) => sealSecrets(new Map([['token', TOKEN]]), data, signer.privateKey);

async function reload(gate, changes) {
  const outcomes = () => gate.logs().filter(({ msg }) => /config (was not )?reloaded/.test(msg));
  const before = outcomes().length;
  gate.rewrite(changes);
  gate.child.kill('SIGHUP');
  await eventually(() => outcomes().length).toBe(before + 1);
  return outcomes().at(-1).error;
}

it.each([1, 2])('a gate with %i workers is locked, attests its GPUs only then, and leaks nothing', async (workers) => {
  const [metrics, folder] = [await freePort(), scratch()];
  const gate = await spawnGate({
    ...LOCKED,
    workers,
    verbose: true,
    'metrics-port': metrics,
    'state-dir': folder,
    'cache-dir': folder,
    limits: { 'tokens-per-day': 1000 },
    attestation: { gpus: 1, 'api-v1': true },
  });
  const checked = await teegate(['check', '-c', gate.file]);
  expect(checked.stdout).toContain('The gate starts locked, until "teegate unlock" gives it token.');
  expect(gate.output()).toContain('the gate is locked');
  expect(await readiness(metrics)).toBe('not ready: the gate is locked, and waits for "teegate unlock"');
  expect(await scrape(metrics)).toEqual({ teegate_ready: 0 });
  const others = ['/.well-known/tinfoil-attestation', '/.well-known/hpke-keys', '/api/v1/attestation', UNLOCK];
  for (const protocol of PROTOCOLS)
    for (const path of ['/v1/models', ...others]) expect((await send(gate.port, path, { protocol })).status).toBe(503);
  const before = await stated(gate);
  expect([before.locked, before.gpus]).toEqual([{ owner: owner.publicKey, secrets: ['token'] }, undefined]);
  expect(checked.stdout).toContain(before.config_digest);
  expect([gate.upstream.requests, gate.upstream.questions]).toEqual([[], []]);

  const rules = { data: { config_digest: before.config_digest, gpus: { count: 1 } } };
  const policy = { ...POLICY, gpus: { 'min-count': 1 }, validation_rules: rules };
  expect(await unlock(gate, { policy })).toEqual(UNLOCKED);
  const { data } = await verifyServer(gate.url, { policy, allowSimulated: true });
  expect(data.locked).toBeUndefined();
  expect(data.hpke_key).not.toBe(before.hpke_key);
  expect(data.tls.spki).not.toBe(before.tls.spki);
  for (let turn = 0; turn < 4; turn++) expect(await forwarded(gate)).toBe(TOKEN);
  expect(await readiness(metrics)).toBe('ready');
  expect(await unlock(gate, { policy })).toMatchObject({ status: 0, stdout: 'The gate is not locked.\n' });

  const shown = [JSON.stringify(data), JSON.stringify(await scrape(metrics))];
  gate.child.kill('SIGTERM');
  expect(await gate.exited).toBe(0);
  const files = readdirSync(folder, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  expect(files.length).toBeGreaterThan(0);
  const stored = files.map(({ parentPath, name }) => readFileSync(join(parentPath, name)));
  expect([...shown, ...stored, gate.output()].join()).not.toContain('hunter2');
});

it('a locked gate verifies as locked, meets no demand for GPUs, and is sent nothing', async () => {
  const gate = await spawnGate({ ...LOCKED, attestation: { gpus: 1 } });
  const { checks } = await verifyServer(gate.url, { policy: POLICY, allowSimulated: true });
  expect(checks).toContainEqual(expect.objectContaining({ name: 'unlocked', status: 'skipped' }));
  const demanding = { policy: { ...POLICY, gpus: { 'min-count': 1 } }, allowSimulated: true };
  await expect(verifyServer(gate.url, demanding)).rejects.toThrow('GPUs, found 0');

  acceptAnyCertificate();
  const pinned = { policy: POLICY, allowSimulated: true };
  const clients = [
    attestedFetch(pinned),
    attestedFetch({ allowAnySoftware: true, allowSimulated: true }),
    browserFetch(pinned),
  ];
  for (const client of clients) {
    onTestFinished(client.close);
    const error = await client(gate.url, { method: 'POST', body: 'a prompt' }).catch((thrown) => thrown);
    expect([error.code, error.message]).toEqual(['collateral-unavailable', expect.stringContaining('gate is locked')]);
  }
  await unlock(gate);
  for (const client of clients) expect((await client(gate.url)).status).toBe(200);
});

it('the command gives nothing to other software or another owner, and a bad secret leaves the gate locked', async () => {
  const gate = await spawnGate(LOCKED);
  const { measurements } = POLICY;
  const twice = {
    data: { config_digest: { deny_list: [(await stated(gate)).config_digest] } },
    'data.config_digest': { deny_list: ['00'.repeat(32)] },
  };
  const cases = [
    [{ policy: { ...POLICY, measurements: ['00'.repeat(48)] } }, 1, 'is not one of those pinned'],
    [{ policy: { measurements } }, 1, 'must cover the workload'],
    [{ policy: { measurements, 'must-cover': 'firmware' } }, 1, 'must cover the workload'],
    [
      { policy: { ...POLICY, validation_rules: { 'data.config_digest': '00'.repeat(32) } } },
      1,
      'data.config_digest must',
    ],
    [{ policy: { ...POLICY, validation_rules: twice } }, 1, 'data.config_digest must not'],
    [{ policy: { platforms: ['snp'] } }, 2, 'say which software to trust'],
    [{ signer: createSigner() }, 2, "not the signer's"],
    [{ secrets: { tokn: TOKEN } }, 2, 'the file lacks: token'],
    [{ secrets: { token: `${TOKEN}\nhost: other` } }, 2, 'the secret token, for upstream.headers.authorization'],
  ];
  for (const [files, status, message] of cases) {
    const result = await unlock(gate, files);
    expect(result).toEqual({ status, stdout: '', stderr: expect.stringContaining(message) });
    expect(result.stderr).not.toContain('hunter2');
  }
  const genuine = await teegate(argumentsFor(gate).filter((word) => word !== '--allow-simulated'));
  expect(genuine.status).toBe(1);
  expect((await unlock({ url: `https://127.0.0.1:${await freePort()}` })).status).toBe(3);
  expect(await unlock(gate)).toEqual(UNLOCKED);
  expect(gate.output()).not.toContain('hunter2');
});

it.each(PROTOCOLS)("takes one message, its owner's for this start and config, over %s", async (protocol) => {
  const [gate, earlier] = await Promise.all([spawnGate(LOCKED), spawnGate(LOCKED)]);
  const data = await stated(gate);
  const post = (body) => send(gate.port, UNLOCK, { body, protocol });
  const [good, old] = [
    await messageFor(data),
    await messageFor({ ...data, hpke_key: (await stated(earlier)).hpke_key }),
  ];
  const payloadOf = (message) => JSON.parse(Buffer.from(message.split('.')[1], 'base64url'));
  const sign = (payload, typ = 'teegate-unlock-1') =>
    new CompactSign(Buffer.from(JSON.stringify(payload)))
      .setProtectedHeader({ alg: 'EdDSA', typ })
      .sign(owner.privateKey);
  const cases = [
    ['', 'not signed'],
    [await messageFor(data, createSigner()), 'not signed'],
    [good.replace(/\.[^.]+\./, `.${old.split('.')[1]}.`), 'not signed'],
    [old, 'an earlier start'],
    [await messageFor({ ...data, config_digest: '00'.repeat(32) }), 'another config'],
    [await sign(payloadOf(good), 'teegate-unlock-2'), 'not of the type teegate-unlock-1'],
    [await sign({ ...payloadOf(old), hpke_key: data.hpke_key }), 'cannot be decrypted'],
    [await sealSecrets(new Map(), data, owner.privateKey), 'it is missing'],
  ];
  for (const [body, message] of cases) {
    const { status, json } = await post(body);
    expect([status, json.error.message]).toEqual([400, expect.stringContaining(message)]);
  }
  const large = { body: 'a'.repeat(2 ** 17 + 1), headers: { 'content-length': 2 ** 17 + 1 }, protocol };
  expect((await send(gate.port, UNLOCK, large)).status).toBe(413);
  const unannounced = protocol === 'h2' ? {} : { 'transfer-encoding': 'chunked' };
  expect((await send(gate.port, UNLOCK, { ...large, headers: unannounced })).status).toBe(413);

  expect((await post(good)).status).toBe(204);
  expect((await post(good)).status).toBe(404);
  expect(await forwarded(gate)).toBe(TOKEN);
  expect(gate.upstream.requests).toHaveLength(1);
});

it.each([1, 2])('a reload keeps the secrets where the owner sent them, with %i workers', async (workers) => {
  const asked = [];
  const keyServer = createServer((req, res) => res.end(void asked.push([req.url, req.headers.authorization])));
  const url = `http://127.0.0.1:${await listen(keyServer)}`;
  const keyed = (path, name = 'keys') => ({
    'key-server': { url: url + path, headers: { authorization: `secret:${name}` } },
  });
  const gate = await spawnGate({ ...LOCKED, ...keyed('/own'), workers, 'public-paths': ['/'] });
  const digest = async () => JSON.parse((await teegate(['check', '--json', '-c', gate.file])).stdout).config_digest;

  const signed = await digest();
  expect(await reload(gate, { paths: ['/', '/first'] })).toContain('names a secret');
  await unlock(gate, { secrets: { token: TOKEN, keys: 'for-keys', spare: 'unused' } });

  expect(await reload(gate, { 'revoked-keys': [REVOKED] })).toBeUndefined();
  const moves = [
    // The upstream's secret would go with anyone's request, to routes that the owner kept shut.
    { 'public-paths': ['/*'] },
    { 'api-signer-public-key': createSigner().publicKey },
    keyed('/other'),
    keyed('/own', 'token'),
    { upstream: { headers: { 'x-api-key': 'secret:keys' } } },
    { upstream: {} },
  ];
  for (const changes of moves) expect(await reload(gate, changes)).toContain('names a secret');
  expect((await stated(gate)).config_digest).toBe(signed);
  expect((await send(gate.port, '/second')).status).toBe(401);
  expect(await forwarded(gate)).toBe(TOKEN);
  expect((await send(gate.port, '/second', { headers: { authorization: 'Bearer customer' } })).status).toBe(200);
  expect(asked).toEqual([['/own', 'for-keys']]);
});

it('a ca-file that is replaced, before the start or after it, brings no secret to another server', async () => {
  const [own, other, seen, file] = [createCa().pem, createCa('other'), [], join(scratch(), 'ca.pem')];
  const server = createHttpsServer(other.issue('keys'), (req, res) =>
    res.end(void seen.push(req.headers.authorization)),
  );
  const keyServer = {
    url: `https://127.0.0.1:${await listen(server)}`,
    'ca-file': file,
    headers: LOCKED.upstream.headers,
  };
  writeFileSync(file, own);
  const gate = await spawnGate({ ...OWNED, 'key-server': keyServer });
  const { config_digest: digest } = JSON.parse((await teegate(['check', '--json', '-c', gate.file])).stdout);
  const policy = { ...POLICY, validation_rules: { 'data.config_digest': digest } };

  writeFileSync(file, other.pem);
  const later = await spawnServer(['-c', gate.file, '--simulate']);
  expect(await unlock(later, { policy })).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('config_digest'),
  });
  expect(await unlock(gate, { policy })).toEqual(UNLOCKED);
  expect(await reload(gate, {})).toContain('cannot change its digest');
  expect((await send(gate.port, '/', { headers: { authorization: 'Bearer customer' } })).status).toBe(503);
  expect(seen).toEqual([]);
});

it('no secret goes in clear beyond loopback, even where prompts may', async () => {
  const upstream = { ...LOCKED.upstream, url: 'http://vllm:8000', 'allow-plain-http': true };
  for (const settings of [{ upstream }, { upstreams: [{ ...upstream, models: 'm' }] }])
    await expect(configFrom({ ...OWNED, ...settings })).rejects.toThrow(
      'a secret in its headers would go to vllm:8000',
    );
});

it.each(PROTOCOLS)('forwards no TRACE, whose reply would show the secret to its caller, over %s', async (protocol) => {
  const gate = await spawnGate(LOCKED);
  await unlock(gate);
  const { status, text } = await send(gate.port, '/', { method: 'TRACE', protocol });
  expect([status, text.includes('hunter2'), gate.upstream.requests.length]).toEqual([405, false, 0]);
});

it('holds only so much of the messages that a stranger never finishes', async () => {
  const gate = await spawnGate({ ...LOCKED, limits: { 'body-timeout': '1h' } });
  const sessions = Array.from({ length: 9 }, () => http2Session(gate.port, { maxSessionMemory: 64 }));
  const statuses = new Set();
  for (const session of sessions)
    for (let stream = 0; stream < 128; stream++) {
      const upload = session.request({ ':path': UNLOCK, ':method': 'POST' }).on('error', () => {});
      upload.on('response', (head) => statuses.add(head[':status'])).write(FULL);
    }
  await eventually(() => [...statuses]).toEqual([503]);
  for (const session of sessions) session.destroy();
  await eventually(() => unlock(gate)).toEqual(UNLOCKED);
});

it('starts once if the message comes twice at once', async () => {
  const gate = await spawnGate({ ...LOCKED, workers: 2 });
  const body = await messageFor(await stated(gate));
  const sessions = [http2Session(gate.port), http2Session(gate.port)];
  await Promise.all(sessions.map((session) => once(session, 'connect')));
  const replies = await Promise.all(sessions.map((session) => send(gate.port, UNLOCK, { body, session })));
  expect(replies.map(({ status }) => status).sort()).toEqual([204, 503]);
});

it('can be unlocked while a required dependency is down, and then waits for it', async () => {
  const metrics = await freePort();
  const dependencies = { endpoints: [`https://127.0.0.1:${await freePort()}`], policy: POLICY, required: true };
  const mtls = saveIdentity(createCa().issue('gate'));
  const gate = await spawnGate({ ...LOCKED, dependencies, mtls, 'metrics-port': metrics });
  expect(await unlock(gate)).toEqual(UNLOCKED);
  expect(await readiness(metrics)).toBe('not ready: a required dependency is not verified');
});

it('a gate that cannot start with its secrets says so to the owner, and exits', async () => {
  const gate = await spawnGate({ ...LOCKED, tls: { cert: 'absent.pem', key: 'absent.pem' } });
  expect(await unlock(gate)).toMatchObject({ status: 1, stderr: expect.stringContaining('could not start') });
  expect(await gate.exited).toBe(2);
  expect(gate.output()).toContain('absent.pem: no such file');
});

it('a locked gate stops at SIGTERM, and startGate can be unlocked too', async () => {
  const patient = { ...LOCKED, 'drain-delay': '1h', 'drain-timeout': '1h', workers: 2 };
  const [spawned, own] = [await spawnGate(patient), await openGate(LOCKED)];
  const session = http2Session(spawned.port);
  session
    .request({ ':path': UNLOCK, ':method': 'POST' })
    .on('error', () => {})
    .write('never ended');
  await send(spawned.port, '/', { session });
  spawned.child.kill('SIGTERM');
  expect(await spawned.exited).toBe(0);
  expect(await unlock(own)).toEqual(UNLOCKED);
  expect(await forwarded(own)).toBe(TOKEN);
  await own.close();
  await expect(send(own.port, '/')).rejects.toThrow('ECONNREFUSED');
});

describe("the image's flags", () => {
  const KEY = 'aB'.repeat(32);
  const sha256 = (key) => createHash('sha256').update(key.toLowerCase()).digest('hex');
  const flagsFor = (file, key) => [
    '--simulate',
    '--ready-file',
    file,
    ...(key ? ['--model-key-sha256', sha256(key)] : []),
  ];

  it.each([1, 2])('write an empty line to a FIFO once all ports are held, with %i workers', async (workers) => {
    const [fifo, main, metrics, own, absent] = [
      join(scratch(), 'ready'),
      await freePort(),
      await freePort(),
      await freePort(),
      await freePort(),
    ];
    execFileSync('mkfifo', [fifo]);
    const mtls = { ...saveIdentity(createCa().issue('gate')), 'listen-port': own };
    const settings = { workers, mtls, 'listen-port': main, 'metrics-port': metrics, 'upstream-port': absent };
    const starting = spawnGate(settings, null, { args: flagsFor(fifo) });
    expect(await readFile(fifo, 'utf8')).toBe('\n');
    for (const port of [main, metrics, own])
      expect((await once(createServer().listen(port, '127.0.0.1'), 'error'))[0].code).toBe('EADDRINUSE');
    await starting;
  });

  it.each([
    [1, OWNED, ['model-key']],
    [2, LOCKED, ['model-key', 'token']],
  ])(
    "take only the model's own key, and give it to the file alone, with %i workers",
    async (workers, config, names) => {
      const file = join(scratch(), 'ready');
      const settings = { ...config, workers, verbose: true, attestation: { gpus: 1 } };
      const gate = await spawnGate(settings, echo, { args: flagsFor(file, KEY) });
      const give = (key) => unlock(gate, { secrets: { token: TOKEN, 'model-key': key } });
      const refused = [
        [undefined, 'the file lacks: model-key'],
        ['cd'.repeat(32), "model-key: it is not the key that this image's model"],
        ...[KEY.slice(1), `${KEY}\n`].map((key) => [key, 'model-key: expected exactly 64 hex digits']),
      ];
      for (const [key, message] of refused)
        expect(await give(key)).toEqual({ status: 2, stdout: '', stderr: expect.stringContaining(message) });
      const data = await stated(gate);
      expect((await send(gate.port, UNLOCK, { body: await messageFor(data) })).text).toContain(
        'model-key: it is missing',
      );
      expect([data.locked.secrets, existsSync(file)]).toEqual([names, false]);
      expect(await reload(gate, { paths: ['/other'] })).toContain('cannot change its digest');

      expect(await give(KEY)).toEqual(UNLOCKED);
      expect(readFileSync(file, 'utf8')).toBe(`${KEY.toLowerCase()}\n`);
      expect(await reload(gate, { paths: ['/other'] })).toContain('cannot change its digest');
      const after = await stated(gate);
      expect([after.config_digest, after.gpus.count]).toEqual([data.config_digest, 1]);
      expect([gate.output(), JSON.stringify(after), (await send(gate.port, '/')).text].join()).not.toMatch(/(ab){16}/i);
      expect(gate.output()).not.toContain('starts unlocked');
    },
  );

  it.each(['01'.repeat(32), `1E${'9'.repeat(62)}`])('take the key %s, which YAML reads as a number', async (key) => {
    const file = join(scratch(), 'ready');
    const gate = await spawnGate(OWNED, echo, { args: flagsFor(file, key) });
    expect(await unlock(gate, { secrets: `model-key: ${key}` })).toEqual(UNLOCKED);
    expect(readFileSync(file, 'utf8')).toBe(`${key.toLowerCase()}\n`);
  });

  it.each([
    [{}, flagsFor('ready', KEY), /2: .*secrets.owner-public-key: required/],
    [OWNED, ['--model-key-sha256', sha256(KEY)], /2: .*needs --ready-file/],
    [OWNED, [...flagsFor('ready'), '--model-key-sha256', ''], /2: .*expected 64 hex digits/],
    [{}, flagsFor(''), /2: .*expected a path/],
    [{ ...OWNED, upstream: { headers: { cookie: 'secret:model-key' } } }, flagsFor('ready', KEY), /2: .*another name/],
    [{}, flagsFor('/absent/ready'), /1: .*cannot write --ready-file/s],
  ])('stop a gate that could not do as they ask (%#)', async (settings, args, message) => {
    await expect(spawnGate(settings, echo, { args })).rejects.toThrow(message);
  });
});

it('check --json names the credentials that are in clear, and the owner', async () => {
  async function check(settings) {
    const file = join(scratch(), 'config.yaml');
    writeFileSync(file, stringify(settings));
    return JSON.parse((await teegate(['check', '--json', '-c', file])).stdout);
  }
  const headers = { Authorization: TOKEN, 'x-api-key': 'secret:key', 'x-region': 'eu' };
  const mixed = await check({
    ...OWNED,
    upstreams: [{ url: 'http://127.0.0.1:1', models: ['m'], headers }],
    'redis-url': 'rediss://gate@redis.test',
    'redis-password': 'hunter2',
    collateral: { 'nvidia-key': 'secret:nvidia' },
    'key-server': { url: 'https://gate:hunter2@keys.test' },
    usage: { url: 'https://hunter2@usage.test' },
  });
  const names = ['key-server.url', 'redis-password', 'upstreams.0.headers.authorization', 'usage.url'];
  expect([mixed.clear_credentials, mixed.config.secrets]).toEqual([names, OWNED.secrets]);
  expect(JSON.stringify(mixed)).not.toContain('hunter2');
  const query = await check({ 'upstream-port': 1, 'redis-url': 'rediss://redis.test?password=hunter2' });
  expect([query.clear_credentials, query.config.secrets]).toEqual([['redis-url'], {}]);
  expect((await check({ ...LOCKED, 'upstream-port': 1 })).clear_credentials).toEqual([]);
});

describe('--watch', () => {
  /** Each simulated SEV-SNP gate has a chip of its own, and all simulated TDX gates have one chip. */
  const start = (port, platform) =>
    spawnGate({ ...LOCKED, 'listen-port': port }, echo, { args: ['--simulate', platform] });
  const kill = (gate) => gate.child.kill('SIGKILL') && gate.exited;
  const evidenceOf = (gate) => verifyServer(gate.url, { allowSimulated: true });

  function watch(gate, files) {
    const child = spawn(process.execPath, [CLI, ...argumentsFor(gate, files), '--watch']);
    onTestFinished(() => child.kill('SIGKILL'));
    let output = '';
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
    return () => output;
  }

  async function tdxPolicy(rules) {
    const gate = await start(0, 'tdx');
    const { launch_digest: digest, platform_data: fields } = (await evidenceOf(gate)).claims;
    const pins = Object.fromEntries(['rt_mr1', 'rt_mr2', 'rt_mr3', ...rules].map((name) => [name, fields[name]]));
    return { measurements: [digest], 'pins-cover': 'workload', validation_rules: pins };
  }

  it('unlocks the gate again on its first chip, and on no other that a deny list merely leaves out', async () => {
    const port = await freePort();
    const policy = [
      await tdxPolicy([]),
      { ...POLICY, validation_rules: { chip_id: { deny_list: ['01'.repeat(64)] } } },
    ];
    let output;
    for (let boot = 0; boot < 2; boot++) {
      const gate = await start(port, 'tdx');
      output ??= watch(gate, { policy });
      await eventually(() => forwarded(gate)).toBe(TOKEN);
      await kill(gate);
    }
    const moved = await start(port, 'snp');
    await eventually(output).toContain('the gate has moved to the chip_id');
    expect((await stated(moved)).locked).toBeDefined();
  });

  it('waits for a gate that is down only if the policy pins a chip, and then takes no other', async () => {
    const port = await freePort();
    const url = `https://127.0.0.1:${port}`;
    const unpinned = await teegate([...argumentsFor({ url }), '--watch']);
    expect(unpinned).toMatchObject({ status: 3, stderr: expect.stringContaining('only if the policy pins') });

    const output = watch({ url }, { policy: [POLICY, await tdxPolicy(['ppid'])] });
    await eventually(output).toContain('ECONNREFUSED');
    const other = await start(port, 'snp');
    await eventually(output).toContain('the gate has moved to the chip_id');
    expect((await stated(other)).locked).toBeDefined();
    await kill(other);
    const pinned = await start(port, 'tdx');
    await eventually(() => forwarded(pinned)).toBe(TOKEN);
  });

  it('follows the gate to a chip that the policy pins', async () => {
    const port = await freePort();
    const first = await start(port, 'snp');
    watch(first, { policy: [POLICY, await tdxPolicy(['ppid'])] });
    await eventually(() => forwarded(first)).toBe(TOKEN);
    await kill(first);
    const second = await start(port, 'tdx');
    await eventually(() => forwarded(second)).toBe(TOKEN);
  });

  it('takes on a gate that it did not unlock only if the policy pins its chip', async () => {
    const gate = await spawnGate({}, echo, { args: ['--simulate', 'tdx'] });
    const unpinned = watch(gate, { policy: await tdxPolicy([]) });
    await eventually(unpinned).not.toBe('');
    expect(unpinned()).toContain('pin its ppid');
    await eventually(watch(gate, { policy: await tdxPolicy(['ppid']) })).toBe('The gate is not locked.\n');
  });

  it('ends if its first try is refused', async () => {
    const gate = await spawnGate(LOCKED);
    expect((await teegate([...argumentsFor(gate, { signer: createSigner() }), '--watch'])).status).toBe(2);
  });
});

describeWith(FUSE, 'a machine whose evidence names no chip', () => {
  it('can be unlocked, but not watched', async () => {
    const { root, collateral } = (await standInMachine('snp', { cpu: { signer: 'vlek', table: ['leaf'] } })).options;
    const machine = { attestation: { 'device-root': root }, collateral: { 'kds-url': collateral.kdsUrl } };
    const gate = await spawnGate({ ...LOCKED, ...machine }, echo, { args: [] });
    const policy = { ...POLICY, validation_rules: { chip_id: '00'.repeat(64) } };
    const watched = await teegate([...argumentsFor(gate, { policy }), '--watch']);
    expect(watched).toMatchObject({ status: 1, stderr: expect.stringContaining('names no chip') });
    expect(await unlock(gate, { policy })).toEqual(UNLOCKED);
  });
});

describeWith(['redis-server'], 'a secret redis-password', () => {
  it('opens Redis', async () => {
    const [port, metrics] = [await freePort(), await freePort()];
    await startService(
      'redis-server',
      ['--port', port, '--bind', '127.0.0.1', '--save', '', '--requirepass', 'p@ss/word'],
      port,
    );
    const redis = { 'redis-url': `redis://127.0.0.1:${port}`, 'redis-password': 'secret:redis' };
    const gate = await spawnGate({ ...OWNED, ...redis, 'metrics-port': metrics });
    expect(await unlock(gate, { secrets: { redis: 'p@ss/word' } })).toEqual(UNLOCKED);
    await eventually(async () => (await scrape(metrics)).teegate_redis_up).toBe(1);
  });
});

describeWith(PEBBLE, 'a secret acme.account-key', () => {
  it('orders only once unlocked, with the same account at each start, and stays off the disk', async () => {
    const [pebble, key] = [await startPebble(), generateKey().pem];
    const accounts = [];
    for (const domain of ['a.teegate.test', 'b.teegate.test']) {
      const [folder, before] = [scratch(), pebble.output().length];
      const acme = { ...pebble.acme, 'account-key': 'secret:acme' };
      const gate = await spawnGate({ ...OWNED, domain, acme, 'listen-port': pebble.tlsPort, 'cache-dir': folder });
      expect((await stated(gate)).locked.secrets).toEqual(['acme']);
      expect(pebble.output().slice(before)).not.toContain('order-plz');
      expect(await unlock(gate, { secrets: { acme: key } })).toEqual(UNLOCKED);
      const trusting = { ca: await pebble.root(), servername: domain, rejectUnauthorized: true };
      await eventually(async () => (await send(gate.port, '/', trusting).catch(() => {}))?.status).toBe(200);
      expect(pebble.output().slice(before)).toContain('order-plz');
      accounts.push(gate.logs().find(({ account }) => account).account);
      expect(readdirSync(folder).filter((name) => name.startsWith('account'))).toEqual([]);
      gate.child.kill('SIGKILL');
      await gate.exited;
    }
    expect(accounts).toEqual([expect.stringContaining('/my-account/'), accounts[0]]);
  });
});

it('a gate makes its key for receipts only once it is unlocked', async () => {
  const gate = await spawnGate({ ...LOCKED, receipts: true });
  expect((await stated(gate)).receipt_key).toBeUndefined();
  expect(await unlock(gate)).toEqual(UNLOCKED);
  const signed = [];
  const onReceipt = (_, receipt) => void signed.push(receipt.config_digest);
  const client = attestedFetch({ policy: POLICY, allowSimulated: true, offline: true, onReceipt });
  onTestFinished(client.close);
  await client(gate.url);
  expect(signed).toEqual([(await stated(gate)).config_digest]);
});
