/** attestation-rs's evidence objects, with or without their `{ platform, evidence }` wrapper. */

import { fromHex } from '../../util/bytes.ts';
import { isObject, type JsonObject } from '../../util/object.ts';
import { quoted } from '../../util/text.ts';
import { readAzure } from '../azure/verify.ts';
import { requireReportData } from '../binding/stated.ts';
import { fail, malformed } from '../core/fail.ts';
import { asBase64, asBlob, asString } from '../core/json.ts';
import type { Evidence } from '../evidence.ts';
import { tdxWithLogs } from '../intel/verify.ts';
import { LABELS } from '../platforms.ts';
import { snpEvidence } from '../snp/verify.ts';
import type { PlatformLabel } from '../types.ts';
import { type Bundle, readBundles } from '../x509/bundle.ts';
import { readCarried } from './carried.ts';
import type { Members } from './members.ts';
import type { Input, Wrapped } from './types.ts';

export function snpWithManifest(blob: Uint8Array, members: Members, bundle?: Bundle): Evidence {
  return snpEvidence(blob, { bundle, manifest: members.optional('manifest', asBase64) });
}

async function readSnp(members: Members): Promise<Pick<Input, 'evidence'>> {
  const chain = members.has('cert_chain') ? members.enter('cert_chain') : undefined;
  const certificates = ['vcek', 'vlek', 'ask', 'ark'].flatMap((name) => chain?.optional(name, asBase64) ?? []);
  const report = members.read('attestation_report', asBlob);
  return { evidence: snpWithManifest(report, members, readBundles(certificates)) };
}

/** The check of a `report_data` member, which only repeats what the quote holds. */
export function readRepeated(members: Members): Input['bind'] {
  const stated = members.optional(
    'report_data',
    (value, what) => fromHex(asString(value, what).replace(/^0x/, '')) ?? asBase64(value, what),
  );
  if (!stated) return undefined;
  return async (proven) => {
    requireReportData(proven, stated, members.pathOf('report_data'));
    return {};
  };
}

async function readQuote(members: Members): Promise<Pick<Input, 'evidence' | 'bind'>> {
  return { evidence: tdxWithLogs(members.read('quote', asBlob), members), bind: readRepeated(members) };
}

const READERS: [member: string, read: (members: Members) => Promise<Pick<Input, 'evidence' | 'bind'>>][] = [
  ['hcl_report', async (members) => ({ evidence: readAzure(members) })],
  ['attestation_report', readSnp],
  ['quote', readQuote],
];

function asLabel(value: unknown, what: string): PlatformLabel {
  const label = asString(value, what);
  if (!Object.hasOwn(LABELS, label)) fail('unsupported', `the platform ${quoted(label)} is not supported`);
  return label as PlatformLabel;
}

export function readLabel(members: Members, { platform }: Evidence): PlatformLabel | undefined {
  const label = members.optional('platform', asLabel);
  if (label && LABELS[label] !== platform) malformed(`the envelope says ${label}, but holds ${platform} evidence`);
  return label;
}

export function isEnvelope(json: JsonObject): boolean {
  const inner = isObject(json.evidence) ? json.evidence : json;
  return READERS.some(([member]) => member in inner);
}

export async function readEnvelope(outer: Members): Promise<Wrapped> {
  const inner = isObject(outer.value.evidence) ? outer.enter('evidence') : outer;
  const [, read] =
    READERS.find(([member]) => member in inner.value) ?? malformed(`${inner.path} holds no report and no quote`);
  const found = await read(inner);
  const carried = readCarried(inner) ?? readCarried(outer);
  return { format: 'envelope', ...found, label: readLabel(outer, found.evidence), carried };
}
