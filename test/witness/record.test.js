import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, it } from 'vitest';
import { parseRecord } from '../../src/witness/record.ts';
import { scratch } from '../support/cli.js';
import { readJson, WORKFLOW, witnessCli } from '../support/witness.js';

/** Written by version 1 of the format. They must verify for ever, so they are never made anew. */
const stored = (name) => fileURLToPath(new URL(`stored/${name}.json`, import.meta.url));

describe('stored version-1 records', () => {
  it('verify: one signed through OIDC, then one from a TEE that links to it', async () => {
    const { issuer } = readJson(stored('v1-issuer-key'));
    const at = readJson(stored('v1-tee')).payload.timestamp;
    const result = await witnessCli([
      ...['verify', stored('v1-github'), stored('v1-tee'), '--complete', '--offline', '--json', '--at', at],
      ...['--issuer', issuer, '--jwks', stored('v1-issuer-key'), '--workflow-ref', WORKFLOW],
      ...[
        '--allow-simulated',
        '--measurement',
        'aa029af2ac14668314c247d949a208ec44e9dee8ee3f3df7de3fcadd77b729eb202fe99e9ef42d8dd1669066e0f96cca',
      ],
    ]);
    expect(result.json()).toMatchObject({
      verified: true,
      records: [
        { signer: 'github', pinned: true, redirects: [expect.stringMatching(/\/moved$/)] },
        { signer: 'tee', pinned: true },
      ],
    });
  });

  it('read the same when saved by Windows, with members in another order', () => {
    const record = readJson(stored('v1-github'));
    const reverse = (_, value) =>
      value?.constructor === Object ? Object.fromEntries(Object.entries(value).reverse()) : value;
    const saved = `\ufeff${JSON.stringify(record, reverse, '\t').replaceAll('\n', '\r\n')}`;
    expect(parseRecord(Buffer.from(saved, 'utf16le'), '')).toEqual(
      parseRecord(Buffer.from(JSON.stringify(record)), ''),
    );
  });
});

describe('a file that is not a record', () => {
  const edited = (change) => () => {
    const record = readJson(stored('v1-github'));
    change(record);
    return JSON.stringify(record);
  };

  it.each([
    [/the file is empty/, () => ''],
    [/not valid JSON/, () => '{"payload": {'],
    [/the key "payload" twice/, () => '{"payload": 1, "payload": 2}'],
    [/more than 200000 values/, () => '['.repeat(2e6)],
    [/check an attestation with teegate verify/, () => '{"evidence": []}'],
    [/version is 2, and this release reads version 1/, edited(({ teegate }) => Object.assign(teegate, { version: 2 }))],
    [/the record has the unknown member "note"/, edited((record) => Object.assign(record, { note: 1 }))],
    [/the payload has the unknown member "note"/, edited(({ payload }) => Object.assign(payload, { note: 1 }))],
    [/both spellings/, edited(({ payload }) => Object.assign(payload, { prev_attestation_digest: null }))],
    [/content is not valid base64/, edited(({ payload }) => Object.assign(payload, { content: 'b25l!' }))],
    [/limit of 10 MiB/, edited(({ payload }) => Object.assign(payload, { content: 'AAAA'.repeat(3_500_000) }))],
    [/no signature of type CIC/, edited(({ pk_token }) => pk_token.signatures.pop())],
  ])('is refused with %s', (message, text) => {
    expect(() => parseRecord(Buffer.from(text()), '')).toThrow(message);
  });

  it('is rejected by the command, which shows what it holds as text', async () => {
    const file = join(scratch(), 'record.json');
    writeFileSync(file, edited(({ payload }) => Object.assign(payload, { url: 'x\u001b[2J\nVERIFIED' }))());
    const { status, stdout } = await witnessCli(['verify', file, '--offline']);
    expect(status).toBe(1);
    expect(stdout).toContain('x\\u{1b}[2J\\u{a}VERIFIED');
    expect(stdout).not.toMatch(/^VERIFIED/m);
  });
});
