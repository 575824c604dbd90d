import { expect, it } from 'vitest';
import { formatVerdict } from '../../src/cli/output/report.ts';
import { simulateNitro, simulateSgx, simulateSnp, simulateTdx } from '../../src/testing.ts';
import { verify } from '../../src/verify/index.ts';
import { entriesOf } from '../support/evidence.js';

const [snp, tdx, sgx, nitro] = await Promise.all([
  simulateSnp(),
  simulateTdx({ body: { rt_mr1: '01', rt_mr2: '02' } }),
  simulateSgx(),
  simulateNitro(),
]);
const OTHER = 'ab'.repeat(48);

function check(platform, policy) {
  const bytes = platform === sgx ? sgx.quote() : entriesOf(platform);
  return verify(bytes, { allowSimulated: true, collateral: platform.collateral?.intel, policy });
}

const verdict = async (platform, rules) =>
  formatVerdict(await check(platform, Object.keys(rules).length > 0 ? { validation_rules: rules } : {}))[0];

it.each([
  ['measurement', snp, 'firmware'],
  ['mr_td', tdx, 'firmware'],
  ['mr_enclave', sgx, 'software'],
  ['pcrs.0', nitro, 'software'],
])('takes a rule on %s as a pin, unless it is a deny list', async (field, platform, what) => {
  const digest = (await check(platform)).claims.launch_digest;
  for (const rule of [digest, { allow_list: [digest] }]) {
    expect(await verdict(platform, { [field]: rule })).toContain(`the ${what} is the one expected`);
  }
  const denied = { deny_list: [OTHER.slice(0, digest.length)] };
  expect(await verdict(platform, { [field]: denied })).toContain('the software is unchecked');
});

it('says how far the pins reach, and what would take them further', async () => {
  const [{ launch_digest, rtmrs }] = (await check(tdx)).measured;
  const said = async (rules, policy) =>
    formatVerdict(await check(tdx, { measurements: [launch_digest], validation_rules: rules, ...policy })).join(' ');
  const kernel = { rt_mr1: rtmrs[1], rt_mr2: rtmrs[2] };
  for (const rules of [undefined, { rt_mr2: { deny_list: [OTHER] } }, { rt_mr0: rtmrs[0] }]) {
    expect(await said(rules)).toContain('Firmware is pinned. The kernel and workload are not: add rt_mr1 and rt_mr2.');
  }
  expect(await said({ rt_mr2: rtmrs[2] })).toMatch(/the firmware is the one expected.*add rt_mr1\./);
  expect(await said(kernel)).toMatch(/the kernel is the one expected.*The workload is not/);
  expect(await said(kernel, { 'pins-cover': 'workload' })).toContain('the software is the one expected');
});
