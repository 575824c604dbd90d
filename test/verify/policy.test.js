import { describe, expect, it } from 'vitest';
import { simulateAzure, simulateNitro, simulateSgx, simulateSnp, simulateTdx } from '../../src/testing.ts';
import { UsageError } from '../../src/util/errors.ts';
import { inspect, parsePolicy, verify } from '../../src/verify/index.ts';
import { FIELDS } from '../../src/verify/policy/fields.ts';
import { documentOf, entriesOf, expectOnly, json, namesOf } from '../support/evidence.js';

const [snp, tdx, sgx, nitro] = await Promise.all([simulateSnp(), simulateTdx(), simulateSgx(), simulateNitro()]);
const check = (policy, bytes = entriesOf(snp), options = {}) =>
  verify(bytes, { allowSimulated: true, policy, ...options });
const ZEROS = '00'.repeat(48);

describe('parsePolicy', () => {
  it('takes names in any letter case and booleans as a config does, but keys only as they are', async () => {
    const written = { platforms: 'SNP', 'pins-cover': 'KERNEL', 'tcb-status': 'uptodate' };
    expect(parsePolicy(written)).toEqual({ platforms: ['snp'], 'pins-cover': 'kernel', 'tcb-status': ['UpToDate'] });
    const validation_rules = { product: 'genoa', 'policy.smt_allowed': 'y', 'policy.debug_allowed': '0' };
    expect((await check({ validation_rules }, undefined, { skip: ['TCB'] })).verified).toBe(true);
    expect(() => parsePolicy({ Platforms: 'snp' })).toThrow('did you mean "platforms"');
  });

  it.each([
    ...[null, '', ' ', {}, []].map((blank) => ({ validation_rules: blank })),
    ...[null, ''].flatMap((blank) => [
      { 'deny-advisories': blank },
      { validation_rules: { chip_id: { deny_list: blank } } },
    ]),
  ])('refuses %j, which a template that failed to fill would leave', (policy) => {
    expect(() => parsePolicy(policy)).toThrow(Object.keys(policy)[0]);
  });

  it('normalises values as people write them, and is idempotent', () => {
    const policy = parsePolicy({
      measurements: ` 0x${'AB'.repeat(48)} `,
      platforms: 'snp',
      'deny-advisories': [],
      'max-age': 300,
    });
    expect(policy).toEqual({
      measurements: ['ab'.repeat(48)],
      platforms: ['snp'],
      'deny-advisories': [],
      'max-age': 300,
    });
    expect(parsePolicy(policy)).toEqual(policy);
  });

  it.each([
    [{ measurement: [ZEROS] }, /did you mean "measurements"/],
    [{ measurements: [] }, /list is empty/],
    [{ measurements: null }, /list is empty/],
    [{ measurements: ['abcd'] }, /64 or 96 hex digits, found 4/],
    [{ measurements: [1e95] }, /put it in quotes/],
    [{ platforms: ['gcp-snp'] }, /no signature proves "gcp-snp"; use "snp"/],
    [{ 'tcb-status': ['UpToDat'] }, /did you mean "UpToDate"/],
    [{ 'deny-advisories': ['615'] }, /like INTEL-SA-00615/],
    [{ 'max-age': 'soon' }, /duration/],
    [{ 'max-age': 0 }, /above zero/],
    [{ endorsements: { repository: 'a/b' } }, /endorsements.workflow/],
    [{ validation_rules: { current_tcb: { microcod: 1 } } }, /did you mean "current_tcb.microcode"/],
    [{ validation_rules: { polcy: { debug_allowed: false } } }, /did you mean "policy"/],
    [{ validation_rules: { policy: 5 } }, /validation_rules.policy: expected fields/],
    [{ validation_rules: { product: { deny_list: ['Mllan'] } } }, /did you mean "Milan"/],
    [{ validation_rules: { ca: { deny_list: ['procesor'] } } }, /did you mean "processor"/],
    [{ validation_rules: { vmpl: { minimum: 1 } } }, /expected one of .*min_value/],
    [{ validation_rules: { vmpl: {} } }, /at least one rule/],
    [{ validation_rules: { vmpl: { max_value: null } } }, /whole number/],
    [{ validation_rules: { mr_td: { min_value: 1 } } }, /needs a field that is a number/],
    [{ validation_rules: { host_data: { deny_list: ['ab'] } } }, /64 hex digits/],
    [{ validation_rules: { fmspc: { deny_list: ['90c06f'] } } }, /12 hex digits/],
    [{ validation_rules: { 'pcrs.0': { deny_list: ['ab'] } } }, /64 or 96 hex digits/],
    [{ validation_rules: { 'policy.smt_allowed': 'maybe' } }, /true or false/],
    [[], /expected keys and values/],
  ])('refuses %j', (policy, message) => {
    expect(() => parsePolicy(policy)).toThrow(UsageError);
    expect(() => parsePolicy(policy)).toThrow(message);
  });
});

