/** Tinfoil's v3 document (tinfoilsh/tinfoil-go, `verifier/envelope`), which answers a request that has a nonce. */

import { concat, toHex, utf8 } from '../../util/bytes.ts';
import { quoted } from '../../util/text.ts';
import { requireReportData, requireSame } from '../../verify/binding/stated.ts';
import { digest } from '../../verify/core/crypto.ts';
import { attempt, fail, malformed } from '../../verify/core/fail.ts';
import { asArray, asBase64, asBlob, asHex, asHex32, asObject, asString, parseObject } from '../../verify/core/json.ts';
import type { Proven } from '../../verify/evidence.ts';
import { readReport } from '../../verify/input/binary.ts';
import { readCarried } from '../../verify/input/carried.ts';
import type { Members } from '../../verify/input/members.ts';
import type { Wrapped } from '../../verify/input/types.ts';
import type { BoundValues } from '../../verify/types.ts';
import { TINFOIL } from '../names.ts';
import { readCollateral } from './collateral.ts';

const ALGORITHM = `${TINFOIL}/report-data/v1`;
const TEES = new Map<string, 'snp' | 'tdx'>([
  [`${TINFOIL}/format/sev-snp-report/v1`, 'snp'],
  [`${TINFOIL}/format/tdx-quote/v1`, 'tdx'],
]);
const MAX_ITEMS = 64;

function unsupported(what: string, value: unknown): never {
  return fail('unsupported', `${what} is ${quoted(value)}, which is not supported`);
}

function readSection(bytes: Uint8Array, name: string): Record<string, unknown>[] {
  const { format, items } = parseObject(new TextDecoder().decode(bytes), name);
  if (format !== `${TINFOIL}/${name.replace('_', '-')}/v1`) unsupported(`the format of ${name}`, format);
  const all = asArray(items, `${name}.items`, MAX_ITEMS).map((item) => asObject(item, `an item of ${name}`));
  const ids = new Set(all.map(({ id }) => asString(id, `the id of an item of ${name}`)));
  return ids.size === all.length ? all : malformed(`${name} has two items with one id`);
}

function readKeys(material: Uint8Array): BoundValues {
  const items = readSection(material, 'crypto_material');
  const key = (id: string, format: string): string | undefined => {
    const item = items.find((one) => one.id === id);
    if (item && item.format !== `${TINFOIL}/key/${format}/v1`) unsupported(`the format of the ${id} key`, item.format);
    return item && toHex(asHex32(item.data, `the ${id} key`));
  };
  const [tls, hpke] = [key('tls', 'spki-fp-sha256'), key('hpke', 'x25519-hpke')];
  return { ...(tls && { tls_spki: tls }), ...(hpke && { hpke_key: hpke }) };
}

export async function readTinfoilV3(document: Members): Promise<Wrapped[]> {
  document.take('format');
  const [challenge, cpu] = [document.enter('challenge'), document.enter('cpu_evidence')];
  const endorsed = cpu.enter('endorsed');
  const nonce = challenge.read('nonce', asHex32);
  const algorithm = challenge.read('report_data_algorithm', asString);
  const repeated = challenge.read('report_data', (value, what) => asHex(value, what, 64));
  const section = (name: string): { name: string; bytes: Uint8Array; hash: Uint8Array } => ({
    name,
    bytes: document.read(name, asBase64),
    hash: endorsed.read(`${name}_hash`, asHex32),
  });
  const [material, devices] = [section('crypto_material'), section('device_evidence')];

  async function bind(proven: Proven): Promise<BoundValues> {
    for (const { name, bytes, hash } of [material, devices]) {
      requireSame(hash, await digest('SHA-256', bytes), `${name}_hash is not the SHA-256 of ${name}`);
    }
    const expected = await digest('SHA-256', concat(utf8(algorithm), nonce, material.hash, devices.hash));
    requireReportData(proven, expected, 'the challenge, crypto_material and device_evidence');
    requireReportData(proven, repeated, 'challenge.report_data');
    // With a text of another length, a relay could move the boundaries between the hashed parts.
    if (algorithm !== ALGORITHM) unsupported('challenge.report_data_algorithm', algorithm);
    return { nonce: toHex(nonce), ...readKeys(material.bytes) };
  }

  const tee = cpu.read('format', (value, what) => TEES.get(asString(value, what)) ?? unsupported(what, value));
  const hasDevices = attempt(() => readSection(devices.bytes, devices.name))?.length !== 0;
  return [
    {
      format: 'tinfoil-v3',
      evidence: readReport(tee, cpu.read('report_base64', asBlob)),
      bind,
      carried: hasDevices ? readCarried(document, nonce, [devices.name]) : undefined,
      stapled: readCollateral(document),
    },
  ];
}
