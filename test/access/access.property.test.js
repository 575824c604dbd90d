import { posix } from 'node:path';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { importPublicKey, parseKey, verifyKey } from '../../src/access/keys.ts';
import { PathRules, pathOf } from '../../src/access/paths.ts';
import { Buckets } from '../../src/util/buckets.ts';
import { newKey, signer } from '../support/gate.js';
import { seeded } from '../support/property.js';

it('lets no path through that a server could resolve outside its rule', () => {
  const rules = new PathRules(['/v1/*']);
  const piece = fc.constantFrom(
    '/',
    '.',
    '..',
    'a',
    '%2e',
    '%2E',
    '%2f',
    '%5c',
    '\\',
    '%25',
    '2e',
    '%',
    ';',
    '?',
    '#',
    '%00',
    '%09',
    '%20',
    '%3f',
    'é',
  );
  const property = fc.property(fc.array(piece, { maxLength: 8 }), (pieces) => {
    const target = `/v1/${pieces.join('')}`;
    const path = pathOf(target);
    if (path === undefined) return;
    expect([rules.match(path), target.split('?')[0]]).toEqual(['/v1/*', path]);
    for (let read = path, round = 0; round < 4; round++, read = unescape(read)) {
      expect(new URL(`http://host${read}`).pathname).toMatch(/^\/v1\//);
      expect(posix.normalize(read.replace(/;[^/]*/g, ''))).toMatch(/^\/v1\//);
    }
  });
  fc.assert(property, seeded(10_000));
});

it('accepts no key but the one that was issued', () => {
  const key = newKey();
  const signers = [importPublicKey(signer.publicKey)];
  const accepts = (text) => Boolean(parseKey(text) && verifyKey(parseKey(text), signers, Date.now())?.id);
  const edit = fc.tuple(fc.nat(128), fc.nat(1), fc.string({ maxLength: 1 }));
  const property = fc.property(edit, ([at, removed, added]) => {
    const text = key.slice(0, at) + added + key.slice(at + removed);
    expect(accepts(text)).toBe(text === key);
  });
  fc.assert(property, seeded(1000));
});

it('limits exactly as a textbook token bucket does', () => {
  const property = fc.property(
    fc.constantFrom(0.5, 1, 4, 10),
    fc.integer({ min: 1, max: 5 }),
    fc.array(fc.nat(1500), { size: 'medium' }),
    (rate, burst, gaps) => {
      const buckets = new Buckets();
      let [now, thousandths] = [0, burst * 1000];
      for (const gap of gaps) {
        now += gap;
        thousandths = Math.min(burst * 1000, thousandths + gap * rate);
        expect(buckets.take('id', { rate, burst }, 0, now)).toBeCloseTo(Math.max(0, 1000 - thousandths) / rate);
        if (thousandths >= 1000) thousandths -= 1000;
      }
    },
  );
  fc.assert(property, seeded());
});
