import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { publicConfig } from '../../src/config/digest.ts';
import { applyReload } from '../../src/config/reload.ts';
import { configFrom } from '../../src/config/resolve.ts';
import { scratch, teegate } from '../support/cli.js';

const ENTRY = { url: 'http://127.0.0.1:8000', models: 'a' };
const SINGLE = { 'upstream-port': 8000 };

it.each([
  [{ upstreams: [] }, /at least 1 entry/],
  [{ upstreams: ENTRY }, /expected a list/],
  [{ upstreams: [{ url: ENTRY.url }] }, /upstreams.models: expected at least one model/],
  [{ upstreams: [{ models: 'a' }] }, /either url or socket/],
  [{ upstreams: [{ ...ENTRY, helth_path: '/' }] }, /did you mean "health-path"/],
  [{ upstreams: [{ ...ENTRY, url: `${ENTRY.url}/v1` }] }, /upstreams.url: expected scheme, host and port alone/],
  [{ upstreams: [ENTRY], 'listen-port': 8000 }, /the gate itself listens/],
  [{ upstreams: [ENTRY], ...SINGLE }, /takes the place of upstream/],
  [{ upstreams: [ENTRY], upstream: { 'health-path': '/health' } }, /takes the place of upstream/],
  [{ ...SINGLE, usage: { url: 'http://billing.example.com' } }, /expected https/],
  [{ ...SINGLE, usage: { enabled: false }, limits: { 'tokens-per-day': 5 } }, /need counting/],
  [{ ...SINGLE, usage: { headers: { a: 'b' } } }, /url is required/],
])('refuses %j', async (settings, message) => {
  await expect(configFrom(settings)).rejects.toThrow(message);
});

it("reads an entry's paths beside the file, and names the line of a mistake in one", async () => {
  const [folder, lines] = [scratch(), 'upstreams:\n  - socket: a.sock\n    models: [a, 1.50]\n    health-path:\n'];
  const check = (text) => {
    writeFileSync(join(folder, 'c.yaml'), text);
    return teegate(['check', '--json', '-c', join(folder, 'c.yaml')]);
  };
  expect(JSON.parse((await check(lines)).stdout).config.upstreams).toMatchObject([
    { socket: join(folder, 'a.sock'), models: ['a', '1.50'] },
  ]);
  expect((await check(`${lines}  - models: b\n`)).stderr).toContain('c.yaml:5: upstreams: each entry needs');
  const { stdout } = await teegate(['check', '--json'], { env: { TEEGATE_UPSTREAMS: JSON.stringify([ENTRY]) } });
  expect(JSON.parse(stdout).config.upstreams).toMatchObject([{ models: ['a'] }]);
});

it('keeps credentials out of the digest', async () => {
  const headers = { authorization: 'Bearer s3cret' };
  const config = await configFrom({
    upstreams: [{ ...ENTRY, headers }],
    usage: { url: 'https://example.com', headers },
    'key-server': { url: 'https://u:s3cret@example.com', headers: { 'x-api-key': 's3cret' } },
  });
  expect(JSON.stringify(publicConfig(config))).not.toContain('s3cret');
});

it("reloads an upstream's headers only while it is the same upstream", async () => {
  const headers = (tenant) => ({ 'x-tenant': tenant });
  const current = await configFrom({ ...SINGLE, upstream: { headers: headers('old') } });
  const after = async (settings) => applyReload(current, await configFrom(settings)).config.upstream.headers;
  expect(await after({ ...SINGLE, upstream: { headers: headers('new') } })).toEqual(headers('new'));
  expect(await after({ upstream: { url: 'https://other', headers: headers('new') } })).toEqual(headers('old'));
  expect(await after({ upstreams: [{ ...ENTRY, headers: headers('old') }] })).toEqual(headers('old'));
});
