/** Configs as templates, orchestrators and the examples make them. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { variableName, withoutServiceLinks } from '../../src/config/environment.ts';
import { loadConfig } from '../../src/config/load.ts';
import { SETTINGS } from '../../src/config/schema.ts';
import { scratch, teegate } from '../support/cli.js';
import { openGate, send, spawnGate } from '../support/gate.js';
import { ROOT } from '../support/needs.js';

function save(content) {
  const path = join(scratch(), 'shim.yml');
  writeFileSync(path, content);
  return path;
}

/** All that Kubernetes and Docker set for one service. */
function links(service, host = '10.0.0.7') {
  const address = host.includes(':') ? `[${host}]` : host;
  const variables = {
    SERVICE_HOST: host,
    SERVICE_PORT: '9090',
    SERVICE_PORT_HTTP: '9090',
    PORT: `tcp://${address}:9090`,
    PORT_9090_TCP: `tcp://${address}:9090`,
    PORT_9090_TCP_ADDR: host,
    PORT_9090_TCP_PORT: '9090',
    PORT_9090_TCP_PROTO: 'tcp',
    PORT_53_UDP_START: `udp://${address}:53`,
    NAME: `/gate/${service}`,
    ENV_TEEGATE_WORKERS: '4',
  };
  return Object.entries(variables).map(([name, value]) => [variableName('', `${service}-${name}`), value]);
}

describe('service links', () => {
  const names = ['', '-metrics', '-metric', '-upstream', '-listen', '-mtls', '-mtls-listen', '-acme-http', '-redis'];
  const env = Object.fromEntries(
    [...names.map((name) => `teegate${name}`), 'attestation-server'].flatMap((name) => links(name)),
  );

  it('do not stop the gate', async () => {
    const { port } = await spawnGate({}, undefined, { env });
    expect((await send(port, '/')).status).toBe(200);
  });

  it('change no setting, with a file or with variables alone', async () => {
    const file = save('upstream-port: 1\nmetrics-port: 2\n');
    const ipv6 = Object.fromEntries(links('teegate-metrics', 'fd00::7'));
    expect(await loadConfig(file, { ...env, ...ipv6 })).toEqual(await loadConfig(file, {}));
    const own = { TEEGATE_UPSTREAM_PORT: '1' };
    expect(await loadConfig(undefined, { ...env, ...own })).toEqual(await loadConfig(undefined, own));
  });

  it("are never a setting's own variable", () => {
    const all = Object.fromEntries([...SETTINGS.keys()].map((name) => [variableName('TEEGATE_', name), '1']));
    expect(withoutServiceLinks(all)).toEqual(all);
  });

  it.each([
    ['TEEGATE_METRICS_PORT', '909o'],
    ['TEEGATE_METRICS_PORT', 'tcp://:9090'],
    ['TEEGATE_METRICS_PORT', 'http://10.0.0.7:9090'],
    ['TEEGATE_METRIC_PORT', '9090'],
    ['TEEGATE_REDIS_URL', 'tcp://10.0.0.7:6379'],
  ])('do not hide the mistake %s=%s', async (name, value) => {
    const checked = await teegate(['check', '-c', save('upstream-port: 1')], { env: { ...env, [name]: value } });
    expect(checked).toMatchObject({ status: 2, stderr: expect.stringContaining(`${name}: `) });
  });
});

it('the Ollama example lets through what its clients ask for, and nothing that changes models', async () => {
  const { paths } = await loadConfig(join(ROOT, 'examples/upstreams/ollama.yaml'), {});
  expect(paths).toEqual([]);
  const { port, upstream } = await openGate({ upstream: { server: 'ollama' } });
  const api = (names) => names.split(' ').map((name) => `/api/${name}`);
  const asked = ['/', '/v1/models/llama3.2:1b', ...api('tags version')];
  const posted = api('show embed embeddings chat generate');
  const changing = [...api('pull push create copy delete blobs/sha256:00 signout'), '/v1/models/../../api/pull'];
  for (const path of asked) await send(port, path);
  for (const path of [...posted, ...changing]) await send(port, path, { body: '{}' });
  expect(upstream.requests.map(({ url }) => url)).toEqual([...asked, ...posted]);
});
