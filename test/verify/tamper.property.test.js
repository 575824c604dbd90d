import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { simulateAzure, simulateNitro, simulateSnp, simulateTdx } from '../../src/testing.ts';
import { UsageError } from '../../src/util/errors.ts';
import { toPem } from '../../src/util/pem.ts';
import {
  inspect,
  parseHclReport,
  parseNitroDocument,
  parsePckExtension,
  parsePolicy,
  parseQuote,
  parseSnpReport,
  VerificationError,
  verify,
} from '../../src/verify/index.ts';
import { documentOf, fixture, json, refusal } from '../support/evidence.js';
import { describeWith, FIXTURES } from '../support/needs.js';
import { seeded } from '../support/property.js';

function flipped(bytes, bit) {
  const copy = Buffer.from(bytes);
  copy[bit >> 3] ^= 1 << (bit & 7);
  return copy;
}

describeWith([FIXTURES], 'one changed bit in a signed region of real evidence', () => {
  const parsed = (path) => JSON.parse(fixture(path));
  const lenient = (day, skip = ['revocation', 'tcb']) => ({ at: new Date(day), skip, allowDebug: true, maxVmpl: 3 });

  function snp(folder, key, day) {
    const [report, leaf] = [fixture(`snp/${folder}/report.bin`), fixture(`snp/${folder}/${key}.der`)];
    const run = (bytes, certificate) => verify(bytes, { ...lenient(day), certs: [certificate] });
    return [
      [`the ${folder} report`, report, (bytes) => run(bytes, leaf)],
      [`the ${folder} ${key}`, leaf, (bytes) => run(report, bytes)],
    ];
  }

  function quote(name) {
    const bytes = fixture(`dcap/${name}.quote`);
    const pemAt = bytes.indexOf('-----BEGIN');
    const run = (...parts) => verify(Buffer.concat(parts), lenient('2026-04-01'));
    const pems = bytes.toString('latin1').match(/-----BEGIN[^-]+-----[^-]+-----END[^-]+-----\n/g);
    const certificates = pems.map((pem, index) => {
      const at = bytes.indexOf(pem);
      const swap = (der) => run(bytes.subarray(0, at), Buffer.from(toPem(der)), bytes.subarray(at + pem.length));
      return [`certificate ${index} of ${name}`, Buffer.from(pem.split('-----')[2], 'base64'), swap];
    });
    return [
      [`the ${name} quote`, bytes.subarray(0, pemAt), (head) => run(head, bytes.subarray(pemAt))],
      ...certificates,
    ];
  }

  function collateral(member) {
    const [whole, encoding] = [parsed('dcap/tdx.collateral.json'), /crl|signature/.test(member) ? 'hex' : 'latin1'];
    const run = (bytes) =>
      verify(fixture('dcap/tdx.quote'), {
        ...lenient('2025-06-22', []),
        collateral: { ...whole, [member]: bytes.toString(encoding) },
      });
    return [member, Buffer.from(whole[member], encoding), run];
  }

  function azure(file) {
    const { evidence } = parsed(`azure/${file}.json`);
    const { tpm_quote: tpm } = evidence;
    const run = (changes) => verify(json({ ...evidence, ...changes }), lenient('2026-04-01'));
    const hcl = Buffer.from(evidence.hcl_report, 'base64');
    const claims = (bytes) => run({ hcl_report: Buffer.concat([hcl.subarray(0, 1236), bytes]).toString('base64') });
    const inQuote = (changes) => run({ tpm_quote: { ...tpm, ...changes } });
    return [
      [`the ${file} claims`, hcl.subarray(1236, 1236 + hcl.readUInt32LE(1232)), claims],
      [
        `the ${file} PCRs`,
        Buffer.from(tpm.pcrs.join(''), 'hex'),
        (bytes) => inQuote({ pcrs: bytes.toString('hex').match(/.{64}/g) }),
      ],
      ...['message', 'signature'].map((part) => [
        `the ${file} TPM ${part}`,
        Buffer.from(tpm[part], 'hex'),
        (bytes) => inQuote({ [part]: bytes.toString('hex') }),
      ]),
    ];
  }

  function nitro(file) {
    const { evidence, data } = parsed(`reports/${file}.json`);
    const options = lenient(Date.parse(data.timestamp) + 5000);
    const around = (bytes) =>
      Buffer.concat([Buffer.from(`{"evidence":${JSON.stringify(evidence)},"data":`), bytes, Buffer.from('}')]);
    return [
      [`the ${file} document`, Buffer.from(evidence[0].blob, 'base64'), (bytes) => verify(bytes, options)],
      [`the ${file} data`, json(data), (bytes) => verify(around(bytes), options)],
    ];
  }

  it.each([
    ...snp('milan-v2', 'vcek', '2026-04-01'),
    ...snp('genoa-v5', 'vcek', '2026-04-01'),
    ...snp('milan-vlek', 'vlek', '2025-06-01'),
    ...['sgx', 'tdx', 'tdx-v5'].flatMap(quote),
    ...['tcb_info', 'tcb_info_signature', 'qe_identity', 'qe_identity_signature', 'pck_crl', 'root_ca_crl'].map(
      collateral,
    ),
    ...['snp-live', 'tdx'].flatMap(azure),
    ...['nitronsm', 'nitrotpm'].flatMap(nitro),
  ])('never verifies: %s', async (_, bytes, run) => {
    expect((await run(bytes)).verified).toBe(true);
    const bit = fc.noBias(fc.nat(bytes.length * 8 - 1));
    await fc.assert(
      fc.asyncProperty(bit, async (at) => void (await refusal(run(flipped(bytes, at))))),
      seeded(60),
    );
  });
});

