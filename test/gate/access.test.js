import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { parseKey } from '../../src/access/keys.ts';
import { createSigner, issueKey } from '../../src/access/signer.ts';
import {
  bearer,
  begin,
  eventually,
  KEYED,
  newKey,
  openGate,
  PROTOCOLS,
  raw,
  send,
  signer,
  tlsSocket,
} from '../support/gate.js';

const outcome = async (...request) => {
  const { status, json } = await send(...request);
  return json?.error?.code ?? status;
};

describe('API keys', () => {
  it.each(PROTOCOLS)('are required, with a refusal that OpenAI clients understand (%s)', async (protocol) => {
    const { port, upstream } = await openGate(KEYED);
    const { status, headers, json } = await send(port, '/', { protocol, body: 'prompt' });
    expect([status, headers['www-authenticate']]).toEqual([401, 'Bearer']);
    expect(json).toEqual({
      error: { message: expect.any(String), type: 'authentication_error', code: 'missing_api_key' },
    });
    expect(upstream.requests).toHaveLength(0);
  });

  it('come from any listed signer, and only while current and not revoked', async () => {
    const second = createSigner();
    const revoked = newKey();
    const { port } = await openGate({
      'api-signer-public-key': [signer.publicKey, second.publicKey],
      'revoked-keys': [parseKey(revoked).id],
    });
    const hour = (n) => new Date(Date.now() + n * 3600_000);
    const cases = [
      [`Bearer ${newKey()}`, 200],
      [`bearer   ${issueKey(second)}`, 200],
      [newKey(), 200],
      [`Bearer ${issueKey(createSigner())}`, 'invalid_api_key'],
      [`Bearer ${newKey()}=`, 'invalid_api_key'],
      [`Basic ${newKey()}`, 'invalid_api_key'],
      [`Bearer ${newKey({ issuedAt: hour(1) })}`, 'invalid_api_key'],
      [`Bearer ${newKey({ issuedAt: hour(-2), validitySeconds: 3600 })}`, 'expired_api_key'],
      [`Bearer ${revoked}`, 'revoked_api_key'],
      [revoked, 'revoked_api_key'],
      ['Bearer', 'missing_api_key'],
    ];
    for (const [authorization, expected] of cases)
      expect(await outcome(port, '/', { headers: { authorization } })).toBe(expected);
  });

  it('expire though they are cached', async () => {
    const { port } = await openGate(KEYED);
    const headers = bearer(newKey({ validitySeconds: 3 }));
    expect(await outcome(port, '/', { headers })).toBe(200);
    await eventually(() => outcome(port, '/', { headers })).toBe('expired_api_key');
  });

  it('cannot be guessed quickly, and guessing locks out no key that was verified before, even across a reload', async () => {
    const { port, reload } = await openGate({ ...KEYED, limits: { 'failed-credentials': 3 } });
    const known = bearer();
    await send(port, '/', { headers: known });
    const guesses = [];
    for (let n = 0; n < 5; n++) guesses.push((await send(port, '/', { headers: bearer(`guess${n}`) })).status);
    expect(guesses).toEqual([401, 401, 401, 429, 429]);
    expect(await outcome(port, '/', { headers: known })).toBe(200);
    await reload({ 'rate-limit': 100 });
    expect(await outcome(port, '/', { headers: known })).toBe(200);
    expect(await outcome(port, '/', { headers: bearer() })).toBe('too_many_failed_credentials');
    expect(await outcome(port, '/', { headers: bearer(), localAddress: '127.0.0.2' })).toBe(200);
  });
});

describe.each(PROTOCOLS)('paths over %s', (protocol) => {
  const settings = {
    ...KEYED,
    paths: ['/v1/chat/completions', '/v1/models/*'],
    'public-paths': ['/health', '/docs/*'],
  };

  it('match exactly or below /*, and public ones need no key', async () => {
    const { port } = await openGate(settings);
    const keyed = {
      '/v1/chat/completions': 200,
      '/v1/chat/completions?x=/admin': 200,
      '/v1/models/a/b': 200,
      '/v1/models/org%2Fname': 200,
      '/v1/chat/completions/': 403,
      '/V1/chat/completions': 403,
      '/v1/models': 403,
      '/v1/modelsx': 403,
      '/v1/models%2Fa': 403,
      '/v1%2Fchat%2Fcompletions': 403,
      '//v1/chat/completions': 403,
    };
    for (const [path, status] of Object.entries(keyed)) {
      expect([path, (await send(port, path, { protocol, headers: bearer() })).status]).toEqual([path, status]);
    }
    for (const [path, status] of Object.entries({
      '/health': 200,
      '/docs/a': 200,
      '/docs%2Fa': 401,
      '/health/x': 401,
      '/other': 401,
    })) {
      expect([path, (await send(port, path, { protocol })).status]).toEqual([path, status]);
    }
  });

  it('with dot segments in any spelling or backslashes get 400', async () => {
    const { port, upstream } = await openGate(settings);
    const tails = [
      '..',
      '.',
      '%2e%2e',
      '.%2E',
      '%252e%252e',
      '..%2f',
      'a%2f..',
      '..;',
      '..\\',
      '..%5c',
      '%c0%ae',
      '%ef%bc%8e%ef%bc%8e',
      '%u002e',
      '%00',
      '%',
      '..%20',
    ];
    for (const tail of tails)
      expect([tail, await outcome(port, `/docs/${tail}/x`, { protocol })]).toEqual([tail, 'ambiguous_path']);
    expect(upstream.requests).toHaveLength(0);
  });
});

