import { expect, it } from 'vitest';
import { createCa } from '../support/ca.js';
import { eventually, scrape, spawnGate } from '../support/gate.js';
import { describeWith } from '../support/needs.js';
import { freePort } from '../support/servers.js';
import { saveIdentity, startService } from '../support/services.js';

describeWith(['redis-server'], 'rediss://', () => {
  async function gateWith(environmentFor) {
    const [port, metrics, files] = [await freePort(), await freePort(), saveIdentity(createCa().issue('redis'))];
    const tls = ['--tls-port', port, '--tls-cert-file', files.cert, '--tls-key-file', files.key];
    const rest = ['--tls-auth-clients', 'no', '--port', 0, '--bind', '127.0.0.1', '--save', ''];
    await startService('redis-server', [...tls, ...rest], port);
    const settings = { 'redis-url': `rediss://127.0.0.1:${port}`, 'rate-limit': 5, 'metrics-port': metrics };
    await spawnGate(settings, undefined, { env: environmentFor(files) });
    return async () => (await scrape(metrics)).teegate_redis_up;
  }

  it('connects to a server that it trusts', async () => {
    await eventually(await gateWith(({ ca }) => ({ NODE_EXTRA_CA_CERTS: ca }))).toBe(1);
  });

  it('refuses any other, whatever the environment says', async () => {
    const isUp = await gateWith(() => ({ NODE_TLS_REJECT_UNAUTHORIZED: '0' }));
    expect(await isUp()).toBe(0);
  });
});
