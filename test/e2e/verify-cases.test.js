import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { teegate } from '../support/cli.js';
import { describeWith, FIXTURES } from '../support/needs.js';

describeWith([FIXTURES], 'teegate verify on evidence from real hardware', () => {
  const casesIn = (path) => JSON.parse(readFileSync(join(FIXTURES, path), 'utf8'));
  it.each(['cases.json', 'field/cases.json', 'floors.json'].flatMap(casesIn))('$name', async (expected) => {
    expect(expected.args).toContain('--offline');
    const { status, stdout, stderr } = await teegate(['verify', ...expected.args, '--json'], { cwd: FIXTURES });
    expect(stderr).toBe('');
    const { verified, error, claims, tcb_status, advisory_ids } = JSON.parse(stdout);
    expect(status, error?.message).toBe(expected.exit);
    expect(verified).toBe(expected.exit === 0);
    const seen = { error: error?.code, launch_digest: claims?.launch_digest, tcb_status, advisory_ids };
    const { name, args, exit, bulletin, ...stated } = expected;
    if (bulletin) expect(error.message).toContain(bulletin);
    expect(seen).toMatchObject(stated);
  });

  it('takes a nonce for a file, and prints each quote and the names of unverified members as text', async () => {
    const file = JSON.parse(readFileSync(join(FIXTURES, 'field/near-ai/cloud.json'), 'utf8'));
    const input = JSON.stringify({ '\u001b[2J\nVERIFIED': 1, ...file });
    const flags = '--skip revocation,tcb --offline --at 2026-04-21 --nonce'.split(' ');
    const asking = (nonce, target = '-') => teegate(['verify', target, ...flags, nonce], { input });
    const { status, stdout } = await asking(file.gateway_attestation.request_nonce);
    expect(status).toBe(0);
    expect(stdout).toMatch(/^Other quotes\n.*model_attestations\[0\].*signing address 56d070df/m);
    expect(stdout).toMatch(
      /^Not verified.*: \\u\{1b\}\[2J\\u\{a\}VERIFIED, gateway_attestation\.info.*nvidia_payload\.$/m,
    );
    expect(stdout).toMatch(/--measurement f06dfda6\w+ --measurement b24d3b24\w+\n$/);
    expect((await asking('00'.repeat(32))).status).toBe(1);
    expect((await asking('00', 'https://127.0.0.1:1')).status).toBe(2);
  });
});

describeWith([FIXTURES], 'teegate verify on evidence from real GPUs and switches', () => {
  it.each(JSON.parse(readFileSync(join(FIXTURES, 'nvidia/cases.json'), 'utf8')))('$name', async (expected) => {
    const { name, args, exit, error: code, platform, devices = 0, ...versions } = expected;
    expect(args).toContain('--offline');
    const { status, stdout, stderr } = await teegate(['verify', ...args, '--json'], { cwd: FIXTURES });
    expect(stderr).toBe('');
    const result = JSON.parse(stdout);
    expect([status, result.verified, result.error?.code], result.error?.message).toEqual([exit, exit === 0, code]);
    if (exit === 0) expect(result).toMatchObject({ platform, simulated: false, gpus: Array(devices).fill(versions) });
  });
});
