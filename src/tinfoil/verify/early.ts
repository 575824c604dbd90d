/** The v3 document as Tinfoil served it in June 2026, under the same `format`, and signed with the TLS key. */

import { concat, toHex, utf8 } from '../../util/bytes.ts';
import { quoted } from '../../util/text.ts';
import { requireReportData, requireSame } from '../../verify/binding/stated.ts';
import { digest } from '../../verify/core/crypto.ts';
import { fail, malformed, mismatch } from '../../verify/core/fail.ts';
import { asBase64, asBlob, asHex32, asObject, asString, type Json } from '../../verify/core/json.ts';
import type { Proven } from '../../verify/evidence.ts';
import { readReport } from '../../verify/input/binary.ts';
import { readCarried } from '../../verify/input/carried.ts';
import type { Members } from '../../verify/input/members.ts';
import type { Wrapped } from '../../verify/input/types.ts';
import type { BoundValues } from '../../verify/types.ts';
import { readPem } from '../../verify/x509/bundle.ts';
import { verifyEcdsa } from '../../verify/x509/signed.ts';

const DEVICES = ['gpu', 'nvswitch'];

function readTee(value: unknown, what: string): 'snp' | 'tdx' {
  if (value === 'sev-snp') return 'snp';
  return value === 'tdx' ? value : fail('unsupported', `${what} should be sev-snp or tdx, found ${quoted(value)}`);
}

export async function readTinfoilEarly(document: Members, { written }: Json): Promise<Wrapped[]> {
  document.take('format');
  const [stated, cpu] = [document.enter('report_data'), document.enter('cpu')];
  // Each part has a fixed size, or a relay could move bytes from one to the next.
  const tls = stated.read('tls_key_fp', asHex32);
  const hpke = stated.read('hpke_key', asHex32);
  const nonce = stated.read('nonce', asHex32);
  const devices = DEVICES.map((name) => ({
    name,
    hash: stated.optional(`${name}_evidence_hash`, asHex32),
    list: document.optional(name, asObject),
  }));
  const pem = document.read('certificate', asString);
  const certificate = readPem(pem).certificates[0] ?? malformed('the member certificate holds no certificate');
  const signature = document.read('signature', asBase64);

  async function bind(proven: Proven): Promise<BoundValues> {
    const hashes = devices.flatMap(({ hash }) => hash ?? []);
    requireReportData(proven, await digest('SHA-256', concat(tls, hpke, nonce, ...hashes)), 'report_data');
    for (const { name, hash, list } of devices.filter((one) => one.hash || one.list)) {
      if (!hash || !list) mismatch(`the document has only one of ${name} and ${name}_evidence_hash`);
      const found = await digest('SHA-256', utf8(written(list)));
      requireSame(hash, found, `${name}_evidence_hash is not the SHA-256 of ${name}`);
    }
    requireSame(tls, await digest('SHA-256', certificate.spki), "tls_key_fp is not the certificate's key");
    const member = `"signature":${JSON.stringify(document.value.signature)}`;
    const signed = utf8(written(document.value).replace(member, '"signature":""'));
    if (!(await verifyEcdsa(certificate, 'SHA-256', signature, signed))) {
      fail('bad-signature', "the document is not signed by its certificate's key; its members must keep their order");
    }
    return { nonce: toHex(nonce), tls_spki: toHex(tls), hpke_key: toHex(hpke) };
  }

  const evidence = readReport(cpu.read('platform', readTee), cpu.read('report', asBlob));
  return [{ format: 'tinfoil-v3', evidence, bind, carried: readCarried(document, nonce, DEVICES) }];
}
