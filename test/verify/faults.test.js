import { expect, it } from 'vitest';
import { simulateGpus, simulateSnp } from '../../src/testing.ts';
import { verify } from '../../src/verify/index.ts';
import { documentOf, entriesOf, json, refusal } from '../support/evidence.js';

const snp = await simulateSnp();
const ZEROS = '00'.repeat(48);

it('gives the expected and the found value of each difference', async () => {
  const policy = { platforms: ['tdx'], measurements: [ZEROS], validation_rules: { vmpl: 2 } };
  const options = { allowSimulated: true, policy, reportData: Uint8Array.of(2) };
  const { faults } = await refusal(verify(entriesOf(snp, Uint8Array.of(1)), options));
  expect(faults.map(({ check, difference }) => [check, difference])).toEqual([
    ['report-data', { field: 'report_data', expected: ['02'.padEnd(128, '0')], found: '01'.padEnd(128, '0') }],
    ['platform', { field: 'platform', expected: ['tdx'], found: 'snp' }],
    ['measurement', { field: 'measurement', expected: [ZEROS], found: snp.measurement }],
    ['rule:vmpl', { field: 'vmpl', expected: ['2'], found: '0' }],
  ]);
});

it('keeps the cause, the place and the remedy apart, and joins them in the message', async () => {
  const { gpus, gpu_evidence } = await (await simulateGpus({ count: 2 })).bind();
  const bytes = json(documentOf(snp, { gpus }, { gpu_evidence: { ...gpu_evidence, collateral: undefined } }));
  const { faults, message } = await refusal(verify(bytes, { allowSimulated: true }));
  const fault = faults.find(({ remedy }) => remedy === 'rim');
  expect(fault).toEqual({
    code: 'collateral-unavailable',
    check: 'gpu-rim',
    within: ['device 1, 2'],
    cause: expect.stringMatching(/^no RIM [^;]+$/),
    remedy: 'rim',
  });
  expect(message.split('\n')).toContain(`device 1, 2: ${fault.cause}; supply it, go online, or pass --skip rim`);
});
