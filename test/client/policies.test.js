/** Of several policies, evidence must meet one whole. */
import { describe, expect, it, onTestFinished } from 'vitest';
import * as browser from '../../src/client/browser.ts';
import { attestedFetch, verifyServer } from '../../src/client/index.ts';
import { verifyOnline, verifyTrusted } from '../../src/index.ts';
import { simulateSnp } from '../../src/testing.ts';
import { verify } from '../../src/verify/index.ts';
import { entriesOf } from '../support/evidence.js';
import { echo, openGate } from '../support/gate.js';
import { acceptAnyCertificate } from '../support/self-signed.js';

const snp = await simulateSnp();
const evidence = entriesOf(snp);
const OTHER = 'ab'.repeat(48);
const allowSimulated = true;
const endorsements = { repository: 'acme/gate', workflow: '.github/workflows/release.yml' };

describe.each([
  ['verify', (policy) => verify(evidence, { allowSimulated, policy })],
  ['verifyOnline', (policy) => verifyOnline(evidence, { allowSimulated, offline: true, policy })],
  ['verifyTrusted', (policy) => verifyTrusted(evidence, { allowSimulated, offline: true, policy })],
])('%s', (_, judge) => {
  const [own, other] = [{ measurements: [snp.measurement] }, { measurements: [OTHER] }];

  it('says which policy was met, and reaches only as far as that one', async () => {
    const { checks, covers } = await judge([{ ...other, 'pins-cover': 'workload' }, own]);
    expect([checks.at(-1).detail, covers]).toEqual(['policy 2 of 2 is met', ['firmware']]);
    expect(checks.filter(({ status }) => status === 'failed')).toEqual([]);
  });

  it('refuses evidence that meets half of each, and gives every reason', async () => {
    const error = await judge([
      { ...own, platforms: ['tdx'] },
      { ...other, platforms: ['snp'] },
    ]).catch((error) => error);
    expect(error).toMatchObject({ code: 'policy-violation', partial: { verified: false } });
    expect(error.message).toMatch(/^policy 1: .*tdx.*\npolicy 2: the measurement/s);
  });

  it('is undecided while a policy might yet be met', async () => {
    await expect(judge([other, { endorsements }])).rejects.toMatchObject({ code: 'collateral-unavailable' });
    expect((await judge([{ endorsements }, own])).verified).toBe(true);
  });

  it.each([
    [[]],
    [[own, {}]],
    [[own, null]],
    [[own, undefined]],
    [[[own]]],
    [[{ metadata: {} }]],
    [Array(17).fill(own)],
  ])('refuses the list %j', (policy) => expect(judge(policy)).rejects.toMatchObject({ code: 'usage' }));

  it('refuses a mistake in a policy that comes after one that is met', () =>
    expect(judge([own, { measurement: [OTHER] }])).rejects.toThrow('measurements?'));
});

describe.each([
  ['Node', attestedFetch],
  ['the browser build', browser.attestedFetch],
])('attestedFetch in %s', (_, makeFetch) => {
  async function openTdxGate() {
    acceptAnyCertificate();
    const { url } = await openGate({}, echo, 'tdx');
    const { claims } = await verifyServer(url, { allowSimulated, offline: true });
    async function send(policy, options) {
      const fetch = makeFetch({ allowSimulated, policy, ...options });
      onTestFinished(() => fetch.close());
      await (await fetch(`${url}/v1/models`)).arrayBuffer();
      return fetch.lastResult.checks.find(({ name }) => name === 'policy').detail;
    }
    return { own: { measurements: [claims.launch_digest] }, send };
  }

  it('sends under the first policy that pins enough, and lends no waiver to another', async () => {
    const { own, send } = await openTdxGate();
    const waiver = { 'must-cover': 'firmware' };
    expect(await send([own, { ...own, ...waiver }])).toBe('policy 2 of 2 is met');
    await expect(send([{ measurements: [OTHER], ...waiver }, own])).rejects.toThrow('policy 2: nothing is sent');
    const narrowed = send([own, { ...own, ...waiver }], { measurements: [OTHER] });
    await expect(narrowed).rejects.toMatchObject({ code: 'policy-violation' });
  });

  it('refuses a list in which one policy pins no software', () => {
    const policy = [{ measurements: [OTHER] }, { platforms: ['snp'] }];
    expect(() => makeFetch({ policy })).toThrow('say which software to trust in policy 2');
  });
});
