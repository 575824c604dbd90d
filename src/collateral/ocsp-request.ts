/** An OCSP request about one certificate (RFC 6960 §4.1). */
import { explicit, integer, NULL, octets, oid, sequence } from '../util/der.ts';
import { issuerHashes, type OcspQuery } from '../verify/x509/ocsp.ts';

const SHA_384 = sequence(oid('2.16.840.1.101.3.4.2.2'), NULL);
const NONCE_OID = oid('1.3.6.1.5.5.7.48.1.2');

/** A value for the nonce extension, which the answer must repeat (RFC 8954). */
export function newNonce(): Uint8Array {
  return octets(crypto.getRandomValues(new Uint8Array(32)));
}

export async function writeRequest(question: OcspQuery, nonce?: Uint8Array): Promise<Uint8Array> {
  const hashes = (await issuerHashes(question, 'SHA-384')).map(octets);
  const id = sequence(SHA_384, ...hashes, integer(BigInt(`0x${question.subject.serial}`)));
  const extensions = nonce ? [explicit(2, sequence(sequence(NONCE_OID, octets(nonce))))] : [];
  return sequence(sequence(sequence(sequence(id)), ...extensions));
}
