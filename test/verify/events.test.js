/** Rules on dstack's runtime events, and on other values that the software in a VM states. */
import { describe, expect, it } from 'vitest';
import { verifyTrusted } from '../../src/index.ts';
import { simulateGpus, simulateSnp, simulateTdx } from '../../src/testing.ts';
import { parsePolicy, verify } from '../../src/verify/index.ts';
import { registersOf } from '../../src/verify/platforms.ts';
import { startPublisher } from '../support/endorsements.js';
import { documentOf, entriesOf, expectOnly, fixture, json, sha } from '../support/evidence.js';
import { describeWith, FIXTURES } from '../support/needs.js';

const [snp, tdx] = await Promise.all([simulateSnp(), simulateTdx({ eventLog: 'dstack' })]);
const [APP, OTHER] = ['app', 'other'].map((name) => sha(256, name).toString('hex'));
const running = (...events) =>
  tdx.with({ runtimeEvents: events.map(([event, payload, version]) => ({ event, payload, version })) });

/** Verifies with dstack's OS pinned, and `rules` besides. */
async function onOs(bytes, rules, policy, options = { allowSimulated: true }) {
  const { mr_td, rt_mr1, rt_mr2, rt_mr3 } = registersOf((await verify(bytes, options)).measured[0]);
  const validation_rules = { mr_td, rt_mr1, rt_mr2, ...(rules === 'rt_mr3' ? { rt_mr3 } : rules) };
  return verify(bytes, { ...options, policy: { validation_rules, 'pins-cover': 'workload', ...policy } });
}
const NAMES_APP = { 'events.compose-hash': APP };

describe('a rule on an event', () => {
  const app = entriesOf(running(['app-id', 'aa'], ['compose-hash', APP], ['my.event', 'bb', 2]));

  it('holds for the payload that was measured, nested or dotted', async () => {
    const result = await onOs(app, { events: { 'compose-hash': APP.toUpperCase() }, 'events.my.event': '0xbb' });
    expect([result.pinned.at(-1), result.covers.at(-1)]).toEqual(['events.compose-hash', 'workload']);
  });

  it.each([
    ['another app', [['compose-hash', OTHER]]],
    ['no such event', [['app-id', APP]]],
    [
      'an app that logs the expected hash after its own',
      [
        ['compose-hash', OTHER],
        ['compose-hash', APP],
      ],
    ],
    [
      'the event twice',
      [
        ['compose-hash', APP],
        ['compose-hash', APP],
      ],
    ],
    [
      'the event three times',
      [
        ['compose-hash', APP],
        ['compose-hash', OTHER],
        ['compose-hash', APP],
      ],
    ],
  ])('fails for %s', (_, events) =>
    expectOnly(onOs(entriesOf(running(...events)), NAMES_APP), 'rule:events.compose-hash', 'policy-violation'),
  );

  it("fails if the boot's event is renamed with a colon from its payload", async () => {
    const honest = running(['compose-hash', `3a${OTHER.slice(2)}`], ['compose-hash', APP]);
    const renamed = running(['compose-hash:', OTHER.slice(2)], ['compose-hash', APP]);
    const [entry] = honest.evidence();
    const bytes = json({
      evidence: [{ ...entry, event_log: renamed.evidence()[0].event_log }],
      collateral: tdx.collateral,
    });
    await expectOnly(onOs(bytes, NAMES_APP), 'rule:events.compose-hash', 'policy-violation', /exactly once/);
  });

  it.each([{ 'events.compose-hash': 'abcd' }, { events: {} }, { 'events.a:b': '00' }, { 'events.a': 'text' }])(
    'is not %j',
    (validation_rules) => expect(() => parsePolicy({ validation_rules })).toThrow(/^validation_rules/),
  );
});

describe('an RTMR3 that is not zero', () => {
  const app = running(['app-id', 'aa'], ['compose-hash', APP]);
  const withoutLog = json({ evidence: [{ ...app.evidence()[0], event_log: undefined }], collateral: tdx.collateral });

  it.each([
    ['its log', entriesOf(app), {}, 'kernel'],
    ['no log', withoutLog, {}, 'kernel'],
    ['a rule on another event', entriesOf(app), { 'events.app-id': 'aa' }, 'kernel'],
    ['a deny list of apps', entriesOf(app), { 'events.compose-hash': { deny_list: [OTHER] } }, 'kernel'],
    ['a rule on the app', entriesOf(app), NAMES_APP, 'workload'],
    ['a pin', withoutLog, 'rt_mr3', 'workload'],
  ])('with %s leaves the pins at the layer given (%#)', async (_, bytes, rules, layer) => {
    expect((await onOs(bytes, rules)).covers.at(-1)).toBe(layer);
  });

  it('meets no rule on the app once a relay has removed the log', () =>
    expectOnly(onOs(withoutLog, NAMES_APP), 'rule:events.compose-hash', 'policy-violation'));

  it('is named in the advice', () =>
    expectOnly(onOs(withoutLog, {}, { 'must-cover': 'workload' }), 'must-cover', 'policy-violation', /compose-hash/));
});

describeWith([FIXTURES], 'a real dstack app', () => {
  it('is named by its compose hash', async () => {
    const bytes = fixture('field/dstack/getquote.json');
    const options = { skip: ['revocation', 'tcb'], at: new Date('2026-07-01') };
    const own = { 'events.compose-hash': '86b0e55f2fa8e4fb69d890f14f54d5612707646e2573d54e0d2ddaaade77caa9' };
    expect((await onOs(bytes, own, {}, options)).covers).toContain('workload');
    expect((await onOs(bytes, {}, {}, options)).covers).not.toContain('workload');
    await expectOnly(onOs(bytes, NAMES_APP, {}, options), 'rule:events.compose-hash', 'policy-violation');
  });
});

describe('what the software states', async () => {
  const devices = await simulateGpus({ count: 1 });
  const { gpus, gpu_evidence } = await devices.bind();
  const machine = running(['compose-hash', APP]);
  const stating = (data) => json(documentOf(machine, { config_digest: APP, gpus, ...data }, { gpu_evidence }));
  const POLICIES = [
    { validation_rules: { 'data.config_digest': APP } },
    { validation_rules: { 'data.config_digest': { deny_list: [OTHER] } } },
    { validation_rules: NAMES_APP },
    { gpus: {} },
  ];

  it.each(POLICIES)('meets %j only if some software is pinned', async (policy) => {
    const check = (more) => verify(stating(), { allowSimulated: true, policy: { ...policy, ...more } });
    await expectOnly(check(), 'stated-values', 'policy-violation', /any program could/);
    expect((await check({ measurements: [tdx.measurement] })).verified).toBe(true);
  });

  it.each(POLICIES)('meets %j if an endorsement pins the software', async (policy) => {
    const host = await startPublisher();
    const endorsements = { repository: 'example/model', workflow: '.github/workflows/release.yml' };
    const check = (path, golden) =>
      verifyTrusted(stating({ endorsements: [host.publish(path, { tdx: golden })] }), {
        allowSimulated: true,
        trust: host.options,
        policy: { ...policy, endorsements },
      });
    expect((await check('/a.json', { MRTD: tdx.measurement })).verified).toBe(true);
    const { rt_mr0: RTMR0 } = registersOf((await verify(stating(), { allowSimulated: true })).measured[0]);
    await expectOnly(check('/b.json', { RTMR0 }), 'stated-values', 'policy-violation');
  });

  it("is not asked of the hardware's own fields", async () => {
    const policy = { validation_rules: { product: 'Genoa' } };
    expect((await verify(entriesOf(snp), { allowSimulated: true, policy })).verified).toBe(true);
  });
});
