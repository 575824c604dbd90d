import { expect, it } from 'vitest';
import * as browser from '../../src/client/browser.ts';
import * as node from '../../src/client/index.ts';
import { VerificationError } from '../../src/verify/index.ts';

it("exports only the names that are promised, with the verifier's own error", () => {
  expect(Object.keys(node).sort()).toEqual(['VerificationError', 'attestedFetch', 'verifyServer']);
  expect(Object.keys(browser).sort()).toEqual(['VerificationError', 'attestedFetch']);
  for (const entry of [node, browser]) expect(entry.VerificationError).toBe(VerificationError);
});
