import type { Device } from '../../attest/types.ts';
import type { Identity } from '../../certs/identity.ts';
import type { Presentation, State } from '../../gate/core/state.ts';
import { namingDocument } from './certificate.ts';
import { tinfoilDocument } from './document.ts';

/**
 * Gives an identity its document in Tinfoil's format. With v2 each is made from the one before: the key, the document,
 * the names that spell its hash, the certificate.
 */
export async function withTinfoilDocument(
  identity: Identity,
  device: Device,
  { config, hpke }: State,
): Promise<Omit<Presentation, 'ticketKeys'>> {
  const format = config.attestation['tinfoil-format'];
  const document = await tinfoilDocument(device, format, identity, hpke.publicKey);
  const tinfoil = document && JSON.stringify(document);
  if (!document || format === 'v1') return { identity, tinfoil };
  const named = await namingDocument(identity, document, hpke.publicKey);
  // A CA would have to validate each name, and issue again at each start, when the HPKE key is new.
  return identity.selfSigned ? { identity: named, tinfoil } : { identity, tinfoil, tinfoilCertificate: named.cert };
}
