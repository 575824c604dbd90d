/** The evidence of a chute's instances, from Chutes itself or as RedPill relays it. */
import { toHex, utf8 } from '../../../util/bytes.ts';
import { requireSame } from '../../binding/stated.ts';
import { digest } from '../../core/crypto.ts';
import { asBase64, asBlob, asHex32, asString } from '../../core/json.ts';
import type { Proven } from '../../evidence.ts';
import { tdxEvidence } from '../../intel/verify.ts';
import type { BoundValues } from '../../types.ts';
import { parseCertificate } from '../../x509/certificate.ts';
import { readCarried } from '../carried.ts';
import type { Members } from '../members.ts';
import { MAX_QUOTES, type Wrapped } from '../types.ts';

/** The nonce and the key are hashed as text, so the nonce must have a fixed length. */
function readChallenge(instance: Members): { text: string; bound: BoundValues } {
  const [nonce, key] = [instance.read('nonce', asString), instance.read('e2e_pubkey', asString)];
  return { text: nonce + key, bound: { nonce: toHex(asHex32(nonce, instance.pathOf('nonce'))), e2e_pubkey: key } };
}

/** Each form must have what it is known to have, and whatever else it has of the two halves is checked too. */
function readInstance(instance: Members, relayed: boolean): Wrapped {
  const challenge = relayed || instance.has('e2e_pubkey') ? readChallenge(instance) : undefined;
  const certificate = !relayed || instance.has('certificate') ? instance.read('certificate', asBase64) : undefined;
  const spki = certificate && parseCertificate(certificate).spki;

  async function bind({ reportData }: Proven): Promise<BoundValues> {
    if (challenge) {
      const hash = await digest('SHA-256', utf8(challenge.text));
      requireSame(hash, reportData.subarray(0, 32), 'the report data does not bind nonce and e2e_pubkey');
    }
    const key = spki && (await digest('SHA-256', spki));
    if (key) requireSame(key, reportData.subarray(32), "the report data does not bind the certificate's key");
    return { ...challenge?.bound, ...(key && { tls_spki: toHex(key) }) };
  }

  const evidence = tdxEvidence(instance.read(relayed ? 'intel_quote' : 'quote', asBlob));
  return { format: 'chutes', member: instance.path, evidence, bind, carried: readCarried(instance) };
}

export async function readChutes(top: Members): Promise<Wrapped[]> {
  if (top.value.attestation_type === 'chutes') top.take('attestation_type');
  return [
    ...(top.has('quote') ? [readInstance(top, false)] : []),
    ...(top.has('intel_quote') ? [readInstance(top, true)] : []),
    ...top.list('evidence', MAX_QUOTES).map((instance) => readInstance(instance, false)),
    ...top.list('all_attestations', MAX_QUOTES).map((instance) => readInstance(instance, true)),
  ];
}
