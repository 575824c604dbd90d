/** A record as it is stored: a payload, teegate's notes on it, and one signer's proof. */

import { readBytes, TooLargeError } from '../disk/read.ts';
import type { JsonObject } from '../util/object.ts';
import { decodeText, quoted } from '../util/text.ts';
import { fail, malformed } from '../verify/core/fail.ts';
import { asArray, asObject, asString, optional, parseObject } from '../verify/core/json.ts';
import { sha256, sortedJson } from './encoding.ts';
import { type PkToken, readPkToken, readSignedMessage, type SignedMessage } from './openpubkey/token.ts';
import { type Payload, readPayload, requireOnly } from './payload.ts';

export const MAX_REDIRECTS = 10;
/** The largest content in base64 and the largest evidence, even when saved as UTF-16. */
export const MAX_RECORD_BYTES = 40 * 2 ** 20;

/**
 * The record's `teegate` member. url-oracle drops what it does not know from a payload before hashing it, so these
 * stand beside the payload and each signer covers their digest.
 */
export interface Notes {
  version: 1;
  /** The URLs that were redirected to, in order. The last one served the content. */
  redirects: string[];
  /** SHA-256 of that server's certificate, in hex; null for plain HTTP. */
  certificate: string | null;
}

export interface GithubProof {
  signer: 'github';
  token: PkToken;
  message: SignedMessage;
}

export interface TeeProof {
  signer: 'tee';
  attestation: JsonObject;
  notes: Notes;
}

export interface WitnessRecord {
  /** What messages call it: its file's path. */
  name: string;
  payload: Payload;
  /** url-oracle's own records have none. */
  notes: Notes | undefined;
  proof: GithubProof | TeeProof;
}

export interface OpenedRecord {
  record: WitnessRecord;
  content: Buffer;
}

export function notesDigest(notes: Notes): Buffer {
  return sha256(sortedJson(notes));
}

function readNotes(value: unknown): Notes {
  const json = asObject(value, 'teegate');
  if (json.version !== 1) {
    fail('unsupported', `the record's version is ${quoted(json.version)}, and this release reads version 1`);
  }
  const { redirects, certificate } = requireOnly(json, ['version', 'redirects', 'certificate'], 'teegate');
  return {
    version: 1,
    redirects: asArray(redirects, 'redirects', MAX_REDIRECTS).map((url) => asString(url, 'a redirect')),
    certificate: certificate === null ? null : asString(certificate, 'certificate'),
  };
}

function readProof(json: JsonObject, notes: Notes | undefined): WitnessRecord['proof'] {
  if ('attestation' in json) {
    requireOnly(json, ['teegate', 'payload', 'attestation'], 'the record');
    // With `data` or `dependencies` it would be a gate's document.
    const attestation = requireOnly(
      asObject(json.attestation, 'attestation'),
      ['evidence', 'collateral'],
      'attestation',
    );
    asArray(attestation.evidence, 'attestation.evidence', 2);
    return { signer: 'tee', attestation, notes: notes ?? malformed('the record has evidence but no version') };
  }
  requireOnly(json, ['teegate', 'payload', 'pk_token', 'signature'], 'the record');
  return { signer: 'github', token: readPkToken(json.pk_token), message: readSignedMessage(json.signature) };
}

/** Reads a record without verifying it. */
export function parseRecord(bytes: Uint8Array, name: string): OpenedRecord {
  const text = decodeText(bytes)?.trim() ?? malformed('the record is not UTF-8 or UTF-16 text');
  const json = parseObject(text || malformed('the file is empty'), 'the record');
  const notes = optional(json.teegate, 'teegate', readNotes);
  if (!('payload' in json)) {
    const hint = 'evidence' in json || 'format' in json ? '; check an attestation with teegate verify' : '';
    malformed(`this is not a witness record, as it has no payload${hint}`);
  }
  const { payload, content } = readPayload(json.payload);
  return { record: { name, payload, notes, proof: readProof(json, notes) }, content };
}

/** A file that is too large is a malformed record, whereas a missing one is bad usage. */
export async function openRecord(path: string): Promise<OpenedRecord> {
  const bytes = await readBytes(path, MAX_RECORD_BYTES).catch((error: unknown) => {
    if (error instanceof TooLargeError) malformed(error.message);
    throw error;
  });
  return parseRecord(bytes, path);
}
