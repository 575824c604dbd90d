import { expect, it } from 'vitest';
import { addressGroup, inSubnets } from '../../src/net/addresses.ts';
import { Buckets } from '../../src/util/buckets.ts';

it('evicts idle buckets and keeps those in use', () => {
  const buckets = new Buckets();
  for (let id = 0; id < 100; id++) buckets.take(`idle ${id}`, { rate: 1, burst: 1 }, 0, 0);
  buckets.take('slow', { rate: 0.001, burst: 1 }, 0, 0);
  expect(buckets.take('slow', { rate: 0.001, burst: 1 }, 0, 60_000)).toBe(940_000);
  expect(buckets.size).toBe(1);
});

it('never holds more buckets than its capacity', () => {
  const buckets = new Buckets(100);
  for (let id = 0; id < 1000; id++) buckets.take(String(id), { rate: 0.001, burst: 1 }, 0, 0);
  expect(buckets.size).toBeLessThanOrEqual(100);
});

it('counts an IPv6 /64 as one address', () => {
  const groups = ['2001:db8::1', '2001:0DB8:0:0:ffff::2', '2001:db8:0:1::1', '::1', '192.0.2.1'].map(addressGroup);
  expect(groups).toEqual(['2001:db8:0:0::/64', '2001:db8:0:0::/64', '2001:db8:0:1::/64', '0:0:0:0::/64', '192.0.2.1']);
});

it('matches subnets of both families', () => {
  expect(['10.1.2.3', '11.0.0.1', '::1', '::2'].map(inSubnets(['10.0.0.0/8', '::1']))).toEqual([
    true,
    false,
    true,
    false,
  ]);
});
