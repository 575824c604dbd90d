import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { VerificationError } from '../../src/verify/errors.ts';
import { openKeyring } from '../../src/witness/openpubkey/keys.ts';
import { parseRecord } from '../../src/witness/record.ts';
import { verifyRecord } from '../../src/witness/verify.ts';
import { seeded } from '../support/property.js';
import { trusting, WORKFLOW } from '../support/witness.js';

const stored = (name) => JSON.parse(readFileSync(new URL(`stored/${name}.json`, import.meta.url)));

function pathsIn(value, path = []) {
  const inner = typeof value === 'object' && value ? Object.entries(value) : [];
  return inner.flatMap(([key, one]) => [[...path, key], ...pathsIn(one, [...path, key])]);
}

it.each(['v1-github', 'v1-tee'])('refuses %s after any change to a signed member, with a coded error', async (name) => {
  const { issuer, keys } = stored('v1-issuer-key');
  const keyring = await openKeyring({ issuer, offline: true });
  keyring.add(keys, 'the test');
  const trust = await trusting(undefined, {
    keyring,
    workflowRefs: [WORKFLOW],
    anySigner: true,
    evidence: { allowSimulated: true },
  });
  const original = stored(name);
  async function verifies(json) {
    try {
      const { record } = parseRecord(Buffer.from(JSON.stringify(json)), name);
      return (await verifyRecord(record, trust, Date.parse(original.payload.timestamp))).verified;
    } catch (error) {
      if (error instanceof VerificationError) return false;
      throw error;
    }
  }
  expect(await verifies(original)).toBe(true);

  const paths = pathsIn(original).filter((path) => path[0] !== 'attestation' || path.length === 1);
  const respell = fc.tuple(fc.nat(), fc.constantFrom(...'AB019=-_ .')).map(
    ([at, char]) =>
      (old) =>
        `${old}`.replace(/./gs, (one, index, all) => (index === at % all.length ? char : one)),
  );
  const replace = fc.option(fc.jsonValue({ maxDepth: 2 }), { nil: undefined }).map((value) => () => value);
  const property = fc.asyncProperty(fc.constantFrom(...paths), fc.oneof(respell, replace), async (path, change) => {
    const json = structuredClone(original);
    const parent = path.slice(0, -1).reduce((node, key) => node[key], json);
    parent[path.at(-1)] = change(parent[path.at(-1)]);
    expect(await verifies(json)).toBe(JSON.stringify(json) === JSON.stringify(original));
  });
  await fc.assert(property, seeded());
});
