import { beforeEach, describe, expect, it } from 'vitest';
import { verifyFiles } from '../../src/witness/verify.ts';
import { failures, goMarshal, hash, oracleRecord, startProvider, trusting, writeJson } from '../support/witness.js';

describe('a chain', () => {
  let make, verify, first, second, third;

  beforeEach(async () => {
    const provider = await startProvider();
    const now = Math.floor(Date.now() / 1000);
    make = (content, daysAgo, after, payload) =>
      oracleRecord(provider, { content, iat: now - daysAgo * 86_400, after, payload });
    verify = async (records, options) =>
      verifyFiles(
        records.map((record) => writeJson(record)),
        await trusting(provider),
        options,
      );
    first = await make('one', 60);
    second = await make('two', 30, first);
    third = await make('three', 0, second);
  });

  const problems = async (records, options) => (await verify(records, options)).chains.flatMap(failures);

  it('verifies in any order and with copies, however old all but its newest record are', async () => {
    const { verified, records } = await verify([third, first, second, first], { complete: true });
    expect(verified).toBe(true);
    expect(records.map(({ timestamp }) => timestamp)).toEqual(
      [first, first, second, third].map(({ payload }) => payload.timestamp),
    );
  });

  it('is too old once its newest record is taken away', async () => {
    expect((await verify([first, second])).records.map(failures)).toEqual([[], ['age']]);
  });

  it('fails for a forged copy beside a good record', async () => {
    expect((await verify([third, { ...third, signature: second.signature }])).verified).toBe(false);
  });

  it('has a gap where a record is missing or replaced, or the chain starts again', async () => {
    expect(await problems([first, third])).toEqual(['gaps']);
    expect(await problems([await make('other', 60), second, third])).toEqual(['gaps']);
    expect(await problems([first, second, await make('three', 0)])).toEqual(['gaps']);
  });

  it('may start in the middle, unless it has to be complete', async () => {
    expect(await problems([second, third])).toEqual([]);
    expect(await problems([second, third], { complete: true })).toEqual(['gaps']);
  });

  it('forks where two records follow one', async () => {
    const rival = await make('rival', 0, second);
    expect(await problems([first, second, third, rival])).toEqual(['forks']);
    expect((await verify([third, rival])).verified).toBe(false);
  });

  it('is out of order where time runs backwards', async () => {
    expect(await problems([first, second, await make('three', 31, second)])).toEqual(['order']);
  });

  it('is kept apart from that of another URL', async () => {
    const other = await make('x', 0, undefined, { url: 'https://example.com/other' });
    expect(await verify([third, other])).toMatchObject({ verified: true, chains: [{}, {}] });
    expect(await problems([third, other], { url: third.payload.url })).toEqual(['url']);
  });

  it('follows the earlier spelling of a link', async () => {
    const link = hash('sha256', goMarshal(first.payload)).toString('base64');
    const next = await make('two', 0, undefined, { previous_attestation: undefined, prev_attestation_digest: link });
    expect((await verify([first, next], { complete: true })).verified).toBe(true);
  });

  it("says that url-oracle's links to artifacts cannot be followed", async () => {
    const link = { digest: `sha256:${'0'.repeat(64)}`, artifact_url: '/repos/o/r/actions/artifacts/1/zip' };
    const next = await make('two', 0, undefined, { previous_attestation: link });
    expect((await verify([first, next])).chains[0].error.message).toMatch(/links to a GitHub artifact/);
  });
});