describe('a policy', () => {
  it.each([
    ['measurement', { exact_match: snp.measurement.toUpperCase() }, { exact_match: ZEROS }],
    ['current_tcb.microcode', { min_value: 88 }, { min_value: 89 }],
    ['version', { max_value: '5' }, { max_value: 4 }],
    ['product', { allow_list: ['Genoa', 'Turin'] }, { allow_list: ['Milan'] }],
    ['guest_svn', { deny_list: [1] }, { deny_list: [1, 0] }],
    ['platform_info.alias_check_complete', true, false],
    ['platform_info.tsme_enabled', { boolean: 'no' }, { boolean: 'yes' }],
  ])('applies a rule on %s', async (field, met, unmet) => {
    const name = `${met.deny_list ? 'deny' : 'rule'}:${field}`;
    expect(namesOf(await check({ validation_rules: { [field]: met } }), 'passed')).toContain(name);
    await expectOnly(check({ validation_rules: { [field]: unmet } }), name, 'policy-violation');
  });

  it('reports every violation', () => {
    const rules = { current_tcb: { snp: { min_value: 99 }, tee: { min_value: 99 } } };
    const failed = ['platform', 'measurement', 'rule:current_tcb.snp', 'rule:current_tcb.tee'];
    const policy = { platforms: ['tdx'], measurements: [ZEROS], validation_rules: rules };
    return expectOnly(check(policy), failed, 'policy-violation', /^(.+\n){3}.+$/);
  });

  it('is not met by a field that the evidence lacks, even in a deny list', () =>
    expectOnly(check({ validation_rules: { mr_td: { deny_list: [ZEROS] } } }), 'deny:mr_td', 'policy-violation'));

  it('can ask for a recent TCB evaluation', async () => {
    const field = 'tcb_evaluation_data_number';
    const policy = { validation_rules: { [field]: { min_value: 21 } } };
    const early = { tcbEvaluationDataNumber: 21 };
    expect((await check(policy, entriesOf(tdx.with({ tcbInfo: early, qeIdentity: early })))).verified).toBe(true);
    const older = tdx.with({ tcbInfo: early });
    await expectOnly(check(policy, entriesOf(older)), `rule:${field}`, 'policy-violation');
    await expectOnly(check(policy, entriesOf(tdx), { skip: ['tcb'] }), `rule:${field}`, 'policy-violation');
  });

  it('bounds the age of a document', async () => {
    const at = new Date();
    const aged = (seconds) => json(documentOf(snp, { timestamp: new Date(at - seconds * 1000) }));
    expect((await check({ 'max-age': '5m' }, aged(300), { at })).verified).toBe(true);
    for (const bytes of [aged(301), aged(-3600), entriesOf(snp)]) {
      await expectOnly(check({ 'max-age': '5m' }, bytes, { at }), 'max-age', 'policy-violation');
    }
  });

  it('leaves endorsements undecided, since they need fetching', () =>
    expectOnly(
      check({ endorsements: { repository: 'a/b', workflow: 'c.yml' } }),
      'endorsements',
      'collateral-unavailable',
    ));

  it('can pin every field under the name that inspect gives it', async () => {
    const platforms = [
      snp.with({ product: 'Turin' }),
      tdx.with({ version: 5, bodyType: 4 }),
      nitro,
      await simulateAzure(snp),
    ];
    for (const bytes of [...platforms.map((platform) => entriesOf(platform, Uint8Array.of(1))), sgx.quote()]) {
      const { format, platform, certificates, dependencies, ...fields } = JSON.parse(
        JSON.stringify(await inspect(bytes)),
      );
      const result = await check({ validation_rules: fields }, bytes, { collateral: sgx.collateral.intel });
      const ruled = namesOf(result, 'passed').filter((name) => FIELDS.has(name.replace('rule:', '')));
      expect(ruled.length, platform).toBeGreaterThan(15);
    }
  });
});

