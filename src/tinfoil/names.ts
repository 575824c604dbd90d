/** The names in Tinfoil's formats. */

export const TINFOIL = 'https://tinfoil.sh';
export const TINFOIL_PATH = '/.well-known/tinfoil-attestation';
export const TINFOIL_V3 = `${TINFOIL}/predicate/attestation/v3`;
/** The id of the item in `crypto_material` by which a gate marks a v3 document as its own. */
export const GATE_ITEM = 'teegate';
/** Marks a body that is encrypted with Tinfoil's Encrypted HTTP Body Protocol. */
export const EHBP_KEY_HEADER = 'ehbp-encapsulated-key';
