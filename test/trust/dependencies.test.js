import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCollateralSource } from '../../src/collateral/index.ts';
import { simulateSnp, simulateTdx, startKds, startPcs } from '../../src/testing.ts';
import { createDependencies } from '../../src/trust/dependencies.ts';
import { createEndorsements } from '../../src/trust/endorsements/index.ts';
import { DependencyCycleError } from '../../src/trust/path.ts';
import { createCa } from '../support/ca.js';
import { attestationDocument, startDependency } from '../support/dependency.js';
import { startPublisher } from '../support/endorsements.js';
import { eventually } from '../support/gate.js';
import { githubBuild } from '../support/sigstore.js';

const ca = createCa();
const [parent, child] = [ca.issue('parent'), ca.issue('child')];
const OTHER = 'ee'.repeat(32);
let snp;
beforeAll(async () => {
  snp = await simulateSnp();
});

const text = (data, simulator = snp) => `${JSON.stringify(attestationDocument(simulator, data), null, '\t')}\n`;
const honest = (data, response) => response.end(text(data));
const stating = (changes) => (data, response) =>
  honest({ ...data, ...changes, tls: { ...data.tls, ...changes.tls } }, response);

function fetchFrom(endpoints, options, round) {
  const dependencies = createDependencies({ endpoints, credentials: () => parent, allowSimulated: true, ...options });
  return dependencies.fetchAll({ nonce: randomBytes(64), path: ['a', 'b'], requestId: 'request-1', ...round });
}

it('asks all dependencies at once, and returns their bytes unchanged and in order', async () => {
  const sent = [];
  const waiting = [];
  const together = (index, simulator) => (data, response) => {
    sent[index] = text(data, simulator);
    if (waiting.push(() => response.end(sent[index])) === 2) for (const answer of waiting.reverse()) answer();
  };
  const first = await startDependency(child, together(0, snp));
  const second = await startDependency(ca.issue('other'), together(1, await simulateTdx()));
  const nonce = randomBytes(64);
  const endpoints = [{ url: first.url, policy: { measurements: [snp.measurement] } }, { url: `${second.url}/own?a=1` }];
  expect((await fetchFrom(endpoints, {}, { nonce })).map(String)).toEqual(sent);
  expect([first.requests[0].url, second.requests[0].url]).toEqual(['/api/v1/attestation', '/own?a=1']);
  expect(first.requests[0].headers).toMatchObject({
    'x-attestation-nonce': nonce.toString('hex'),
    'x-attestation-path': 'a,b',
    'x-request-id': 'request-1',
  });
});

it('presents the certificate that is current', async () => {
  const { url } = await startDependency(child, honest);
  const renewed = ca.issue('parent');
  const credentials = vi.fn().mockReturnValueOnce(parent).mockReturnValue(renewed);
  const { fetchAll } = createDependencies({ endpoints: [{ url }], credentials, allowSimulated: true });
  for (const { fingerprint } of [parent, renewed]) {
    const [reply] = await fetchAll({ nonce: randomBytes(64), path: ['a'], requestId: 'r' });
    expect(JSON.parse(reply).data.tls.client).toBe(fingerprint);
  }
});

