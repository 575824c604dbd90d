/** Tinfoil's v3 document, which binds a caller's nonce (tinfoilsh/tinfoil-go, `verifier/envelope`). */

import { hash } from '../../attest/formats/hash.ts';
import type { Bound } from '../../attest/gpu/gpus.ts';
import type { Device } from '../../attest/types.ts';
import type { TlsStatement } from '../../gate/core/state.ts';
import { toHex } from '../../util/bytes.ts';
import { GATE_ITEM, TINFOIL, TINFOIL_V3 } from '../names.ts';
import { collateralEntries } from './collateral.ts';
import { bareReport } from './document.ts';

const ALGORITHM = `${TINFOIL}/report-data/v1`;

export interface Challenge {
  nonce: Uint8Array;
  tls: TlsStatement;
  hpkeKey: Buffer;
  /** Whether to say that a teegate wrote the document. */
  marked: boolean;
  gpus?: Bound;
}

function section(name: string, items: object[]): { text: string; digest: Buffer } {
  const bytes = Buffer.from(JSON.stringify({ format: `${TINFOIL}/${name}/v1`, items }));
  return { text: bytes.toString('base64'), digest: hash('sha256', bytes) };
}

function keyItems({ tls, hpkeKey, marked }: Challenge): object[] {
  return [
    { id: 'tls', format: `${TINFOIL}/key/spki-fp-sha256/v1`, data: tls.spki },
    { id: 'hpke', format: `${TINFOIL}/key/x25519-hpke/v1`, data: toHex(hpkeKey) },
    ...(marked ? [{ id: GATE_ITEM, format: 'urn:teegate:certificate-sha256:v1', data: tls.public }] : []),
  ];
}

/** Each report risks a GPU's secure channel, so callers get the last collection, with the nonce that it was made for. */
function deviceItems({ reports, statement }: Bound): object[] {
  const item = (id: string, kind: string, evidence: object): object => {
    return { id, kind, vendor: 'nvidia', format: `${TINFOIL}/format/nvidia-${kind}-evidence/v1`, evidence };
  };
  const gpus = reports.slice(0, statement.count).map((report, index) => item(`gpu${index}`, 'gpu', report));
  const switches = reports.slice(statement.count);
  return switches.length > 0 ? [...gpus, item('nvswitch', 'nvswitch', { evidences: switches })] : gpus;
}

export async function freshDocument(
  { attest, collateral }: Pick<Device, 'attest' | 'collateral'>,
  challenge: Challenge,
): Promise<Buffer> {
  const { nonce, gpus } = challenge;
  const keys = section('crypto-material', keyItems(challenge));
  const devices = section('device-evidence', gpus ? deviceItems(gpus) : []);
  const reportData = Buffer.concat([hash('sha256', ALGORITHM, nonce, keys.digest, devices.digest)], 64);
  const [entry] = (await attest(reportData)).evidence;
  if (!entry) throw new Error('the device gave no evidence');
  const document = {
    format: TINFOIL_V3,
    challenge: { nonce: toHex(nonce), report_data: toHex(reportData), report_data_algorithm: ALGORITHM },
    cpu_evidence: {
      format: `${TINFOIL}/format/${entry.kind === 'sevsnp' ? 'sev-snp-report' : 'tdx-quote'}/v1`,
      report_base64: bareReport(entry).toString('base64'),
      endorsed: { crypto_material_hash: toHex(keys.digest), device_evidence_hash: toHex(devices.digest) },
    },
    crypto_material: keys.text,
    device_evidence: devices.text,
    collateral: await collateralEntries(entry, collateral()),
  };
  return Buffer.from(JSON.stringify(document));
}
