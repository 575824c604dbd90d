import { writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { simulateSnp } from '../../src/testing.ts';
import { verify } from '../../src/verify/index.ts';
import { createCa } from '../support/ca.js';
import { scratch, teegate } from '../support/cli.js';
import { attestationDocument } from '../support/dependency.js';
import { startPublisher } from '../support/endorsements.js';
import { expectOnly, json, namesOf, sha } from '../support/evidence.js';
import { echo, eventually, http2Session, openGate, readiness, send, spawnGate, spawnServer } from '../support/gate.js';
import { freePort, listen } from '../support/servers.js';
import { saveIdentity } from '../support/services.js';
import { githubBuild } from '../support/sigstore.js';

const OURS = '/.well-known/teegate-attestation';
const FRESH = `${OURS}?nonce=01`;
const API = '/api/v1/attestation';
const ca = createCa();
const at = (port) => `https://127.0.0.1:${port}${API}`;

/** A gate as a process of its own, with an mTLS port. */
async function service(name, dependencies, { port = 0, simulate = 'snp', ...settings } = {}) {
  const identity = ca.issue(name);
  const files = saveIdentity(identity);
  const gate = await spawnGate({ mtls: { ...files, 'listen-port': port }, dependencies, ...settings }, echo, {
    args: ['--simulate', simulate],
  });
  return { ...gate, identity, files, endpoint: at(gate.mtlsPort) };
}

async function measurementOf(port) {
  return (await verify((await send(port, OURS)).bytes, { allowSimulated: true })).claims.launch_digest;
}

/** The reply is opaque, and the log has the cause under the reply's request id. */
async function expectFailure(gate, cause, status = 500) {
  const reply = await send(gate.port, FRESH);
  expect([reply.status, reply.text]).toEqual([status, expect.not.stringMatching(/127\.0|measurement|limit|deadline/)]);
  await eventually(() => gate.logs().find((line) => line.request_id === reply.headers['x-request-id'])?.error).toMatch(
    cause,
  );
}

describe('dependencies', () => {
  it('in a diamond verify from outside, and a wrong measurement in C fails', async () => {
    const c = await service('c', undefined, { simulate: 'tdx' });
    const pinned = { url: c.endpoint, policy: { measurements: [await measurementOf(c.port)] } };
    const b = await service('b', { endpoints: [pinned] });
    const a = await service('a', { endpoints: [b.endpoint, pinned] });
    const { status, stdout } = await teegate(['verify', a.url, '--allow-simulated', '--offline', '--json']);
    const shape = ({ platform, data, dependencies }) => [platform, data.tls.client, dependencies.map(shape)];
    const [fromA, fromB] = [a.identity.fingerprint, b.identity.fingerprint];
    expect([status, shape(JSON.parse(stdout))]).toEqual([
      0,
      [
        'snp',
        undefined,
        [
          ['snp', fromA, [['tdx', fromB, []]]],
          ['tdx', fromA, []],
        ],
      ],
    ]);
    expect((await verify((await send(a.port, OURS)).bytes, { allowSimulated: true })).dependencies).toHaveLength(2);

    const strictB = await service('b', { endpoints: [c.endpoint], policy: { measurements: ['00'.repeat(48)] } });
    await expectFailure(await service('a', { endpoints: [strictB.endpoint, c.endpoint] }), /answered 500/);
    await expectFailure(strictB, /measurement/i);
  }, 120_000);

  it('cannot be added, swapped or removed by a relay', async () => {
    const a = await service('a', { endpoints: [(await service('b')).endpoint] });
    const lone = await service('lone');
    const relay = await simulateSnp();
    const [document, alone] = await Promise.all([a, lone].map(async ({ port }) => (await send(port, FRESH)).json));
    const ownFor = ({ data }) =>
      attestationDocument(relay, {
        nonce: sha(512, JSON.stringify(data)).toString('hex'),
        tls: { client: data.tls.private },
      });
    const verdict = (whole, changes) => verify(json({ ...whole, ...changes }), { allowSimulated: true });
    expect(namesOf(await verdict(document), 'passed')).toContain('dependency-list');
    for (const [whole, changes] of [
      [document, { dependencies: [...document.dependencies, ownFor(document)] }],
      [document, { dependencies: [ownFor(document)] }],
      [document, { dependencies: [ownFor(document)], dependency_signature: undefined }],
      [document, { dependencies: undefined }],
      [alone, { dependencies: [ownFor(alone)] }],
    ]) {
      await expectOnly(verdict(whole, changes), 'dependency-list', 'binding-mismatch');
    }
  });

  it('that are down do not let callers fill the queue for the device', async () => {
    const { port, reload } = await openGate({
      mtls: saveIdentity(ca.issue('a')),
      dependencies: { endpoints: [at(await freePort())] },
      attestation: { 'simulated-delay': '200ms', timeout: '2s' },
    });
    const session = http2Session(port);
    for (let n = 0; n < 25; n++) expect((await send(port, OURS, { session })).status).toBe(500);
    await expect(reload({ paths: ['/a'] })).resolves.toBeUndefined();
  });

  it('are fetched once for a batch', async () => {
    const b = await service('b', undefined, { verbose: true, attestation: { 'simulated-delay': '300ms' } });
    const a = await service('a', { endpoints: [b.endpoint] });
    const session = http2Session(a.port);
    const replies = await Promise.all(Array.from({ length: 30 }, () => send(a.port, FRESH, { session })));
    const batches = new Set(replies.map(({ json }) => json.data.batch_root)).size;
    expect(batches).toBeLessThan(5);
    await eventually(() => b.logs().filter(({ route }) => route === API).length).toBe(batches);
  });

  it('in a cycle give 409', async () => {
    const port = await freePort();
    const b = await service('b', { endpoints: [at(port)] });
    await expectFailure(await service('a', { endpoints: [b.endpoint] }, { port }), /cycle/, 409);
  });

  it.each([
    ['hang', () => {}, /deadline/],
    ['send too much', (_, res) => res.end(Buffer.alloc(4 * 2 ** 20 + 1, ' ')), /limit of 4194304 bytes/],
  ])('that %s fail in bounded time, while proxying goes on', async (_, handler, cause) => {
    const port = await listen(createServer(ca.issue('bad'), handler));
    const a = await service('a', { endpoints: [at(port)], timeout: '2s' });
    await expectFailure(a, cause);
    expect((await send(a.port, '/')).status).toBe(200);
  });

  it('that are required stop traffic while they fail', async () => {
    const [port, metrics] = [await freePort(), await freePort()];
    const a = await service(
      'a',
      { endpoints: [at(port)], required: true, 'check-interval': '200ms' },
      { 'metrics-port': metrics },
    );
    const condition = async () => [await readiness(metrics), (await send(a.port, '/')).status];
    const halted = ['not ready: a required dependency is not verified', 503];
    expect(await condition()).toEqual(halted);
    const b = await service('b', undefined, { port });
    await eventually(condition).toEqual(['ready', 200]);
    b.child.kill('SIGKILL');
    await eventually(condition).toEqual(halted);
  });
});

it("the mTLS port admits only its authority's clients, names them, and takes up a new set of files whole", async () => {
  const gate = await service('a');
  const as = ({ cert, key }, path = API, headers = {}) => send(gate.mtlsPort, path, { cert, key, headers });
  const client = ca.issue('client');
  const own = gate.identity.fingerprint;
  expect((await as(client)).json.data.tls).toMatchObject({ client: client.fingerprint, private: own, public: own });
  expect((await as(client, '/')).json.headers['x-teegate-client-cert']).toBe(client.fingerprint);
  expect((await as(client, API, { 'x-attestation-path': 'a,b,c,d,e,f,g,h,i' })).status).toBe(400);

  const other = createCa('another CA');
  const [stranger, renewed] = [other.issue('client'), other.issue('a')];
  for (const refused of [{}, stranger]) await expect(as(refused)).rejects.toThrow();
  writeFileSync(gate.files.ca, other.pem);
  await eventually(gate.output).toContain('the old ones stay in service');
  await expect(as(stranger)).rejects.toThrow();
  saveIdentity(renewed, dirname(gate.files.ca));
  await eventually(() => as(stranger).then(({ json }) => json.data.tls.private, String)).toBe(renewed.fingerprint);
  await expect(as(client)).rejects.toThrow();
});

it("a gate's own endorsement is checked at start-up and for each attestation, and recovers without a restart", async () => {
  const publisher = await startPublisher({ headers: { 'cache-control': 'max-age=1' } });
  const golden = { sevsnp: await measurementOf((await openGate()).port) };
  const info = join(scratch(), 'build-info.json');
  writeFileSync(info, JSON.stringify(githubBuild()));
  const url = publisher.publish('/golden.json', { sevsnp: '00'.repeat(48) });
  const settings = {
    attestation: { 'build-info': info },
    endorsements: { urls: [url], 'ca-file': publisher.caFile, 'trusted-root': publisher.trustedRootFile },
  };
  await expect(openGate(settings)).rejects.toMatchObject({ code: 'policy-violation' });

  publisher.publish('/golden.json', golden);
  const { port } = await openGate(settings);
  expect((await send(port, FRESH)).json.data).toMatchObject({ endorsements: [url], build_info: githubBuild() });
  publisher.files.clear();
  await eventually(async () => (await send(port, FRESH)).status).toBe(500);
  publisher.publish('/golden.json', golden);
  await eventually(async () => (await send(port, FRESH)).status).toBe(200);
});

describe("behind Envoy, from attestation-server's config", () => {
  async function sidecar(toml = '', env = {}) {
    const folder = scratch();
    const identity = ca.issue('sidecar');
    saveIdentity(identity, folder);
    writeFileSync(join(folder, 'build.json'), JSON.stringify(githubBuild()));
    writeFileSync(join(folder, 'endorsements.json'), '[]');
    const files =
      '[paths]\nbuild_info = "build.json"\nendorsements = "endorsements.json"\n[tls.private]\ncert_path = "cert.pem"\nkey_path = "key.pem"\nca_path = "ca.pem"';
    writeFileSync(join(folder, 'config.toml'), `${files}\n[report.evidence]\nsevsnp = true\n${toml}`);
    const variables = {
      ATTESTATION_SERVER_SERVER_PORT: '0',
      ATTESTATION_SERVER_ENDORSEMENTS_COSIGN_VERIFY: 'false',
      ...env,
    };
    const { port } = await spawnServer(
      ['--config-file', join(folder, 'config.toml'), '--log-level', 'info', '--simulate'],
      { env: variables },
    );
    return {
      identity,
      get: (headers, path = `${API}?nonce=0a`) => fetch(`http://127.0.0.1:${port}${path}`, { headers }),
    };
  }
  const hash = 'ab'.repeat(32);
  const forwarded = { 'x-forwarded-client-cert': `By=spiffe://a;Hash=${hash};Subject="CN=a,O=b"` };

  it('believes one forwarded certificate, states the build and named variables, and serves nothing else', async () => {
    const { get, identity } = await sidecar('[report.user_data]\nenv = ["REGION", "UNSET"]', {
      REGION: '<north>',
      OTHER: 'x',
    });
    const { data } = await verify(Buffer.from(await (await get(forwarded)).text()), { allowSimulated: true });
    expect([data.nonce, data.tls, data.user_data, data.build_info]).toEqual([
      '0a',
      { client: hash, private: identity.fingerprint },
      { env: { REGION: '<north>' } },
      githubBuild(),
    ]);
    for (const value of [undefined, `Hash=${hash},Hash=${hash}`, 'Hash=zz'])
      expect((await get(value && { 'x-forwarded-client-cert': value })).status).toBe(400);
    expect([(await get({}, '/')).status, (await get({}, OURS)).status]).toEqual([404, 404]);
  });

  it('names the public certificate for edge callers, and limits them alone, by the address that Envoy gives', async () => {
    const toml =
      '[tls.public]\ncert_path = "cert.pem"\nkey_path = "key.pem"\nskip_verify = true\n[ratelimit]\nenabled = true\nrequests_per_second = 0.01\nstall_timeout = "100ms"';
    const { get, identity } = await sidecar(toml);
    const edge = { 'x-envoy-original-ip': '192.0.2.1' };
    expect((await (await get(edge)).json()).data.tls.public).toBe(identity.fingerprint);
    const statuses = [];
    for (const headers of [edge, { ...edge, ...forwarded }, { 'x-forwarded-for': '192.0.2.2, 192.0.2.1' }])
      statuses.push((await get(headers)).status);
    expect(statuses).toEqual([429, 200, 200]);
  });

  it.each([
    ['[secure_boot]\nenforce = true', { TEEGATE_ATTESTATION_DEVICE_ROOT: '/nonexistent' }, 'Secure Boot is required'],
    ['', { ATTESTATION_SERVER_ENDORSEMENTS_COSIGN_VERIFY: 'true' }, 'names no endorsement'],
  ])('refuses to start as the original does (%#)', async (toml, env, message) => {
    await expect(sidecar(toml, env)).rejects.toThrow(message);
  });
});