it.each([
  ['a replayed nonce', stating({ nonce: OTHER }), /nonce/],
  ['another client', stating({ tls: { client: OTHER } }), /data.tls.client/],
  ['no client', stating({ tls: { client: undefined } }), /data.tls.client/],
  ['a relayed document', stating({ tls: { private: OTHER } }), /this connection's certificate/],
  ['changed data', (data, response) => response.end(text(data).replace('"test"', '"text"')), /not for the document/],
  ['a byte-order mark', (data, response) => response.end(`\ufeff${text(data)}`), /plain JSON/],
  ['trailing members', (data, response) => response.end(`${text(data)}],"x":[0`), /plain JSON/],
  ['over 4 MiB', (data, response) => response.end(text(data).padEnd(4 * 2 ** 20 + 1)), /limit of 4194304/],
  ['an error', (_, response) => response.writeHead(500).end(), /answered 500/],
  ['a redirect', (_, response) => response.writeHead(302, { location: '/' }).end(), /answered 302/],
])('refuses %s, and names the dependency', async (_, respond, reason) => {
  const { url } = await startDependency(child, respond);
  const error = await fetchFrom([{ url }]).catch((error) => error);
  expect(error).toMatchObject({ name: 'DependencyError', message: expect.stringMatching(reason) });
  expect(error.message).toContain(url);
});

it('refuses a wrong measurement, and simulated evidence at a real gate', async () => {
  const { url } = await startDependency(child, honest);
  await expect(fetchFrom([{ url, policy: { measurements: ['ee'.repeat(48)] } }])).rejects.toThrow(snp.measurement);
  await expect(fetchFrom([{ url }], { allowSimulated: false })).rejects.toMatchObject({ cause: { code: 'simulated' } });
});

it('refuses a dependency without a valid CRL, unless revocation is skipped', async () => {
  const endpoints = [
    await startDependency(child, (data, response) => response.end(text(data, { ...snp, collateral: {} }))),
  ];
  await expect(fetchFrom(endpoints)).rejects.toMatchObject({ cause: { code: 'collateral-unavailable' } });
  expect(await fetchFrom(endpoints, { skip: ['revocation'] })).toHaveLength(1);
});

it("holds a dependency to AMD's floors even without collateral", async () => {
  const old = snp.with({ tcb: { snp: 8 } });
  const endpoints = [await startDependency(child, (data, response) => response.end(text(data, old)))];
  await expect(fetchFrom(endpoints, { skip: ['revocation', 'tcb'] })).rejects.toThrow('AMD-SB-3020');
});

describe("the vendor's revocation lists", () => {
  const HOUR = 3_600_000;
  const advance = (ms) => vi.setSystemTime(Date.now() + ms);

  /** `round()` resolves to `passed` or an error code. The vendor's service answers from `published`. */
  async function setUp(simulator, start, published) {
    vi.useFakeTimers({ toFake: ['Date'] });
    onTestFinished(() => vi.useRealTimers());
    const vendor = await start(published);
    onTestFinished(vendor.close);
    const { fetchAll } = createDependencies({
      endpoints: [await startDependency(child, (data, response) => response.end(text(data, simulator)))],
      credentials: () => parent,
      allowSimulated: true,
      source: createCollateralSource({ kdsUrl: vendor.url, pcsUrl: vendor.url }),
    });
    const round = () =>
      fetchAll({ nonce: randomBytes(64), path: ['a'], requestId: 'r' }).then(
        () => 'passed',
        ({ cause }) => cause.code,
      );
    return { vendor, round };
  }

  it.each([
    ['AMD', simulateSnp, startKds, 'ask', (chip) => chip],
    ['Intel', simulateTdx, startPcs, 'pck', ({ collateral }) => collateral.intel],
  ])('from %s overrule an older one that a dependency staples', async (_, simulate, start, revoked, served) => {
    const simulator = await simulate();
    const published = [served(simulator)];
    const { round } = await setUp(simulator, start, published);
    expect(await round()).toBe('passed');
    published[0] = served(simulator.with({ certificates: { [revoked]: { revoked: true } } }));
    await eventually(() => {
      advance(2 * HOUR);
      return round();
    }).toBe('revoked');
  });

  it('are not waited for while a stapled one is valid', async () => {
    const { vendor, round } = await setUp(snp, startKds, [snp]);
    vendor.intercept = () => new Promise(() => {});
    expect([await round(), await round()]).toEqual(['passed', 'passed']);
    await eventually(() => vendor.requests).toHaveLength(1);
  });

  it('are renewed ahead of their expiry, and refuse the dependency once none is left', async () => {
    const lasting = (hours) => snp.with({ crl: { nextUpdate: new Date(Date.now() + hours * HOUR) } });
    const published = [lasting(3)];
    const { vendor, round } = await setUp({ ...snp, collateral: {} }, startKds, published);
    expect(await round()).toBe('passed');
    published[0] = lasting(6);
    advance(2 * HOUR);
    await eventually(() => round().then(() => vendor.requests.filter((path) => path.endsWith('/crl')))).toHaveLength(2);
    vendor.intercept = () => ({ status: 404 });
    advance(2 * HOUR);
    expect(await round()).toBe('passed');
    advance(3 * HOUR);
    expect(await round()).toBe('collateral-unavailable');
  });
});

it('sends nothing to a server under another CA, or without TLS 1.3', async () => {
  const stranger = await startDependency({ ...createCa().issue('child'), ca: ca.pem }, honest);
  const dated = await startDependency(child, honest, { maxVersion: 'TLSv1.2' });
  await expect(fetchFrom([stranger])).rejects.toThrow(/certificate/);
  await expect(fetchFrom([dated])).rejects.toThrow(/protocol version/);
  expect([...stranger.requests, ...dated.requests]).toEqual([]);
});

it('accepts plain HTTP only with proof that a sidecar showed our certificate', async () => {
  const behind = (sidecarClient) => startDependency(child, honest, { sidecarClient });
  expect(await fetchFrom([await behind(parent.fingerprint)])).toHaveLength(1);
  await expect(fetchFrom([await behind(OTHER)])).rejects.toThrow(/data.tls.client/);
});

it.each([
  ['never answers', () => {}],
  ['never finishes', (_, response) => response.write('{')],
])('gives up on a dependency that %s', async (_, respond) => {
  const endpoints = [await startDependency(child, respond)];
  await expect(fetchFrom(endpoints, { timeoutMs: 300 })).rejects.toThrow(/before the deadline/);
});

it('passes on a cycle at once, and hangs up on the rest', async () => {
  let closed;
  const slow = await startDependency(child, (_, response) => {
    closed = once(response, 'close');
  });
  const cyclic = await startDependency(child, async (_, response) => {
    await vi.waitUntil(() => closed !== undefined, 20_000);
    response.writeHead(409).end();
  });
  await expect(fetchFrom([slow, cyclic], { timeoutMs: 600_000 })).rejects.toThrow(DependencyCycleError);
  await closed;
});

it('stops when its caller does', async () => {
  const control = new AbortController();
  const endpoints = [await startDependency(child, () => control.abort(new Error('shutting down')))];
  await expect(fetchFrom(endpoints, {}, { signal: control.signal })).rejects.toThrow(/^shutting down$/);
});

it('verifies what lies below a dependency, and counts it towards the depth', async () => {
  const nesting = (client) => (data, response) => {
    const below = (digest) => [attestationDocument(snp, { nonce: digest.toString('hex'), tls: { client } })];
    response.end(JSON.stringify(attestationDocument(snp, data, below)));
  };
  const endpoints = [await startDependency(child, nesting(child.fingerprint))];
  expect(await fetchFrom(endpoints, {}, { path: [...'abcdef'] })).toHaveLength(1);
  await expect(fetchFrom(endpoints, {}, { path: [...'abcdefg'] })).rejects.toThrow(/over 8 services deep/);
  await expect(fetchFrom([await startDependency(child, nesting(OTHER))])).rejects.toThrow(/dependency 1: /);
});

it("holds a dependency against its endorsement, and the signer against the endpoint's policy", async () => {
  const host = await startPublisher();
  const options = { endorsements: createEndorsements(host.options) };
  async function endorsed(path, sevsnp) {
    const claims = { endorsements: [host.publish(path, { sevsnp })], build_info: githubBuild() };
    return (await startDependency(child, stating(claims))).url;
  }
  const signedBy = (repository) => ({ endorsements: { repository, workflow: '.github/workflows/release.yml' } });
  const url = await endorsed('/good.json', snp.measurement);

  await expect(fetchFrom([{ url }])).rejects.toThrow(/loopback or private address/);
  expect(host.requests).toEqual([]);
  expect(await fetchFrom([{ url, policy: signedBy('example/model') }], options)).toHaveLength(1);
  await expect(fetchFrom([{ url, policy: signedBy('example/other') }], options)).rejects.toThrow(/repository/);
  const stale = { url: await endorsed('/stale.json', 'ee'.repeat(48)), policy: { measurements: [snp.measurement] } };
  await expect(fetchFrom([stale], options)).rejects.toThrow(/is endorsed/);
  const silent = { ...(await startDependency(child, honest)), policy: signedBy('example/model') };
  await expect(fetchFrom([silent], options)).rejects.toThrow(/names none/);
});

describe('a dependency that no policy pins', () => {
  const STRANGER = githubBuild({ repository: 'stranger/model', SourceRepositoryOwnerIdentifier: '666' });
  const OWN = githubBuild({ repository: 'Example/gate' });

  async function endorsedBy(build, { buildInfo, policy, sigstore }) {
    const host = await startPublisher();
    const claims = { endorsements: [host.publish('/a.json', { sevsnp: snp.measurement }, build)], build_info: build };
    const endorsements = createEndorsements({ ...host.options, sigstore: { ...host.options.sigstore, ...sigstore } });
    return fetchFrom([{ ...(await startDependency(child, stating(claims))), policy }], { endorsements, buildInfo });
  }

  it.each([
    ["the gate's own owner", githubBuild(), { buildInfo: OWN }],
    [
      "the owner of the gate's repository",
      githubBuild(),
      { buildInfo: { SourceRepositoryURI: OWN.SourceRepositoryURI } },
    ],
    ['the signer-uri', STRANGER, { sigstore: { signerUri: STRANGER.BuildSignerURI } }],
    ['a signer that fits the pattern', STRANGER, { sigstore: { signerUriRegex: 'https://github.com/stranger/.*' } }],
  ])('passes if it is endorsed by %s', async (_, build, settings) => {
    expect(await endorsedBy(build, settings)).toHaveLength(1);
  });

  it.each([
    ['a stranger', STRANGER, OWN, /repository owner is .*stranger.*signer-uri/],
    ['an owner whose name begins alike', githubBuild({ repository: 'example2/model' }), OWN, /repository owner/],
    ["a new holder of the owner's name", githubBuild({ SourceRepositoryOwnerIdentifier: '666' }), OWN, /owner's id/],
    ['anyone, while the gate has no build-info', githubBuild(), undefined, /names no repository/],
    [
      "anyone, while the gate's build-info is blank",
      githubBuild(),
      { SourceRepositoryOwnerURI: '' },
      /names no repository/,
    ],
  ])('is refused if it is endorsed by %s', (_, build, buildInfo, reason) =>
    expect(endorsedBy(build, { buildInfo })).rejects.toThrow(reason),
  );

  it('is not one whose measurement is pinned', async () => {
    expect(await endorsedBy(STRANGER, { policy: { measurements: [snp.measurement] } })).toHaveLength(1);
  });
});

it('names a bad endpoint or policy at once', () => {
  expect(() => fetchFrom([{ url: 'child:8443' }])).toThrow(/whole http\(s\) URL/);
  expect(() => fetchFrom([{ url: 'https://127.0.0.1', policy: { measurement: [] } }])).toThrow(/measurements/);
});
