/** What the settings that hold URLs send, and what they keep off the host's network. */
import { createServer } from 'node:http';
import { describe, expect, it } from 'vitest';
import { setValue } from '../../src/config/layer.ts';
import { configFrom } from '../../src/config/resolve.ts';
import { teegate } from '../support/cli.js';
import { bearer, eventually, openGate, send, spawnGate, startUpstream } from '../support/gate.js';
import { ask, startModel, startReceiver } from '../support/inference.js';
import { listen } from '../support/servers.js';

const startService = async () => {
  const { port, requests } = await startUpstream((_, res) => res.end('{"keys":[]}'));
  return { url: `http://127.0.0.1:${port}/`, requests };
};
const withLogin = (url) => url.replace('//', '//gate:hunter%402@');
const BASIC = `Basic ${btoa('gate:hunter@2')}`;
const jwtAt = (url) => ({ 'jwks-url': url, issuer: 'issuer', audience: 'gate' });

describe('an upstream over plain HTTP', () => {
  it.each([
    'http://10.0.0.7:8000',
    'HTTP://vllm',
    'http://[fd00::7]',
    'http://127.0.0.1.test',
    'http://localhost.test',
  ])('at %s needs allow-plain-http', async (url) => {
    await expect(configFrom({ upstream: { url } })).rejects.toThrow(/in clear.*upstream\.allow-plain-http/);
    const [plain, allowed] = [{ url }, { url, 'allow-plain-http': true }];
    expect((await configFrom({ upstream: allowed })).upstream.url).toBe(url);
    const listing = (...entries) => configFrom({ upstreams: entries.map((entry) => ({ ...entry, models: 'a' })) });
    await expect(listing(allowed, plain)).rejects.toThrow(/in clear.*allow-plain-http/);
    expect((await listing(allowed)).upstreams[0].url).toBe(url);
  });

  it.each(['http://127.0.0.1:1', 'http://127.8.0.1', 'http://localhost', 'http://[::1]', 'https://vllm'])(
    'on loopback, or over TLS, needs no setting: %s',
    async (url) => expect((await configFrom({ upstream: { url } })).upstream.url).toBe(url),
  );
});

describe('credentials', () => {
  it("in the URL of a key server or a key set are sent, and are in neither the log nor check's output", async () => {
    const [keys, keySet] = [await startService(), await startService()];
    const gate = await spawnGate({ 'key-server': { url: withLogin(keys.url) }, jwt: jwtAt(withLogin(keySet.url)) });
    expect((await send(gate.port, '/', { headers: bearer('any') })).status).toBe(200);
    expect([keys, keySet].map(({ requests }) => requests[0].headers.authorization)).toEqual([BASIC, BASIC]);
    const { status, stdout } = await teegate(['check', '--json', '-c', gate.file]);
    expect([status, gate.output() + stdout]).toEqual([0, expect.not.stringContaining('hunter')]);
  });

  it('in key-server.headers are sent, and a reload changes them', async () => {
    const { url, requests } = await startService();
    const settings = (token) => ({ 'key-server': { url, headers: { Authorization: token } } });
    const { port, reload } = await openGate(settings('Bearer one'));
    await send(port, '/', { headers: bearer('any') });
    await reload(settings('Bearer two'));
    await send(port, '/', { headers: bearer('any') });
    expect(requests.map(({ headers }) => headers.authorization)).toEqual(['Bearer one', 'Bearer two']);
  });

  const refusal = (name, value) => {
    const settings = { 'upstream-port': 1 };
    setValue(settings, name, value);
    return configFrom(settings).then(JSON.stringify, ({ message }) => message);
  };
  const BASES = ['kds', 'pcs', 'rim', 'ocsp']
    .map((name) => `collateral.${name}-url`)
    .concat('attestation.metadata-url');

  it.each(['upstream.url', 'acme.directory', 'dependencies.endpoints', 'endorsements.urls', ...BASES])(
    'in %s, which would not send them, are refused',
    async (name) => {
      const message = await refusal(name, withLogin(name.includes('metadata') ? 'http://a.test' : 'https://a.test'));
      expect(message).toMatch(RegExp(`${name}(.url)?: a user and password`));
      expect(message).not.toContain('hunter');
    },
  );

  it.each(BASES)('in the query of %s, which would not send it, are refused', async (name) => {
    expect(await refusal(name, 'http://a.test/?token=hunter2')).toBe(
      `config: ${name}: a query in this URL would not be sent; remove it`,
    );
  });

  it.each(['key-server', 'usage'])('are refused in both the URL and the headers of %s', async (name) => {
    const both = { url: withLogin('https://a.test'), headers: { authorization: 'x' } };
    expect(await refusal(name, both)).toContain('remove one of the two');
  });

  it("for NVIDIA's services are not sent in clear", async () => {
    expect(await refusal('collateral', { 'nvidia-key': 'k', 'ocsp-url': 'http://a.test' })).toContain('sent in clear');
  });
});

it('keys and records for a service on loopback do not go through an outbound proxy', async () => {
  const seen = [];
  const proxy = createServer((req, res) => res.writeHead(502).end(void seen.push(req.url)));
  proxy.on('connect', (req, socket) => socket.end(void seen.push(req.url)));
  const address = `http://127.0.0.1:${await listen(proxy)}`;
  const [keys, keySet, receiver] = [await startService(), await startService(), await startReceiver()];
  const settings = {
    'upstream-port': (await startModel()).port,
    'allow-outbound-proxy': true,
    'key-server': { url: keys.url },
    jwt: jwtAt(keySet.url),
    usage: { url: receiver.url },
  };
  const { port } = await spawnGate(settings, null, { env: { http_proxy: address, no_proxy: '', NO_PROXY: '' } });
  expect((await ask(port)).status).toBe(200);
  await eventually(() => receiver.requests.length).toBe(1);
  expect([seen, keySet.requests.length]).toEqual([[], 1]);
});
