import { createServer } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { createClient, fetchBytes, retryAfterMs } from '../../src/net/http.ts';
import { createCa } from '../support/ca.js';
import { freePort, listen } from '../support/servers.js';

const serve = async (handler) => `http://127.0.0.1:${await listen(createServer(handler))}`;

describe('fetchBytes', () => {
  it('returns any status with its body', async () => {
    const reply = await fetchBytes(await serve((_, res) => res.writeHead(404).end('gone')));
    expect([reply.status, String(reply.body)]).toEqual([404, 'gone']);
  });

  it("checks the server's certificate, whatever the environment says", async () => {
    vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0');
    onTestFinished(() => vi.unstubAllEnvs());
    const identity = createCa().issue('server');
    const url = `https://127.0.0.1:${await listen(createHttpsServer(identity, (_, res) => res.end()))}`;
    await expect(fetchBytes(url)).rejects.toThrow(/certificate/);
    expect((await fetchBytes(url, { tls: { ca: identity.ca } })).status).toBe(200);
  });

  it('stops at the size cap', async () => {
    const url = await serve((_, res) => res.write(Buffer.alloc(101)));
    await expect(fetchBytes(url, { maxBytes: 100 })).rejects.toMatchObject({ code: 'too-large' });
  });

  it('stops at the deadline when the body or the resolver stalls', async () => {
    const url = await serve((_, res) => res.write('a'));
    await expect(fetchBytes(url, { timeoutMs: 100 })).rejects.toMatchObject({ code: 'timeout' });
    const stalled = fetchBytes('http://name.test', { timeoutMs: 100, resolve: () => new Promise(() => {}) });
    await expect(stalled).rejects.toMatchObject({ code: 'timeout' });
  });

  it('retries a 503, but not past the deadline', async () => {
    let calls = 0;
    const url = await serve((req, res) =>
      res.writeHead(++calls < 3 ? 503 : 200, { 'retry-after': req.url.slice(1) }).end(),
    );
    expect((await fetchBytes(`${url}/3600`, { retries: 5 })).status).toBe(503);
    expect((await fetchBytes(`${url}/0`, { retries: 5 })).status).toBe(200);
    expect(calls).toBe(3);
  });

  it('shows each redirect to checkUrl and keeps headers from other origins', async () => {
    const other = await serve((req, res) => res.end(String(req.headers.authorization)));
    const url = await serve((_, res) => res.writeHead(302, { location: `${other}/b` }).end());
    const seen = [];
    const checkUrl = ({ href }) => void seen.push(href);
    const reply = await fetchBytes(url, { maxRedirects: 1, headers: { authorization: 'secret' }, checkUrl });
    expect([String(reply.body), reply.redirects, seen]).toEqual([
      'undefined',
      [`${other}/b`],
      [`${url}/`, `${other}/b`],
    ]);
  });

  it('connects to the addresses that the resolver gives', async () => {
    const { port } = new URL(await serve((req, res) => res.end(req.headers.host)));
    const reply = await fetchBytes(`http://name.test:${port}`, { resolve: async () => ['127.0.0.1'] });
    expect(String(reply.body)).toBe(`name.test:${port}`);
  });

  it('sends a User-Agent: after a redirect, on a kept connection and to a proxy too', async () => {
    const echo = await serve((req, res) => res.end(req.headers['user-agent']));
    const moved = await serve((_, res) => res.writeHead(302, { location: echo }).end());
    const client = createClient({});
    onTestFinished(client.close);
    const own = { headers: { 'user-agent': 'own' }, maxRedirects: 1 };
    const replies = await Promise.all([
      fetchBytes(echo),
      client.fetch(echo),
      fetchBytes(moved, own),
      fetchBytes(echo, own),
    ]);
    expect(replies.map(({ body }) => String(body))).toEqual(['teegate', 'teegate', 'teegate', 'own']);

    const seen = [];
    const proxy = createServer().on('connect', (req, socket) => {
      seen.push(req.headers['user-agent']);
      socket.end('HTTP/1.1 403 Forbidden\r\n\r\n');
    });
    vi.stubEnv('https_proxy', `http://127.0.0.1:${await listen(proxy)}`);
    vi.stubEnv('no_proxy', '');
    onTestFinished(vi.unstubAllEnvs);
    await expect(fetchBytes(echo.replace('http', 'https'), { allowProxy: true })).rejects.toThrow(/403/);
    expect(seen).toEqual(['teegate']);
  });

  it("sends a URL's user and password to its origin alone", async () => {
    const echo = await serve((req, res) => res.end(req.headers.authorization));
    const moved = await serve((_, res) => res.writeHead(302, { location: echo }).end());
    const ask = async (url) => String((await fetchBytes(url.replace('//', '//a:p%40ss@'), { maxRedirects: 1 })).body);
    expect([await ask(echo), await ask(moved)]).toEqual([`Basic ${btoa('a:p@ss')}`, '']);
  });

  it('keeps the query out of errors', async () => {
    const error = await fetchBytes(`http://127.0.0.1:${await freePort()}/a?token=secret`).catch((thrown) => thrown);
    expect(error.code).toBe('network');
    expect(error.message).not.toContain('secret');
  });
});

it('names a proxy variable that is no URL, and outlives it', async () => {
  const url = await serve((_, res) => res.end());
  vi.stubEnv('https_proxy', `user:secret@${new URL(url).host}`);
  onTestFinished(vi.unstubAllEnvs);
  const client = createClient({ allowProxy: true });
  onTestFinished(client.close);
  // The client is asked last, so that a rejection that it leaves unhandled meanwhile fails the run.
  for (const fetch of [fetchBytes, fetchBytes, client.fetch]) {
    const error = await fetch(url, { allowProxy: true }).catch((thrown) => thrown);
    expect(error).toMatchObject({ code: 'network', message: expect.stringContaining('HTTPS_PROXY') });
    expect(error.message).not.toContain('secret');
    await new Promise(setImmediate);
  }
});

it('reads Retry-After', () => {
  expect(['2', 'Thu, 01 Jan 1970 00:00:00 GMT', 'soon'].map(retryAfterMs)).toEqual([2000, 0, undefined]);
});
