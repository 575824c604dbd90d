/** TPMS_ATTEST for a quote (TPM 2.0 Library, part 2, §10.12). */
import { Cursor } from '../core/cursor.ts';
import { fail, malformed } from '../core/fail.ts';
import { setBits } from '../core/layout.ts';

const TPM_GENERATED = 0xff544347;
const ATTEST_QUOTE = 0x8018;
const SHA256 = 0x000b;
const CLOCK_AND_FIRMWARE = 25;

export interface TpmQuote {
  nonce: Uint8Array;
  /** The PCRs that `pcrDigest` covers, in order. */
  selected: number[];
  pcrDigest: Uint8Array;
}

export function parseTpmQuote(message: Uint8Array): TpmQuote {
  const cursor = new Cursor(message, 'the TPM quote');
  // An attestation key signs outside data too, as long as that does not start with this value.
  if (cursor.be(4) !== TPM_GENERATED) malformed('the TPM quote lacks the magic number of a TPM-made structure');
  if (cursor.be(2) !== ATTEST_QUOTE) malformed('the TPM structure is not of the type of a quote');
  cursor.take(cursor.be(2));
  const nonce = cursor.take(cursor.be(2));
  cursor.take(CLOCK_AND_FIRMWARE);
  if (cursor.be(4) !== 1 || cursor.be(2) !== SHA256) {
    fail('unsupported', 'the TPM quote must select the SHA-256 PCR bank and no other');
  }
  const selected = setBits(cursor.take(cursor.be(1)));
  const pcrDigest = cursor.take(cursor.be(2));
  cursor.end();
  return { nonce, selected, pcrDigest };
}
