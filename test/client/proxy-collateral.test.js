/** The top-level `allowProxy` reaches the source that asks the vendors. */
import { createServer } from 'node:http';
import { expect, it, onTestFinished, vi } from 'vitest';
import { createGet } from '../../src/collateral/service.ts';
import { verifyTrusted } from '../../src/trust/verify.ts';
import { ca, openImpostor, snp } from '../support/impostors.js';
import { openProxy, proxyEnv } from '../support/proxy.js';
import { listen } from '../support/servers.js';

const standIn = vi.hoisted(() => ({ url: '' }));

// The default source is the real one, but for the vendor's address.
vi.mock('../../src/collateral/source.ts', async (original) => {
  const real = await original();
  const createCollateralSource = (options) => real.createCollateralSource({ ...options, kdsUrl: standIn.url });
  return { ...real, createCollateralSource };
});

it('asks the vendor through the proxy only if that is allowed', async () => {
  const [vendor, proxy] = await Promise.all([openImpostor(ca.issue('vendor'), () => {}), openProxy()]);
  standIn.url = vendor.url;
  for (const [name, value] of Object.entries(proxyEnv({ HTTPS_PROXY: proxy.url }))) vi.stubEnv(name, value);
  onTestFinished(vi.unstubAllEnvs);
  const options = { allowSimulated: true, policy: { measurements: [snp.measurement] } };
  async function wasProxied(verifying) {
    await expect(verifying).rejects.toThrow('cannot fetch collateral');
    return proxy.asked.splice(0).includes(`CONNECT 127.0.0.1:${vendor.port}`);
  }
  expect(await wasProxied(verifyTrusted(snp.report(), options))).toBe(false);
  expect(await wasProxied(verifyTrusted(snp.report(), { ...options, allowProxy: true }))).toBe(true);
});

it('does not show a proxy the service key of a plain mirror on loopback', async () => {
  const proxy = await openProxy();
  const port = await listen(createServer((req, res) => res.end(req.headers.authorization)));
  for (const [name, value] of Object.entries(proxyEnv({ HTTP_PROXY: proxy.url }))) vi.stubEnv(name, value);
  onTestFinished(vi.unstubAllEnvs);
  const { body } = await createGet(true)(`http://127.0.0.1:${port}/`, { headers: { authorization: 'Bearer key' } });
  expect([String(body), proxy.asked, proxy.heard()]).toEqual(['Bearer key', [], '']);
});
