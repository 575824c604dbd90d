/** Clients that must reach the gate through a proxy. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { inspect } from 'node:util';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { attestedFetch, verifyServer } from '../../src/client/index.ts';
import { fetchBytes } from '../../src/net/http.ts';
import { writeEndorsement } from '../../src/trust/endorsements/document.ts';
import { verifyTrusted } from '../../src/trust/verify.ts';
import { teegate } from '../support/cli.js';
import { spawnConnect } from '../support/connect.js';
import { attestationDocument } from '../support/dependency.js';
import { startPublisher } from '../support/endorsements.js';
import { openGate } from '../support/gate.js';
import { ca, openGateWithKey, openImpostor, PINNED, pemFiles, relayTo, snp } from '../support/impostors.js';
import { openProxy, proxyEnv } from '../support/proxy.js';
import { freePort, listen } from '../support/servers.js';
import { githubBuild } from '../support/sigstore.js';

const LOGIN = 'ann:p@ss w/ord';
const SECRET = { method: 'POST', body: 'secret prompt' };
const FLAGS = ['--offline', '--allow-simulated', '--allow-proxy', '--measurement', snp.measurement];

function useEnv(variables) {
  for (const [name, value] of Object.entries(proxyEnv(variables))) vi.stubEnv(name, value);
  onTestFinished(vi.unstubAllEnvs);
}

async function post(url, options) {
  const fetch = attestedFetch({ ...PINNED, allowProxy: true, ...options });
  onTestFinished(() => void fetch.close());
  return { ...(await (await fetch(url, SECRET)).json()), checks: fetch.lastResult.checks };
}
const failure = (...args) => post(...args).then(expect.unreachable, (error) => error);

it('proves the connection inside the tunnel, and gives the login to the proxy alone', async () => {
  const [gate, proxy] = await Promise.all([openGate(), openProxy({ login: LOGIN })]);
  useEnv({ HTTPS_PROXY: proxy.url });
  // Only the proxy can resolve this name.
  const { body, headers, checks } = await post(`https://gate.invalid:${gate.port}`);
  expect([body, headers['proxy-authorization']]).toEqual([SECRET.body, undefined]);
  expect(checks.find(({ name }) => name === 'nonce').detail).toContain('exporter');
  expect(proxy.asked).toEqual([`CONNECT gate.invalid:${gate.port}`]);
  expect(proxy.heard()).not.toContain('secret');
});

it("sends nothing through a proxy that opens TLS, even with the gate's key", async () => {
  const gate = await openGateWithKey();
  const inspector = await openImpostor(gate.identity, relayTo(gate));
  useEnv({ HTTPS_PROXY: (await openProxy({ route: () => inspector.port })).url });
  expect((await failure(gate.url)).code).toBe('binding-mismatch');
  expect(inspector.heard()).not.toContain('secret');
});

it("holds the Web PKI to the gate's name, not the proxy's", async () => {
  const gate = await openGateWithKey();
  useEnv({ HTTPS_PROXY: (await openProxy()).url });
  const tls = { ca: ca.pem };
  expect((await post(gate.url, { tls })).body).toBe(SECRET.body);
  expect((await failure(`https://gate.invalid:${gate.port}`, { tls })).code).toBe('untrusted-root');
});

it('uses no proxy unless it is allowed, and names the option if the gate cannot be reached', async () => {
  const [gate, proxy] = await Promise.all([openGate(), openProxy()]);
  useEnv({ HTTPS_PROXY: proxy.url });
  expect((await post(gate.url, { allowProxy: undefined })).body).toBe(SECRET.body);
  await expect(verifyServer(`https://127.0.0.1:${await freePort()}`)).rejects.toThrow(/ECONNREFUSED.*--allow-proxy/);
  expect(proxy.asked).toEqual([]);
});

it.each([
  [{ https_proxy: 'PROXY' }, true],
  [{ HTTP_PROXY: 'PROXY' }, true],
  [{ HTTPS_PROXY: '' }, false],
  [{ HTTPS_PROXY: 'PROXY', NO_PROXY: '*' }, false],
  [{ HTTPS_PROXY: 'PROXY', NO_PROXY: 'other.invalid, LOCALHOST' }, false],
  [{ HTTPS_PROXY: 'PROXY', no_proxy: '.localhost:PORT' }, false],
  [{ HTTPS_PROXY: 'PROXY', NO_PROXY: '*.localhost' }, false],
  [{ HTTPS_PROXY: 'PROXY', NO_PROXY: 'localhost:1,host,a.localhost,,' }, true],
])('with %j, as for every other request, the use of the proxy is %s', async (variables, isUsed) => {
  const [gate, proxy] = await Promise.all([openGate(), openProxy()]);
  const fill = (text) => text.replace('PROXY', proxy.url).replace('PORT', gate.port);
  useEnv(Object.fromEntries(Object.entries(variables).map(([name, text]) => [name, fill(text)])));
  const url = `https://localhost:${gate.port}`;
  await post(url);
  expect(proxy.asked.splice(0).length > 0).toBe(isUsed);
  await expect(fetchBytes(url, { allowProxy: true })).rejects.toThrow('self-signed');
  expect(proxy.asked.length > 0).toBe(isUsed);
});

it('fetches an endorsement through the proxy too', async () => {
  const [host, proxy] = await Promise.all([startPublisher(), openProxy()]);
  useEnv({ HTTPS_PROXY: proxy.url });
  const evidence = Buffer.from(
    JSON.stringify(attestationDocument(snp, { build_info: githubBuild(), endorsements: [host.url('/v1.json')] })),
  );
  host.publish('/v1.json', writeEndorsement(await verifyTrusted(evidence, { allowSimulated: true, offline: true })));
  const endorsements = { repository: 'example/model', workflow: '.github/workflows/release.yml' };
  const options = { policy: { endorsements }, trust: host.options, allowSimulated: true };
  await verifyTrusted(evidence, options);
  expect(proxy.asked).toEqual([]);
  await verifyTrusted(evidence, { ...options, allowProxy: true });
  expect(new Set(proxy.asked)).toEqual(new Set([`CONNECT ${new URL(host.url('')).host}`]));
});

it.each(['/', '?', '#'])('does not take part of a password with %s in it for the host', async (mark) => {
  const [gate, proxy] = await Promise.all([openGate(), openProxy()]);
  useEnv({ HTTPS_PROXY: `http://ann:p@${proxy.host}${mark}word@127.0.0.1:1` });
  for (const error of [await failure(gate.url), await fetchBytes(gate.url, { allowProxy: true }).catch((e) => e)]) {
    expect(error.message).toContain('percent-encoded');
    expect(inspect(error, { depth: 9 })).not.toContain(proxy.host);
  }
  expect(proxy.asked).toEqual([]);
});

describe('a proxy that', () => {
  it.each([
    ['wants a login', { login: LOGIN }, '', /407 and wants a login/],
    ['refuses the login', { login: LOGIN }, 'ann:hunter2@', /407 and refused the login/],
    ['forbids the gate', { route: () => undefined }, 'ann:hunter2@', /opened no tunnel .* answered 403/],
  ])('%s is asked once, and the gate is not dialled without it', async (_, options, user, message) => {
    const [gate, proxy] = await Promise.all([openGate(), openProxy(options)]);
    useEnv({ HTTPS_PROXY: `http://${user}${proxy.host}` });
    const error = await failure(gate.url);
    expect(error.cause.message).toMatch(message);
    expect(inspect(error, { depth: 9 })).not.toContain('hunter2');
    expect([proxy.asked.length, gate.upstream.requests.length]).toEqual([1, 0]);
  });

  it('stays silent is named, and hung up on', async () => {
    const silent = createServer((socket) => socket.resume());
    const closed = once(silent, 'connection').then(([socket]) => once(socket, 'close'));
    useEnv({ HTTPS_PROXY: `http://127.0.0.1:${await listen(silent)}` });
    expect(await failure('https://gate.invalid', { timeoutMs: 300 })).toMatchObject({
      code: 'collateral-unavailable',
      message: expect.stringContaining('no answer from the proxy 127.0.0.1'),
    });
    await closed;
  });

  it('is down, or speaks no HTTP, is named', async () => {
    for (const port of [await freePort(), await listen(createServer((socket) => socket.end('SSH-2.0\r\n')))]) {
      useEnv({ HTTPS_PROXY: `http://127.0.0.1:${port}` });
      await expect(verifyServer('https://gate.invalid', { allowProxy: true })).rejects.toThrow(
        `the proxy 127.0.0.1:${port} opened no tunnel to gate.invalid:443`,
      );
    }
  });

  it.each(['ann:hunter2@127.0.0.1:1', 'socks5://ann:hunter2@127.0.0.1:1'])('is written %s is refused', async (text) => {
    const env = proxyEnv({ HTTPS_PROXY: text });
    for (const command of ['verify', 'connect']) {
      const { status, stderr } = await teegate([command, 'https://gate.invalid', ...FLAGS], { env });
      expect([status, stderr.includes('HTTPS_PROXY must be'), stderr.includes('hunter2')]).toEqual([2, true, false]);
    }
  });
});

describe.each(['http', 'https'])('through an %s proxy', (scheme) => {
  async function setUp() {
    const identity = ca.issue('proxy');
    const [gate, proxy] = await Promise.all([
      openGate(),
      openProxy({ login: LOGIN, tls: scheme === 'https' && identity }),
    ]);
    const env = proxyEnv({ HTTPS_PROXY: proxy.url, NODE_EXTRA_CA_CERTS: pemFiles(identity).ca });
    return { url: `https://gate.invalid:${gate.port}`, env };
  }

  it("verify passes, unless nobody vouches for the proxy's own certificate", async () => {
    const { url, env } = await setUp();
    const verify = async (more) => (await teegate(['verify', url, ...FLAGS], { env: { ...env, ...more } })).status;
    expect([await verify(), await verify({ NODE_EXTRA_CA_CERTS: undefined })]).toEqual([0, scheme === 'http' ? 0 : 3]);
  });

  it('connect carries large requests and replies', async () => {
    const { url, env } = await setUp();
    const local = await spawnConnect(url, FLAGS, { env });
    for (const body of ['a'.repeat(2 ** 21), 'b']) {
      expect((await (await fetch(local.url, { method: 'POST', body })).json()).body === body).toBe(true);
    }
  });
});
