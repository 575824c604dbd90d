/** Each use of what a dependency does not document works on this release, and fails clearly on one that differs. */
import { afterEach, describe, expect, it, vi } from 'vitest';
import { checkAcmeClient } from '../src/certs/acme-client.ts';
import { PUBLIC_MIRROR, readSeed, requireCachedRoot } from '../src/trust/sigstore/tuf-files.ts';
import { silentLog } from '../src/util/log.ts';
import { scratch } from './support/cli.js';

const replaced = [];

/** Imports `path` afresh, with some exports of the module `name` changed. */
function importWith(path, name, change) {
  vi.resetModules();
  replaced.push(name);
  vi.doMock(name, async (original) => ({ ...(await original()), ...change(await original()) }));
  return import(path);
}

afterEach(() => {
  for (const name of replaced.splice(0)) vi.doUnmock(name);
});

describe("acme-client's transport", () => {
  it('can be replaced', () => expect(checkAcmeClient()).resolves.toBeUndefined());

  it.each([
    ['has moved', class {}],
    [
      'is passed by',
      class {
        http = { request() {}, getDirectory() {} };
        getTermsOfServiceUrl = async () => null;
      },
    ],
  ])('stops the start if it %s', async (_, Client) => {
    const { acmeSource } = await importWith('../src/certs/acme.ts', 'acme-client', () => ({ default: { Client } }));
    await expect(acmeSource({ directory: 'teegate:none', names: ['a.test'] }, silentLog)).rejects.toThrow(
      'this release of acme-client has a transport that teegate does not know',
    );
  });
});

describe("@sigstore/tuf's files", () => {
  it('hold both roots', () => {
    const { tufRoot, trustedRoot } = readSeed();
    expect(JSON.parse(tufRoot).signed._type).toBe('root');
    expect(JSON.parse(trustedRoot).mediaType).toContain('trustedroot');
  });

  it('are refused in another layout', () => {
    expect(() => readSeed({ [PUBLIC_MIRROR]: { root: '' } })).toThrow('has a seed that teegate does not know');
    expect(() => requireCachedRoot(scratch(), PUBLIC_MIRROR)).toThrow('has a cache that teegate does not know');
  });
});

it("sends nothing if node:http does not ask an agent's addRequest for the socket", async () => {
  const sent = { on: () => sent, end: vi.fn(), destroy: vi.fn() };
  const { ask } = await importWith('../src/client/tls.ts', 'node:http', () => ({ request: () => sent }));
  await expect(
    ask({ socket: { readable: true, writable: true } }, new URL('https://localhost'), '/'),
  ).rejects.toMatchObject({ code: 'unsupported' });
  expect([sent.end.mock.calls.length, sent.destroy.mock.calls.length]).toEqual([0, 1]);
});
