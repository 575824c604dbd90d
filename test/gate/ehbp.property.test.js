import fc from 'fast-check';
import { expect, it } from 'vitest';
import { frames } from '../../src/tinfoil/gate/frames.ts';
import { seeded } from '../support/property.js';

const payloads = fc.array(
  fc.uint8Array({ maxLength: 300 }).map((bytes) => Buffer.from(bytes)),
  { maxLength: 8 },
);
const cuts = fc.array(fc.nat(), { maxLength: 20 });
const encode = (payload) => Buffer.concat([Buffer.of(0, 0, payload.length >> 8, payload.length & 255), payload]);

async function parse(bytes, positions) {
  const ends = [...positions.map((at) => at % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  const found = [];
  try {
    for await (const frame of frames(ends.map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end))))
      found.push(Buffer.concat(frame));
    return { found, failed: false };
  } catch {
    return { found, failed: true };
  }
}

it('gives back the frames that are whole, and fails unless the body ends with one', async () => {
  const property = fc.asyncProperty(payloads, cuts, fc.option(fc.nat()), async (sent, positions, lost) => {
    const body = Buffer.concat(sent.map(encode));
    const size = body.length - ((lost ?? 0) % (body.length + 1));
    const ends = sent.map((_, index) => Buffer.concat(sent.slice(0, index + 1).map(encode)).length);
    expect(await parse(body.subarray(0, size), positions)).toEqual({
      found: sent.filter((payload, index) => payload.length > 0 && ends[index] <= size),
      failed: size > 0 && !ends.includes(size),
    });
  });
  await fc.assert(property, seeded(500));
});

it('reads any bytes the same however they are split', async () => {
  const noise = fc.array(fc.oneof({ arbitrary: fc.constant(0), weight: 4 }, fc.nat(5), fc.nat(255)), {
    size: 'medium',
  });
  const property = fc.asyncProperty(
    noise.map((bytes) => Buffer.from(bytes)),
    cuts,
    async (bytes, positions) => {
      expect(await parse(bytes, positions)).toEqual(await parse(bytes, []));
    },
  );
  await fc.assert(property, seeded(500));
});
