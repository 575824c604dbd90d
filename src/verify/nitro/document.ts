/** The attestation document of AWS Nitro Enclaves and NitroTPM: a COSE_Sign1 (RFC 9052 §4.2) around a CBOR map. */
import { decodeFirst, encode } from 'cborg';
import { toHex } from '../../util/bytes.ts';
import { fail, malformed } from '../core/fail.ts';
import { asArray, asCount, asString, optional } from '../core/json.ts';
import { isCose, untagged } from './cose.ts';

const ALGORITHM = 1;
const ES384 = -35;
const MAX_SIZE = 32_768;
const MAX_TIME = 8.64e15;

/** A Nitro attestation document, parsed and not verified. */
export interface NitroDocument {
  platform: 'nitro' | 'nitro-tpm';
  fields: {
    module_id: string;
    digest: string;
    /** Milliseconds since 1970. */
    timestamp: number;
    pcrs: Record<string, string>;
    public_key?: string;
    user_data?: string;
    nonce?: string;
  };
  /** DER, leaf first. */
  certificates: Uint8Array[];
  signed: Uint8Array;
  signature: Uint8Array;
  /** How many bytes it takes. */
  size: number;
}

/** A value, and the bytes after it. */
function readFirst(bytes: Uint8Array): [unknown, Uint8Array] {
  try {
    return decodeFirst(bytes, { useMaps: true, rejectDuplicateMapKeys: true, allowBigInt: false });
  } catch (error) {
    return malformed(`the Nitro document is not valid CBOR of at most ${MAX_SIZE} bytes: ${(error as Error).message}`);
  }
}

function readCbor(bytes: Uint8Array): unknown {
  const [value, rest] = readFirst(bytes);
  return rest.length === 0 ? value : malformed('the Nitro document is not valid CBOR: a part of it has bytes to spare');
}

function asBytes(value: unknown, what: string): Uint8Array {
  return value instanceof Uint8Array ? value : malformed(`${what} in the Nitro document should be bytes`);
}

function asMap(value: unknown, what: string): Map<unknown, unknown> {
  return value instanceof Map ? value : malformed(`${what} in the Nitro document should be a map`);
}

function readPcrs(value: unknown): Record<string, string> {
  const pcrs: Record<string, string> = {};
  for (const [key, entry] of asMap(value, 'the PCRs')) {
    const [index, pcr] = [asCount(key, 'a PCR index'), asBytes(entry, 'a PCR')];
    if (index > 31 || pcr.length !== 48) malformed(`PCR ${index} is not one of 32 SHA-384 registers`);
    pcrs[index] = toHex(pcr);
  }
  return pcrs[0] ? pcrs : malformed('the Nitro document has no PCR0');
}

/**
 * Reads a Nitro Enclaves or NitroTPM document without verifying it.
 *
 * @example
 * ```js
 * const { module_id, pcrs } = parseNitroDocument(bytes).fields;
 * ```
 *
 * @param bytes The COSE_Sign1 structure, tagged or not. Bytes after its end are ignored.
 * @throws {VerificationError} `malformed` if the bytes are not such a document, or `unsupported` for a version or
 *   algorithm that teegate does not know.
 */
export function parseNitroDocument(bytes: Uint8Array): NitroDocument {
  if (!isCose(bytes)) malformed('expected a COSE_Sign1');
  const allowed = bytes.subarray(0, MAX_SIZE);
  const [structure, rest] = readFirst(untagged(allowed));
  const parts = asArray(structure, 'the COSE_Sign1', 4);
  const [header, payload] = [asBytes(parts[0], 'the header'), asBytes(parts[2], 'the payload')];
  asMap(parts[1], 'the unprotected header');
  const map = asMap(readCbor(payload), 'the payload');
  if (asMap(readCbor(header), 'the header').get(ALGORITHM) !== ES384 || map.get('digest') !== 'SHA384') {
    fail('unsupported', 'a Nitro document must use ES384 and SHA384');
  }
  const tpm = map.has('nitrotpm_pcrs');
  const fields: NitroDocument['fields'] = {
    module_id: asString(map.get('module_id'), 'module_id'),
    digest: 'SHA384',
    timestamp: asCount(map.get('timestamp'), 'timestamp'),
    pcrs: readPcrs(map.get(tpm ? 'nitrotpm_pcrs' : 'pcrs')),
  };
  if (fields.timestamp > MAX_TIME) malformed('the timestamp of the Nitro document is out of range');
  for (const name of ['public_key', 'user_data', 'nonce'] as const) {
    const value = optional(map.get(name), name, asBytes);
    if (value) fields[name] = toHex(value);
  }
  const rootFirst = [...asArray(map.get('cabundle'), 'cabundle', 8), map.get('certificate')];
  return {
    platform: tpm ? 'nitro-tpm' : 'nitro',
    fields,
    certificates: rootFirst.map((der) => asBytes(der, 'a certificate')).reverse(),
    signed: encode(['Signature1', header, new Uint8Array(), payload]),
    signature: asBytes(parts[3], 'the signature'),
    size: allowed.length - rest.length,
  };
}
