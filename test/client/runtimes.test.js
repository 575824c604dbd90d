/** The built client where another `fetch` may stand in undici's place. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { expect, it, onTestFinished, vi } from 'vitest';
import { run, scratch } from '../support/cli.js';
import { openGate } from '../support/gate.js';
import { ca, openGateWithKey, openImpostor, PINNED, pemFiles, relayTo } from '../support/impostors.js';
import { describeWith, ROOT } from '../support/needs.js';
import { openProxy, proxyEnv } from '../support/proxy.js';

const PROGRAM = `
  import { attestedFetch } from ${JSON.stringify(join(ROOT, 'dist/client/index.js'))};
  const { url, options } = JSON.parse(process.env.CASE);
  const attested = attestedFetch(options);
  const ask = () => attested(url, { method: 'POST', body: 'secret prompt', headers: { authorization: 'Bearer secret' } });
  const outcome = await Promise.all([ask(), ask()].map(async (reply) => (await (await reply).json()).body)).catch(
    (error) => error.code ?? error.message,
  );
  console.log(JSON.stringify(outcome));
  process.exit(0);`;

function saved(name, text) {
  const path = join(scratch(), name);
  writeFileSync(path, text);
  return path;
}

/** The runtime trusts the test's CA, so only the lack of a proof can keep it from sending. */
async function outcomeOn([program, ...args], url, options = PINNED, file = saved('client.mjs', PROGRAM)) {
  const { ca: authority } = pemFiles(ca.issue('any'));
  const env = {
    ...{ CASE: JSON.stringify({ url, options }), NODE_EXTRA_CA_CERTS: authority, DENO_CERT: authority },
    ...{ DO_NOT_TRACK: '1', DENO_NO_UPDATE_CHECK: '1', DENO_DIR: scratch() },
  };
  const { stdout, stderr } = await run(program, [...args, file], { env, cwd: ROOT });
  expect(stdout, stderr).not.toBe('');
  return JSON.parse(stdout);
}

async function expectNothingSent(runtime, file) {
  const plain = await openImpostor(ca.issue('plain'), () => ({ text: '{"body":"heard"}' }));
  expect(await outcomeOn(runtime, plain.url, PINNED, file)).toBe('unsupported');
  expect(plain.heard()).not.toContain('secret');
}

const BUN = ['bun', '--no-install'];
const DENO = ['deno', 'run', '--allow-all', '--no-lock', '--node-modules-dir=manual'];

describeWith(['bun'], 'on Bun', () => {
  it('attests, and then sends', async () => {
    expect(await outcomeOn(BUN, (await openGate()).url)).toEqual(['secret prompt', 'secret prompt']);
  });

  it('does so through a proxy', async () => {
    const [gate, proxy] = await Promise.all([openGate(), openProxy({ login: 'ann:secret' })]);
    for (const [name, value] of Object.entries(proxyEnv({ HTTPS_PROXY: proxy.url }))) vi.stubEnv(name, value);
    onTestFinished(vi.unstubAllEnvs);
    const outcome = await outcomeOn(BUN, `https://gate.invalid:${gate.port}`, { ...PINNED, allowProxy: true });
    expect(outcome).toEqual(['secret prompt', 'secret prompt']);
    expect(new Set(proxy.asked)).toEqual(new Set([`CONNECT gate.invalid:${gate.port}`]));
  });

  it('sends nothing to a server without evidence', () => expectNothingSent(BUN));

  it("sends nothing to a relay that holds the gate's key", async () => {
    const gate = await openGateWithKey();
    const relay = await openImpostor(gate.identity, relayTo(gate));
    expect(await outcomeOn(BUN, relay.url)).toBe('binding-mismatch');
    expect(relay.heard()).not.toContain('secret');
  });

  it("holds a CA's certificate to the URL's name when asked to", async () => {
    const options = { ...PINNED, requireWebPki: true };
    const { cert, key } = pemFiles(ca.issue('other', ['other.example']));
    expect(await outcomeOn(BUN, (await openGate({ tls: { cert, key } })).url, options)).toBe('untrusted-root');
    expect(await outcomeOn(BUN, (await openGateWithKey()).url, options)).toHaveLength(2);
  });
});

describeWith(['deno'], 'on Deno', () => {
  it('declines, even before a true gate, since it cannot bind evidence to a connection', async () => {
    const gate = await openGateWithKey();
    expect(await outcomeOn(DENO, gate.url)).toBe('unsupported');
    expect(gate.upstream.requests).toEqual([]);
  });

  it('sends nothing to a server without evidence', () => expectNothingSent(DENO));
});

it("sends nothing from a bundle in which the global fetch has taken undici's place", async () => {
  const shim = `
    export const { FormData, Request } = globalThis;
    export const fetch = (url, { dispatcher, ...init }) => globalThis.fetch(url, init);
    export class Agent {}
    export class EnvHttpProxyAgent {}
    export class Dispatcher {}`;
  const source = saved('undici.mjs', shim);
  const outfile = join(scratch(), 'bundle.mjs');
  await build({
    ...{ entryPoints: [saved('client.mjs', PROGRAM)], outfile, bundle: true, platform: 'node', format: 'esm' },
    banner: { js: "import { createRequire as of } from 'node:module'; const require = of(import.meta.url);" },
    plugins: [{ name: 'shim', setup: ({ onResolve }) => onResolve({ filter: /^undici/ }, () => ({ path: source })) }],
  });
  await expectNothingSent([process.execPath], outfile);
});