describe('options', () => {
  it.each([
    [{ measurements: [ZEROS] }, /did you mean policy.measurements/],
    [{ report_data: Uint8Array.of(1) }, /did you mean reportData/],
    [{ reportData: 'abcd' }, /1 to 64 bytes/],
    [{ reportData: new Uint8Array(65) }, /1 to 64 bytes/],
    [{ certs: ['-----BEGIN CERTIFICATE-----'] }, /certs: expected a list of byte arrays/],
    [{ skip: ['revokation'] }, /did you mean "revocation"/],
    [{ at: new Date('never') }, /valid Date/],
    [{ maxVmpl: 4 }, /0 to 3/],
  ])('refuses %o', (options, message) => expect(verify(snp.report(), options)).rejects.toThrow(message));

  it('refuses evidence that is not bytes', () => expect(verify('{}')).rejects.toThrow(/as a Uint8Array/));
});

describe('a rule whose input is absent', () => {
  const denying = (chipId) => ({ validation_rules: { chip_id: { deny_list: [Buffer.from(chipId).toString('hex')] } } });
  const masked = { report: { chip_id: '00' } };

  it("denies a chip by its certificate's id when the host masks the report's", async () => {
    await expectOnly(check(denying(snp.chipId), entriesOf(snp.with(masked))), 'deny:chip_id', 'policy-violation');
    expect((await check(denying(Buffer.alloc(64, 1)), entriesOf(snp.with(masked)))).verified).toBe(true);
  });

  it('still lets a policy deny the mask itself', () =>
    expectOnly(check(denying(Buffer.alloc(64)), entriesOf(snp.with(masked))), 'deny:chip_id', 'policy-violation'));

  it('does not let an empty deny list switch off a default', () => {
    const policy = { validation_rules: { 'policy.migrate_ma_allowed': { deny_list: [] } } };
    return expectOnly(
      check(policy, entriesOf(snp.with({ report: { policy: 0x70000 } }))),
      'guest-policy',
      'policy-violation',
    );
  });

  it('denies a masked chip that no certificate names', () => {
    const evidence = entriesOf(snp.with({ ...masked, signer: 'vlek' }));
    return expectOnly(check(denying(snp.chipId), evidence), 'deny:chip_id', 'policy-violation', /masked/);
  });

  it("shows Intel's keys as skipped on other platforms", async () => {
    const result = await check({ 'tcb-status': ['UpToDate'], 'deny-advisories': ['INTEL-SA-00615'] });
    expect(namesOf(result, 'skipped')).toEqual(['document-data', 'tcb-status', 'advisories']);
  });

  it.each([{ pcrs: {} }, { pcrs: null }, { current_tcb: {} }, { data: {} }, { data: { tls: {} } }, { pcrs: [] }])(
    'refuses the empty group %j',
    (rules) => expect(() => parsePolicy({ validation_rules: rules })).toThrow(UsageError),
  );
});

describe('rules on data', () => {
  const data = {
    config_digest: 'ab'.repeat(32),
    tls: { key_origin: 'generated' },
    user_data: { env: { REPLICAS: 3, COMMIT: 'abcdef' } },
  };
  const ruled = (rules, bytes = json(documentOf(snp, data))) =>
    check({ measurements: [snp.measurement], validation_rules: rules }, bytes);

  it('hold against signed members, nested or dotted', async () => {
    const rules = { 'data.config_digest': 'AB'.repeat(32), data: { tls: data.tls, 'user_data.env.REPLICAS': '3' } };
    expect(namesOf(await ruled(rules), 'passed').filter((name) => name.startsWith('rule:'))).toHaveLength(3);
  });

  it.each([
    ['data.config_digest', 'cd'.repeat(32)],
    ['data.user_data.env.REPLICAS', { min_value: 4 }],
    ['data.user_data.env.ABSENT', { deny_list: ['x'] }],
    ['data.user_data.env.REPLICAS', { deny_list: ['three'] }],
    ['data.user_data.env.COMMIT', { deny_list: ['ABCDEF'] }],
    ['data.v', 1],
    ['data.constructor.name', 'Object'],
  ])('refuse %s: %j', (field, rule) =>
    expect(ruled({ [field]: rule })).rejects.toMatchObject({ code: 'policy-violation' }),
  );

  it('are not met by evidence without data', () =>
    expectOnly(
      ruled({ 'data.config_digest': data.config_digest }, entriesOf(snp)),
      'rule:data.config_digest',
      'policy-violation',
    ));

  it('are limited in number', () => {
    const rules = Object.fromEntries(Array.from({ length: 501 }, (_, at) => [`data.member${at}`, 'x']));
    expect(() => parsePolicy({ validation_rules: rules })).toThrow('at most 500 fields');
  });

  it('name the nearest member for a slip', () => {
    expect(() => parsePolicy({ validation_rules: { 'data.config_digst': 'ab' } })).toThrow('"data.config_digest"');
  });
});
