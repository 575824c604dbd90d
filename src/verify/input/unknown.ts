/** Says what to do about JSON in no form that is known. */

import { fromHexOrBase64 } from '../../util/bytes.ts';
import { quoted } from '../../util/text.ts';
import { malformed } from '../core/fail.ts';
import { isDstack, sniff } from './binary.ts';
import { WRAPPERS } from './wrappers/index.ts';

/** In characters. The smallest evidence, an SEV-SNP report, takes 1,580 in base64. */
const MIN_LENGTH = 1024;
const MAX_NAMED = 4;

/** Parsing has bounded the depth. */
function* findEvidence(value: unknown, path: string): Generator<string> {
  if (typeof value === 'string' && value.length >= MIN_LENGTH) {
    const start = value.replace(/^0x/i, '').slice(0, 32);
    const bytes = fromHexOrBase64(start) ?? new Uint8Array();
    const kind = isDstack(bytes) ? "dstack's attestation" : sniff(bytes)?.name;
    if (kind) yield `${quoted(path)} looks like ${kind}`;
  } else if (typeof value === 'object' && value !== null) {
    for (const [name, inner] of Object.entries(value)) {
      yield* findEvidence(inner, Array.isArray(value) ? `${path}[${name}]` : `${path}${path && '.'}${name}`);
    }
  }
}

export function refuseUnknown(value: unknown): never {
  const found: string[] = [];
  for (const place of findEvidence(value, '')) if (found.push(place) === MAX_NAMED) break;
  const services = WRAPPERS.map(({ name }) => name).join('; ');
  const lines = [
    'the JSON is not an attestation document, an attestation-rs envelope or a list of NVIDIA devices',
    `nor is it in one of these forms: ${services}`,
    ...found.map((place) => `the member ${place}`),
    ...(found.length > 0 ? ['save such a value in a file of its own to verify it, without the rest of this file'] : []),
  ];
  return malformed(lines.join('\n'));
}
