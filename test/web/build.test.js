import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { buildPage } from '../../scripts/page.js';
import { scratch } from '../support/cli.js';
import { KEYED, openGate, send } from '../support/gate.js';
import { ROOT } from '../support/needs.js';

const built = () => readFileSync(join(ROOT, 'dist/web/index.html'), 'utf8');

it('builds to the same bytes in another folder', async () => {
  const elsewhere = scratch();
  for (const name of ['src', 'package.json', 'tsconfig.json'])
    cpSync(join(ROOT, name), join(elsewhere, name), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(elsewhere, 'node_modules'));
  expect((await buildPage(elsewhere)) === built()).toBe(true);
});

it('is served without a key, under a strict policy, and only when asked for', async () => {
  const [on, off] = await Promise.all([openGate({ ...KEYED, 'verification-page': true }), openGate(KEYED)]);
  const { text, headers } = await send(on.port, '/.well-known/teegate-verify');
  expect(text === built()).toBe(true);
  expect(headers['content-security-policy']).toMatch(
    /^default-src 'none'; script-src 'sha256-[^ ]+';.* frame-ancestors 'none'$/,
  );
  expect(headers['content-security-policy']).not.toContain('unsafe');
  expect((await send(off.port, '/.well-known/teegate-verify')).status).toBe(401);
});