it.each(['GET http://localhost/health', 'OPTIONS *', 'GET /health#/../x'])('refuses the target in %s', async (line) => {
  const { port } = await openGate();
  expect(await raw(await tlsSocket(port), `${line} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n`)).toMatch(
    /^HTTP\/1.1 400/,
  );
});

describe('limits', () => {
  it('give each key its burst, however it is spelt, then Retry-After', async () => {
    const { port } = await openGate({ ...KEYED, 'rate-limit': 0.01, 'rate-burst': 2 });
    const key = newKey();
    const replies = [];
    for (const authorization of [`Bearer ${key}`, `bearer  ${key}`, key])
      replies.push(await send(port, '/', { headers: { authorization } }));
    expect(replies.map(({ status }) => status)).toEqual([200, 200, 429]);
    expect(Number(replies[2].headers['retry-after'])).toBeGreaterThan(80);
    expect(await outcome(port, '/', { headers: bearer() })).toBe(200);
  });

  it('admit again after Retry-After, at half a request a second', async () => {
    const { port } = await openGate({ 'rate-limit': 0.5 });
    await send(port, '/');
    const { status, headers } = await send(port, '/');
    expect(status).toBe(429);
    await sleep(headers['retry-after'] * 1000);
    expect(await outcome(port, '/')).toBe(200);
  });

  it('count by address where no key is required, and spend nothing on a refused path', async () => {
    const { port } = await openGate({ ...KEYED, 'rate-limit': 0.01, paths: ['/a'], 'public-paths': ['/open'] });
    const headers = bearer();
    expect(await outcome(port, '/b', { headers })).toBe('path_not_allowed');
    expect(await outcome(port, '/open')).toBe(200);
    expect(await outcome(port, '/open', { headers: { 'x-forwarded-for': '192.0.2.1' } })).toBe('rate_limit_exceeded');
    expect(await outcome(port, '/open', { localAddress: '127.0.0.2' })).toBe(200);
    expect(await outcome(port, '/a', { headers })).toBe(200);
  });

  it.each(PROTOCOLS)(
    'cap concurrent requests per key, and free the place of one that is cancelled (%s)',
    async (protocol) => {
      const { port } = await openGate({ ...KEYED, limits: { 'concurrent-requests': 1 } }, (req, res) =>
        res[req.url === '/hold' ? 'write' : 'end']('x'),
      );
      const headers = bearer();
      const first = begin(port, '/hold', { protocol, headers });
      first.upload.end();
      await first.response;
      expect(await outcome(port, '/', { headers })).toBe('too_many_concurrent_requests');
      expect(await outcome(port, '/', { headers: bearer() })).toBe(200);
      first.cancel();
      await eventually(() => outcome(port, '/', { headers })).toBe(200);
    },
  );

  it.each(PROTOCOLS)('refuse a body over the size, declared or not (%s)', async (protocol) => {
    const { port, upstream } = await openGate({ limits: { 'body-size': '1KiB' } });
    expect(await outcome(port, '/', { protocol, body: 'x'.repeat(1024) })).toBe(200);
    expect(
      await outcome(port, '/', { protocol, body: Buffer.alloc(2 ** 23), headers: { 'content-length': 2 ** 23 } }),
    ).toBe('body_too_large');
    expect(upstream.requests).toHaveLength(1);

    const { upload, response } = begin(port, '/', { protocol, method: 'POST' });
    upload.write('x'.repeat(1000));
    await eventually(() => upstream.requests.length).toBe(2);
    upload.write('x'.repeat(1000));
    expect((await response).status).toBe(413);
    await eventually(() => upstream.requests[1].destroyed).toBe(true);
    expect(upstream.requests[1].complete).toBe(false);
  });
});

it('caps the connections of one address, and frees a place when one closes', async () => {
  const { port } = await openGate({ limits: { 'connections-per-address': 1 } });
  const first = await tlsSocket(port);
  await expect(tlsSocket(port)).rejects.toThrow();
  expect(await outcome(port, '/', { localAddress: '127.0.0.2' })).toBe(200);
  first.destroy();
  await eventually(() => outcome(port, '/').catch(String)).toBe(200);
});
