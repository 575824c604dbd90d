/** Tells by its content what a chosen file is. */
import { toHex } from '../util/bytes.ts';
import { messageOf } from '../util/errors.ts';
import { isObject } from '../util/object.ts';
import { decodeText } from '../util/text.ts';
import { readYaml } from '../util/yaml.ts';
import { VerificationError } from '../verify/errors.ts';
import { parseInput } from '../verify/input/recognise.ts';
import { readSupply } from '../verify/input/supplies.ts';
import { MAX_INPUT_BYTES } from '../verify/input/types.ts';
import { parseCollateralFile } from '../verify/intel/collateral.ts';
import { parseEventLog } from '../verify/intel/event-log.ts';
import { POLICY_KEYS } from '../verify/policy/parse.ts';
import type { Bodies, Receipt } from '../verify/types.ts';
import type { Problem } from './verdict.ts';

/** In characters, for a field and for a policy's file. */
export const MAX_TEXT: number = 2 ** 20;
/** For a receipt's request or reply. */
const MAX_BODY_BYTES = 2 ** 26;

export interface Chosen {
  name: string;
  use: 'evidence' | 'policy' | 'event-log' | 'collateral' | 'certs' | 'body' | 'none';
  /** What the list calls it. */
  label: string;
  bytes: Uint8Array;
  /** Why it is of no use. */
  problem?: Problem;
  /** It has GPU evidence that is verified only if a policy asks for GPUs. */
  carriesGpus?: boolean;
  /** Of a saved receipt, not yet verified. */
  receipt?: { stated: Receipt; salt: Uint8Array | undefined };
  /** With the salt of the receipt beside it, and which of that receipt's bodies it is. */
  hash?: string;
  bodies?: (keyof Bodies)[];
  isUnread?: boolean;
}

type Content = Omit<Chosen, 'name' | 'bytes'>;

const ASK = 'Remove it under “Files”, and add the evidence that the service gave you, or enter its “Server address”.';
/** The first bytes of PNG, JPEG, GIF, WebP and HEIC. */
const PICTURE = /^(89504e47|ffd8ff|47494638|52494646.{8}57454250|.{8}66747970(6865|6176))/;

function unusable(cause: string, next = ASK, details: string[] = []): Content {
  return { use: 'none', label: 'Cannot be used', problem: { cause, next, details } };
}

function asSupply(bytes: Uint8Array): Content {
  const { bundle, rims } = readSupply(bytes);
  if (!bundle) return { use: 'certs', label: rims ? 'NVIDIA reference measurements' : 'Revocation answer (OCSP)' };
  const { certificates, crls } = bundle;
  const held = [
    certificates.length > 0 && (certificates.length > 1 ? `${certificates.length} certificates` : 'Certificate'),
    crls.length > 0 && 'Revocation list (CRL)',
  ];
  return { use: 'certs', label: held.filter(Boolean).join(', ') };
}

/** One with a misspelt key is still a policy, so that its mistake is named. */
function asPolicy(text: string): Content | undefined {
  const value = text.length <= MAX_TEXT && readYaml(text, 'the file').value;
  const keys = isObject(value) ? Object.keys(value) : [];
  const known = keys.filter((key) => POLICY_KEYS.includes(key)).length;
  return known > 0 && 2 * known >= keys.length ? { use: 'policy', label: 'Policy' } : undefined;
}

/** Each gives nothing, or throws, for a file that is not of its kind. */
const READERS: ((bytes: Uint8Array, text: string) => Content | undefined)[] = [
  (_, text) => parseCollateralFile(text) && { use: 'collateral', label: 'Intel collateral' },
  asSupply,
  (bytes) => parseEventLog(bytes) && { use: 'event-log', label: 'Event log' },
  (_, text) => asPolicy(text),
];

function asCompanion(bytes: Uint8Array, text: string): Content | undefined {
  for (const read of READERS) {
    try {
      const content = read(bytes, text);
      if (content) return content;
    } catch {
      // It may be of the next kind.
    }
  }
  return undefined;
}

async function contentOf(bytes: Uint8Array): Promise<Content> {
  const text = decodeText(bytes);
  if (text?.trim() === '') return unusable('is empty', 'Remove it under “Files”, then save it again and add it.');
  if (PICTURE.test(toHex(bytes.subarray(0, 12)))) return unusable('is a picture, and a picture is not evidence');
  try {
    const input = await parseInput(bytes);
    const { signed, salt } = input.saved ?? {};
    if (signed) return { use: 'evidence', label: 'Receipt', receipt: { stated: signed.receipt, salt } };
    const carriesGpus = [input, ...(input.others ?? [])].some(({ carried }) => carried);
    return { use: 'evidence', label: 'Evidence', carriesGpus };
  } catch (error) {
    const companion = asCompanion(bytes, text ?? '');
    if (companion) return companion;
    // The verifier knows this form, and will say why it refuses it.
    if (error instanceof VerificationError && error.code !== 'malformed') return { use: 'evidence', label: 'Evidence' };
    const cause = 'is damaged, or is not evidence, a certificate, collateral, an event log or a policy';
    return unusable(cause, ASK, messageOf(error).split('\n'));
  }
}

/** The bytes are read once, so a later change on the disk cannot come between the list and the verdict. */
export async function recognise(file: File): Promise<Chosen> {
  const unread = { name: file.name, bytes: new Uint8Array(), isUnread: true };
  const tooLarge = unusable(`is over the limit of ${MAX_INPUT_BYTES / 2 ** 20} MiB, which no evidence needs`);
  if (file.size > MAX_BODY_BYTES) return { ...unread, ...tooLarge };
  const buffer = await file.arrayBuffer().catch(() => undefined);
  if (!buffer) {
    const next = 'Remove it under “Files”, and add it again. If it is a folder, add the files in it.';
    return { ...unread, ...unusable('cannot be read', next) };
  }
  const bytes = new Uint8Array(buffer);
  return { name: file.name, bytes, ...(bytes.length > MAX_INPUT_BYTES ? tooLarge : await contentOf(bytes)) };
}
