/** Recognises a COSE_Sign1 (RFC 9052 §4.2) without a CBOR decoder. */

const COSE_SIGN1_TAG = 0xd2;
const ARRAY_OF_FOUR = 0x84;

export function untagged(bytes: Uint8Array): Uint8Array {
  return bytes[0] === COSE_SIGN1_TAG ? bytes.subarray(1) : bytes;
}

export function isCose(bytes: Uint8Array): boolean {
  return untagged(bytes)[0] === ARRAY_OF_FOUR;
}
