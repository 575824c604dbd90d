import { expect, it } from 'vitest';
import { describeCheck } from '../../src/web/words.ts';

it.each([
  ['rule:host_data', 'The rule for host_data holds'],
  ['deny:chip_id', 'No refused value of chip_id appears'],
  ['client-certificate', 'The evidence was made for the service that asked'],
])('puts the check %s into words', (name, words) => {
  expect(describeCheck(name)).toBe(words);
});
