/** A misspelt option would leave out the check that it was meant to ask for. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import * as browser from '../src/client/browser.ts';
import * as client from '../src/client/index.ts';
import * as teegate from '../src/index.ts';
import * as testing from '../src/testing.ts';
import { verify } from '../src/verify/index.ts';
import { teegate as run, scratch } from './support/cli.js';
import { entriesOf, json } from './support/evidence.js';
import { openGate, signer } from './support/gate.js';

const [snp, tdx] = await Promise.all([testing.simulateSnp(), testing.simulateTdx()]);
const evidence = entriesOf(snp);
const NOBODY = 'https://127.0.0.1:1';
const source = teegate.createCollateralSource({ kdsUrl: NOBODY, pcsUrl: NOBODY });

const CALLS = {
  verify: (options) => verify(evidence, { allowSimulated: true, ...options }),
  verifyOnline: (options) => teegate.verifyOnline(evidence, { allowSimulated: true, offline: true, ...options }),
  verifyTrusted: (options) => teegate.verifyTrusted(evidence, { allowSimulated: true, offline: true, ...options }),
  verifyServer: (options) => client.verifyServer(NOBODY, options),
  attestedFetch: (options) => client.attestedFetch({ allowAnySoftware: true, ...options }),
  browserFetch: (options) => browser.attestedFetch({ allowAnySoftware: true, ...options }),
  createCollateralSource: teegate.createCollateralSource,
  staple: (options) => source.staple(evidence, options),
  issueKey: (options) => teegate.issueKey(signer, options),
  attest: (options) => teegate.attest(Uint8Array.of(1), { simulate: 'snp', ...options }),
  detect: teegate.detect,
  startGate: (options) => teegate.startGate({ 'upstream-port': 1 }, options),
  simulateSnp: testing.simulateSnp,
  snpWith: snp.with,
  simulateTdx: testing.simulateTdx,
  simulateSgx: testing.simulateSgx,
  simulateNitro: testing.simulateNitro,
  simulateAzure: (options) => testing.simulateAzure(snp, options),
  startPcs: (options) => testing.startPcs([tdx], options),
};
const outcome = async (name, options) => CALLS[name](options);

it.each(Object.keys(CALLS))('%s refuses an option that it does not have', (name) =>
  expect(outcome(name, { unheardOf: 1 })).rejects.toMatchObject({
    code: 'usage',
    message: expect.stringMatching(/unknown option .*unheardOf"$/),
  }),
);

it.each([
  ['verify', { polcy: {} }, 'policy'],
  ['verify', { measurement: '00' }, 'policy.measurements'],
  ['verify', { channel: { nonse: Uint8Array.of(1) } }, 'channel.nonce'],
  ['verifyOnline', { policy: { mustCover: 'kernel' } }, 'policy.must-cover'],
  ['verifyTrusted', { trust: { sigstore: { signerURI: 'x' } } }, 'trust.sigstore.signerUri'],
  ['verifyServer', { tls: { cas: 'x' } }, 'tls.ca'],
  ['attestedFetch', { requireWebPKI: true }, 'requireWebPki'],
  ['issueKey', { validitySecond: 1 }, 'validitySeconds'],
  ['simulateSnp', { report: { polcy: 0 } }, 'report.policy'],
])('%s answers %j with the name %s', (name, options, meant) =>
  expect(outcome(name, options)).rejects.toThrow(`did you mean ${meant}?`),
);

it.each([
  ['verify', { channel: null }],
  ['verify', { channel: { nonce: undefined } }],
  ['verify', { policy: Promise.resolve({ platforms: ['tdx'] }) }],
  ['verify', { policy: new Map([['platforms', ['tdx']]]) }],
  ['verifyServer', { fallback: 'false' }],
  ['verifyServer', { tls: { ca: '' } }],
  ['verifyServer', { tls: { ca: null } }],
  ['verify', { trustRoots: null }],
  ['verifyTrusted', { trust: { sigstore: { trustedRootFile: '' } } }],
  ['verifyTrusted', { trust: { sigstore: { signerUri: '' } } }],
  ['verifyTrusted', { trust: { allowedDomains: 'example.com' } }],
])('%s refuses %o, which would demand nothing', (name, options) =>
  expect(outcome(name, options)).rejects.toMatchObject({ code: 'usage' }),
);

it('heeds options that are inherited, at any depth', async () => {
  const policy = Object.create({ measurements: ['00'.repeat(48)] });
  const options = Object.assign(Object.create({ policy }), { allowSimulated: true, offline: true });
  const { url } = await openGate();
  for (const verdict of [
    () => teegate.verifyTrusted(evidence, options),
    () => client.verifyServer(url, options),
    () => client.attestedFetch(options)(url),
  ]) {
    await expect(verdict()).rejects.toMatchObject({ code: 'policy-violation' });
  }
});

describe('on the command line', () => {
  function saved(content) {
    const path = join(scratch(), 'file');
    writeFileSync(path, content);
    return path;
  }
  const command = (...flags) => run(['verify', saved(evidence), '--allow-simulated', '--offline', '--json', ...flags]);

  it('any one of several policies may be met, whether they come in one file or in several', async () => {
    const status = async (...texts) => (await command(...texts.flatMap((text) => ['--policy', saved(text)]))).status;
    const [met, unmet] = ['platforms: [snp]', 'platforms: [tdx]'];
    const lists = [[met, unmet], [unmet, met], [`- ${unmet}\n- ${met}`], [unmet, unmet], [unmet, '{}'], ['[]']];
    expect(await Promise.all(lists.map((texts) => status(...texts)))).toEqual([0, 0, 0, 1, 2, 2]);
  });

  it('a command that takes one policy does not choose among several', async () => {
    const policy = ['--policy', saved('platforms: [snp]')];
    const { status, stderr } = await run(['endorsement', 'create', saved(evidence), ...policy, ...policy]);
    expect([status, stderr]).toEqual([2, expect.stringContaining('only one policy')]);
  });

  it('a measurement and a policy must both be met', async () => {
    const covers = async (own) => {
      const policy = saved(json({ measurements: own && [own], 'pins-cover': 'workload' }));
      const { status, stdout } = await command('--policy', policy, '--measurement', snp.measurement);
      return status === 0 ? JSON.parse(stdout).covers.at(-1) : JSON.parse(stdout).error.code;
    };
    expect(await Promise.all(['00'.repeat(48), snp.measurement, undefined].map(covers))).toEqual([
      'policy-violation',
      'workload',
      'workload',
    ]);
  });
});
