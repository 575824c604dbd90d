import { expect, it } from 'vitest';
import { AttestationPathError, DependencyCycleError, extendPath, serviceIdentity } from '../../src/trust/path.ts';
import { createCa } from '../support/ca.js';

it('gives replicas one identity and other services another', () => {
  const { issue } = createCa();
  const identity = (build, ...names) => serviceIdentity(build, issue(...names).cert);
  const hosts = ['a.test', 'spiffe://test/a'];
  expect(identity({}, 'a', hosts)).toBe(identity({}, 'a', hosts.toReversed()));
  const others = [identity({}, 'b', hosts), identity({}, 'a', ['spiffe://test/b']), identity({ v: 2 }, 'a', hosts)];
  expect(new Set([identity({}, 'a', hosts), ...others]).size).toBe(4);
});

it('extends the path, and refuses cycles, depth and junk', () => {
  expect(extendPath(undefined, 'a')).toEqual(['a']);
  expect(extendPath(['a, b', 'c'], 'd')).toEqual(['a', 'b', 'c', 'd']);
  expect(extendPath('1,2,3,4,5,6,7', 'a')).toHaveLength(8);
  expect(() => extendPath('a,b', 'a')).toThrow(DependencyCycleError);
  for (const header of ['1,2,3,4,5,6,7,8', 'b,,c', 'b\nc', 'b'.repeat(129)]) {
    expect(() => extendPath(header, 'a')).toThrow(AttestationPathError);
  }
});
