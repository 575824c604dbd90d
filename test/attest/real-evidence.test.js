import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { checkEvidence } from '../../src/attest/check.ts';
import { trimEventLog } from '../../src/attest/devices/tdx.ts';
import { azureEntry } from '../../src/attest/formats/azure.ts';
import { described } from '../../src/attest/formats/describe.ts';
import { toEnvelope } from '../../src/attest/formats/envelope.ts';
import { TD_BODY, TD_REPORT } from '../../src/attest/formats/intel.ts';
import { readCertificateTable, trimCertificateTable, writeCertificateTable } from '../../src/attest/formats/snp.ts';
import { parseJson } from '../../src/verify/core/json.ts';
import { fieldOf } from '../../src/verify/core/layout.ts';
import { describeWith, FIXTURES } from '../support/needs.js';

const bytes = (path) => readFileSync(join(FIXTURES, path));
const json = (path) => JSON.parse(bytes(path));

describeWith([FIXTURES], "the attesters' layouts, on evidence from real hardware", () => {
  it.each(['snp-aws', 'snp-gcp', 'tdx', 'nitronsm', 'nitrotpm-snp'])(
    'describes %s as attestation-server does',
    async (name) => {
      for (const { kind, blob, data } of json(`reports/${name}.json`).evidence) {
        expect(JSON.stringify((await described({ kind, blob })).data)).toBe(JSON.stringify(data));
      }
    },
  );

  it.each(['snp-aws', 'snp-gcp'])("rewrites %s's certificate table byte for byte", (name) => {
    const table = Buffer.from(json(`reports/${name}.json`).evidence[0].blob, 'base64').subarray(1184);
    const trimmed = trimCertificateTable(table);
    expect(table.subarray(trimmed.length).some(Boolean)).toBe(false);
    expect(writeCertificateTable(readCertificateTable(table))).toEqual(trimmed);
  });

  it("writes Azure's envelope as attestation-rs does", () => {
    const real = json('azure/snp-live.json');
    const { tpm_quote, hcl_report, vcek } = real.evidence;
    const hex = (text) => Buffer.from(text, 'hex');
    const quote = {
      message: hex(tpm_quote.message),
      signature: hex(tpm_quote.signature),
      pcrs: tpm_quote.pcrs.map(hex),
    };
    const entry = azureEntry('az-snp', quote, Buffer.from(hcl_report, 'base64url'), Buffer.from(vcek, 'base64url'));
    expect(toEnvelope('az-snp', [entry])).toEqual(real);
  });

  it("finds a TDREPORT's fields where its quote has them", () => {
    const { hcl_report, td_quote } = json('azure/tdx.json').evidence;
    const report = Buffer.from(hcl_report, 'base64url').subarray(32);
    const body = Buffer.from(td_quote, 'base64url').subarray(48);
    for (const name of Object.keys(TD_REPORT).slice(1)) {
      expect(fieldOf(report, TD_REPORT[name]), name).toEqual(fieldOf(body, TD_BODY[name]));
    }
  });

  it.each(['snp-aws', 'snp-gcp', 'tdx', 'nitronsm', 'nitrotpm-snp'])(
    'passes %s as its own, and no other',
    async (name) => {
      const { value, written } = parseJson(String(bytes(`reports/${name}.json`)), name);
      const { evidence, data } = value;
      const check = (text) =>
        checkEvidence(evidence, createHash('sha512').update(text).digest(), { allowSimulated: false });
      expect((await check(written(data))).measured).toHaveLength(evidence.length);
      await expect(check('other')).rejects.toThrow('the report data is');
    },
  );

  it('keeps a trimmed boot event log, which still replays', async () => {
    const quote = bytes('dcap/tdx-ccel.quote');
    const cc_eventlog = trimEventLog(bytes('dcap/tdx-ccel.log')).toString('base64');
    const entry = { kind: 'tdx', blob: quote.toString('base64'), cc_eventlog };
    const { evidence } = await checkEvidence([entry], quote.subarray(568, 632), { allowSimulated: false });
    expect(evidence[0].cc_eventlog).toBe(cc_eventlog);
  });

  it('trims only padding from a boot event log', () => {
    const log = bytes('dcap/tdx-ccel.log');
    const trimmed = trimEventLog(log);
    expect(trimmed.length).toBeLessThan(log.length / 2);
    expect(new Set(log.subarray(trimmed.length)).size).toBe(1);
    expect(trimEventLog(trimmed)).toEqual(trimmed);
    expect(trimEventLog(log.subarray(0, 100))).toHaveLength(100);
  });
});
