import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { matchEndorsement, parseEndorsement, writeEndorsement } from '../../src/trust/endorsements/document.ts';
import { readBuildInfo, readEndorsementUrls } from '../../src/trust/endorsements/files.ts';
import { scratch } from '../support/cli.js';

const hex = (byte) => byte.toString(16).padStart(2, '0').repeat(48);
const parse = (document) => parseEndorsement(Buffer.from(JSON.stringify(document)));
const pcrs = Object.fromEntries(Array.from({ length: 16 }, (_, index) => [index, hex(index)]));
const snp = { kind: 'sevsnp', launch_digest: hex(0xaa) };
const tdx = { kind: 'tdx', launch_digest: hex(0xbb), rtmrs: [0, 1, 2, 3].map(hex) };
const nitro = (kind) => ({ kind, launch_digest: pcrs[0], pcrs });

describe('endorsement documents', () => {
  it.each([
    [{ sevsnp: hex(0xaa).toUpperCase(), note: 'v1', tdx: null }, { measured: [snp] }],
    [{ tdx: { MRTD: hex(0xbb), RTMR0: '', RTMR2: hex(2) } }, { measured: [tdx] }],
    [{ nitronsm: { PCR0: hex(0), 8: hex(8) }, tpm: { 1: hex(9) } }, { measured: [nitro('nitronsm')] }],
    [
      { nitronsm: { Measurements: { HashAlgorithm: 'Sha384 { ... }', PCR1: hex(1) } } },
      { measured: [nitro('nitronsm')] },
    ],
    [{ nitrotpm: { PCR4: hex(4) }, sevsnp: hex(0xaa) }, { measured: [nitro('nitrotpm'), snp] }],
    [
      { sevsnp: hex(0xaa), tpm: { PCR7: hex(7) } },
      { measured: [snp], tpm: { digest: 'SHA384', pcrs } },
    ],
  ])('accepts match %#', (document, shown) => {
    expect(matchEndorsement(parse(document), shown)).toHaveLength(shown.measured.length + (shown.tpm ? 1 : 0));
  });

  it.each([
    [/tdx RTMR1 is 0101/, { tdx: { MRTD: hex(0xbb), RTMR1: hex(9) } }, { measured: [tdx] }],
    [/PCR24 is absent/, { nitronsm: { PCR24: hex(0) } }, { measured: [nitro('nitronsm')] }],
    [/no values for sevsnp/, { nitrotpm: { PCR4: hex(4) } }, { measured: [nitro('nitrotpm'), snp] }],
    [/no values for tpm/, { sevsnp: hex(0xaa) }, { measured: [snp], tpm: { pcrs } }],
    [/none are stated/, { sevsnp: hex(0xaa), tpm: { 7: hex(7) } }, { measured: [snp] }],
    [
      /tpm PCR7 is 0707/,
      { sevsnp: hex(0xaa), tpm: { 7: hex(9) } },
      { measured: [{ ...snp, kind: 'az-snp', pcrs }], tpm: { pcrs: { 7: hex(9) } } },
    ],
    [/no evidence/, { sevsnp: hex(0xaa) }, { measured: [] }],
    [/SGX/, { sevsnp: hex(0xaa) }, { measured: [{ ...snp, kind: 'sgx' }] }],
  ])('refuses with %s', (reason, document, shown) => {
    expect(() => matchEndorsement(parse(document), shown)).toThrow(reason);
  });

  it.each([
    [{ sev_snp: hex(1) }, /pins nothing/],
    [{ tdx: { MRTD: '' } }, /tdx pins nothing/],
    [{ sevsnp: hex(1), tpm: {} }, /tpm pins nothing/],
    [{ sevsnp: 'abcd' }, /96 hex digits/],
    [{ tdx: { mrtd: hex(1) } }, /no register "mrtd"/],
    [{ tpm: { PCR25: hex(1) } }, /PCR0 to PCR24/],
    [{ tpm: { PCR1: hex(1), 1: hex(2) } }, /PCR1 twice/],
    [[], /not a JSON object/],
  ])('refuses to read malformed document %#', (document, reason) => {
    expect(() => parse(document)).toThrow(reason);
  });

  it('writes the registers that follow from the image, or those asked for', () => {
    const written = (...args) => JSON.parse(writeEndorsement(...args));
    const measured = [nitro('nitrotpm'), snp];
    expect(written({ measured })).toEqual({
      nitrotpm: Object.fromEntries([2, 4, 7, 8, 9, 11, 12].map((index) => [`PCR${index}`, hex(index)])),
      sevsnp: hex(0xaa),
    });
    expect(Object.keys(written({ measured: [tdx] }).tdx)).toEqual(['MRTD', 'RTMR0', 'RTMR1', 'RTMR2']);
    expect(written({ measured }, [1]).nitrotpm).toEqual({ PCR1: hex(1) });
    expect(() => written({ measured }, [20])).toThrow(/has no PCR20/);
  });
});

describe("an image's files", () => {
  function file(value) {
    const path = join(scratch(), 'file.json');
    writeFileSync(path, `\ufeff${JSON.stringify(value)}\r\n`, 'utf16le');
    return path;
  }

  it('reads build information in a fixed order', async () => {
    const info = await readBuildInfo(file({ DeploymentEnvironment: 'prod', BuildTrigger: 'push', BuildSignerURI: '' }));
    expect(JSON.stringify(info)).toBe('{"BuildTrigger":"push","DeploymentEnvironment":"prod"}');
    await expect(readBuildInfo(file({ BuildSignerUri: 'x' }))).rejects.toThrow(/did you mean BuildSignerURI/);
    await expect(readBuildInfo(file({ SourceRepositoryIdentifier: 7 }))).rejects.toThrow(/quoted string/);
  });

  it('reads the list of endorsement URLs', async () => {
    expect(await readEndorsementUrls(file([' https://a.test/e.json']))).toEqual(['https://a.test/e.json']);
    await expect(readEndorsementUrls(file(['http://a.test']))).rejects.toMatchObject({ code: 'usage' });
  });
});
