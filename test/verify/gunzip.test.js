import { randomBytes } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { expect, it } from 'vitest';
import { gunzip } from '../../src/verify/input/gunzip.ts';

const report = randomBytes(1184);
const zipped = gzipSync(report);
const flipped = (at) => zipped.map((byte, index) => (index === at ? byte ^ 1 : byte));
const outcomeOf = (bytes) =>
  gunzip(new Uint8Array(bytes), 'it').then(
    (plain) => Buffer.from(plain).toString('hex'),
    ({ code }) => code,
  );

it('reads a report', async () => expect(await outcomeOf(zipped)).toBe(report.toString('hex')));

it.each([
  ['nothing', Buffer.alloc(0)],
  ['a body cut short', zipped.subarray(0, -1)],
  ['a wrong checksum', flipped(zipped.length - 5)],
  ['a wrong size', flipped(zipped.length - 1)],
  ['a bomb', gzipSync(Buffer.alloc(2 ** 26))],
])('refuses %s', async (_, bytes) => expect(await outcomeOf(bytes)).toBe('malformed'));