const [snp, tdx, nitro] = await Promise.all([simulateSnp(), simulateTdx({ eventLog: 'dstack' }), simulateNitro()]);
const azure = await simulateAzure(snp);

describe('damaged input', () => {
  const PARSERS = [inspect, parseSnpReport, parseQuote, parsePckExtension, parseHclReport, parseNitroDocument];

  async function onlyCoded(run, Coded = VerificationError) {
    try {
      await run();
    } catch (error) {
      if (!(error instanceof Coded)) throw error;
    }
  }

  /** Some bytes overwritten, and perhaps the end cut off. */
  function damaged(bytes) {
    const place = fc.oneof(fc.noBias(fc.nat(bytes.length - 1)), fc.nat(Math.min(700, bytes.length - 1)));
    const edits = fc.array(fc.tuple(place, fc.nat(255)), { maxLength: 4 });
    return fc.tuple(edits, fc.option(place, { nil: undefined, freq: 2 })).map(([changes, end]) => {
      const copy = Buffer.from(bytes);
      for (const [at, value] of changes) copy[at] = value;
      return copy.subarray(0, end);
    });
  }

  /** One member, at any depth, replaced by any JSON value. */
  function misshapen(value) {
    const paths = (node) =>
      typeof node === 'object' && node
        ? Object.keys(node).flatMap((key) => [[key], ...paths(node[key]).map((rest) => [key, ...rest])])
        : [];
    return fc.tuple(fc.constantFrom(...paths(value)), fc.jsonValue({ maxDepth: 2 })).map(([path, replacement]) => {
      const copy = structuredClone(value);
      path.slice(0, -1).reduce((node, key) => node[key], copy)[path.at(-1)] = replacement;
      return copy;
    });
  }

  const holds = (arbitrary, run, runs) => fc.assert(fc.asyncProperty(arbitrary, run), seeded(runs));

  it('makes the parsers throw only coded errors', () => {
    const samples = [
      Buffer.concat([snp.report(), snp.table]),
      tdx.quote(),
      tdx.pckChain[0],
      azure.hclReport,
      nitro.document(),
    ];
    const each = async (bytes) => {
      for (const parse of PARSERS) await onlyCoded(() => parse(bytes));
      await onlyCoded(() => verify(bytes, { allowSimulated: true }));
    };
    return holds(fc.oneof(fc.uint8Array({ maxLength: 1300, size: 'max' }), ...samples.map(damaged)), each, 600);
  });

  it('does the same for certificates, CRLs and event logs', () => {
    const [report, quote] = [snp.report(), tdx.quote()];
    const certs = [snp.leaf, snp.ask, snp.root, snp.crl];
    const calls = [
      ...certs.map((der, index) => damaged(der).map((bytes) => [report, { certs: certs.with(index, bytes) }])),
      ...[tdx.ccel, Buffer.from(tdx.dstackLog)].map((log) => damaged(log).map((eventLog) => [quote, { eventLog }])),
    ];
    return holds(
      fc.oneof(...calls),
      ([bytes, options]) => onlyCoded(() => verify(bytes, { ...options, allowSimulated: true })),
      600,
    );
  });

  it('does the same for documents, signed data and signed collateral of the wrong shape', () => {
    const data = {
      timestamp: new Date().toISOString(),
      nonce: '01',
      batch_root: '00'.repeat(32),
      hpke_key: '00'.repeat(32),
      tls: { public: '' },
    };
    const members = { batch: { index: 0, size: 1, path: [] }, dependencies: [documentOf(nitro, data)] };
    const statement = (name, member) =>
      misshapen(JSON.parse(tdx.collateral.intel[member])).map((value) =>
        documentOf(tdx.with({ [name]: (usual) => Object.assign(usual, value) }), data),
      );
    const documents = fc.oneof(
      ...[snp, tdx, azure].map((platform) => misshapen(documentOf(platform, data, members))),
      misshapen(data).map((value) => documentOf(snp, value, members)),
      statement('tcbInfo', 'tcb_info'),
      statement('qeIdentity', 'qe_identity'),
    );
    const options = {
      allowSimulated: true,
      policy: { 'max-age': '1h' },
      channel: { nonce: Uint8Array.of(2), certificate: snp.leaf },
    };
    return holds(documents, (document) => onlyCoded(() => verify(json(document), options)), 400);
  });

  it('makes parsePolicy throw only usage errors', async () => {
    const policy = {
      ...{ platforms: ['snp'], measurements: [snp.measurement], 'tcb-status': ['UpToDate'], 'max-age': '5m' },
      ...{ 'deny-advisories': [], endorsements: { repository: 'a/b', workflow: 'c' }, metadata: {} },
      validation_rules: { vmpl: { allow_list: [0] }, policy: { smt_allowed: true }, host_data: { deny_list: [] } },
    };
    await holds(misshapen(policy), (value) => onlyCoded(() => parsePolicy(value), UsageError), 500);
  });
});
