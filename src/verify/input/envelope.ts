/** attestation-rs's evidence objects, with or without their `{ platform, evidence }` wrapper. */

import { isObject, type JsonObject } from '../../util/object.ts';
import { azureEvidence } from '../azure/verify.ts';
import { fail, malformed, quoted } from '../core/fail.ts';
import { asBase64, asHex, asObject, asString, optional } from '../core/json.ts';
import type { Evidence } from '../evidence.ts';
import { parseCcel, parseDstackLog } from '../intel/event-log.ts';
import { quoteEvidence, tdxEvidence } from '../intel/verify.ts';
import { LABELS } from '../labels.ts';
import { snpEvidence } from '../snp/verify.ts';
import type { PlatformLabel } from '../types.ts';
import { type Bundle, readBundles } from '../x509/bundle.ts';
import type { Input } from './types.ts';

export function snpWithManifest(blob: Uint8Array, json: JsonObject, bundle?: Bundle): Evidence {
  return snpEvidence(blob, { bundle, manifest: optional(json.manifest, 'manifest', asBase64) });
}

export function tdxWithLogs(blob: Uint8Array, json: JsonObject): Evidence {
  const logs = [];
  if (json.cc_eventlog) logs.push(parseCcel(asBase64(json.cc_eventlog, 'cc_eventlog')));
  if (json.event_log) logs.push(parseDstackLog(asString(json.event_log, 'event_log')));
  return logs.length > 0 ? tdxEvidence(blob, { logs }) : quoteEvidence(blob);
}

function readSnp(json: JsonObject): Evidence {
  const chain = optional(json.cert_chain, 'cert_chain', asObject) ?? {};
  const certificates = ['vcek', 'vlek', 'ask', 'ark'].flatMap((name) => optional(chain[name], name, asBase64) ?? []);
  return snpWithManifest(asBase64(json.attestation_report, 'attestation_report'), json, readBundles(certificates));
}

/** dstack's own reply has the quote in hex. No quote starts with a zero digit in base64. */
function readQuote(json: JsonObject): Evidence {
  const text = asString(json.quote, 'quote');
  return tdxWithLogs(text.startsWith('0') ? asHex(text.replace(/^0x/, ''), 'quote') : asBase64(text, 'quote'), json);
}

const READERS: [member: string, read: (json: JsonObject) => Evidence][] = [
  ['hcl_report', azureEvidence],
  ['attestation_report', readSnp],
  ['quote', readQuote],
];

function readLabel(value: unknown): PlatformLabel {
  const label = asString(value, 'platform');
  if (!Object.hasOwn(LABELS, label)) fail('unsupported', `the platform ${quoted(label)} is not supported`);
  return label as PlatformLabel;
}

export function withLabel(input: Input, platform: unknown): Input {
  const label = optional(platform, 'platform', readLabel);
  if (label && LABELS[label] !== input.evidence.platform) {
    malformed(`the envelope says ${label}, but holds ${input.evidence.platform} evidence`);
  }
  return { ...input, label };
}

export function readEnvelope(json: JsonObject): Input {
  const inner = isObject(json.evidence) ? json.evidence : json;
  const [, read] =
    READERS.find(([member]) => member in inner) ??
    malformed('the JSON is not an attestation document, an attestation-rs envelope or a tinfoil document');
  return { format: 'envelope', evidence: read(inner), dependencies: [] };
}
