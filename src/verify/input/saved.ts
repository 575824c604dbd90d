/** The files that clients save: a server's evidence with all that is needed to judge it, and perhaps a receipt. */
import { SALT_BYTES } from '../../protocol/receipts.ts';
import { toBase64, utf8 } from '../../util/bytes.ts';
import type { JsonObject } from '../../util/object.ts';
import { decodeText, quoted } from '../../util/text.ts';
import { sha256Hex } from '../core/crypto.ts';
import { fail, malformed } from '../core/fail.ts';
import { asArray, asBase64, asHex, asString } from '../core/json.ts';
import type { Kept, Supplies } from '../evidence.ts';
import { readIntelCollateral } from '../intel/collateral.ts';
import { MAX_JWS_LENGTH, readJws } from '../receipts/jws.ts';
import type { SavedEvidence, VerifyResult } from '../types.ts';
import { Members } from './members.ts';
import { mergeSupplies, readSupply } from './supplies.ts';
import { type Input, MAX_INPUT_BYTES } from './types.ts';

export const SAVED_RECEIPT = 'teegate-receipt';
const SAVED_EVIDENCE = 'teegate-evidence';
const VERSION = 1;
const MAX_FILES = 256;

function chainsIn({ chain, others = [], dependencies }: VerifyResult): string[] {
  return [...chain.map(({ sha256 }) => sha256), ...[...others, ...dependencies].flatMap(chainsIn)];
}

/** Its owner must not learn months later that the file cannot be opened. There must be room for a receipt. */
function requireReadable(saved: SavedEvidence): SavedEvidence {
  const size = utf8(JSON.stringify(saved, null, 2)).length + MAX_JWS_LENGTH;
  if (size <= MAX_INPUT_BYTES && Math.max(saved.certs.length, saved.intel.length) <= MAX_FILES) return saved;
  const limit = `${MAX_INPUT_BYTES} bytes and ${MAX_FILES} pieces of collateral`;
  return fail('unsupported', `a saved file holds at most ${limit}; give only the collateral that this server needs`);
}

/** `bytes` gave `result`. They are kept as text, since a tool that sorts or escapes JSON anew would change their hash. */
export async function saveWith(
  bytes: Uint8Array,
  result: VerifyResult,
  { supplies, endorsement }: Kept,
): Promise<SavedEvidence> {
  const { bundle, intel, rims, ocsp } = mergeSupplies(supplies);
  const [used, hashes] = [chainsIn(result), await Promise.all(bundle.certificates.map(({ der }) => sha256Hex(der)))];
  const certificates = bundle.certificates.filter((_, at) => used.includes(hashes[at] as string));
  const files = [...[...certificates, ...bundle.crls].map(({ der }) => der), ...rims.map(utf8), ...ocsp];
  return requireReadable({
    format: SAVED_EVIDENCE,
    version: VERSION,
    evidence: decodeText(bytes) ?? toBase64(bytes),
    certs: files.map(toBase64),
    intel,
    ...(endorsement && {
      endorsement: { document: toBase64(endorsement.document), bundle: toBase64(endorsement.bundle) },
    }),
  });
}

export function isSaved({ format }: JsonObject): boolean {
  return format === SAVED_EVIDENCE || format === SAVED_RECEIPT;
}

function withSupplies(input: Input, supplies: Supplies): Input {
  const each = (inner: Input): Input => withSupplies(inner, supplies);
  const stapled = mergeSupplies(input.stapled, supplies);
  return { ...input, stapled, others: input.others?.map(each), dependencies: input.dependencies.map(each) };
}

export async function readSaved(value: JsonObject, parse: (bytes: Uint8Array) => Promise<Input>): Promise<Input> {
  const file = new Members(value);
  const { format, version } = file.take('format', 'version');
  if (version !== VERSION) fail('unsupported', `the file is of version ${quoted(version)}, and ${VERSION} is known`);
  const list = (name: string): unknown[] => file.read(name, (found, what) => asArray(found, what, MAX_FILES));
  const supplies = mergeSupplies(...list('certs').map((one) => readSupply(asBase64(one, 'an entry of certs'))), {
    intel: list('intel').map((one) => readIntelCollateral(one, 'an entry of intel')),
  });
  const copy = file.has('endorsement') ? file.enter('endorsement') : undefined;
  const endorsement = copy && { document: copy.read('document', asBase64), bundle: copy.read('bundle', asBase64) };
  const [signed, salt] =
    format === SAVED_RECEIPT
      ? [readJws(file.read('jws', asString)), file.optional('salt', (found, what) => asHex(found, what, SALT_BYTES))]
      : [];
  const evidence = utf8(file.read('evidence', asString));
  const [unknown] = file.unread();
  if (unknown !== undefined) malformed(`the file has the unknown member ${quoted(unknown)}`);
  const input = await parse(evidence);
  if (input.saved) malformed('one saved file is inside another');
  return { ...withSupplies(input, supplies), saved: { signed, salt, endorsement } };
}
