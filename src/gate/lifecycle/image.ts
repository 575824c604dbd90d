/** What the reference image's init needs: word that the gate serves, and with it the key of an encrypted model. */
import { createHash } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { findLockConflicts } from '../../config/conflicts.ts';
import type { Config } from '../../config/schema.ts';
import { type Secrets, secretNames, withSecrets } from '../../config/secrets.ts';
import { messageOf, UsageError } from '../../util/errors.ts';
import type { Lock } from '../core/lock.ts';

const MODEL_KEY = 'model-key';
const HEX_32_BYTES = /^[0-9a-f]{64}$/i;

export interface ImageOptions {
  /** Gets one line once the gate serves: the model's key in lower case, or nothing. */
  readyFile?: string;
  /** Of the key's text in lower case. With it the gate starts locked. */
  modelKeySha256?: string;
}

function checkOptions(config: Config, { readyFile, modelKeySha256: hash }: ImageOptions): void {
  if (readyFile === '') throw new UsageError('--ready-file: expected a path');
  if (hash === undefined) return;
  const [conflict] = findLockConflicts(config);
  const problem =
    (!HEX_32_BYTES.test(hash) && 'expected 64 hex digits') ||
    (!readyFile && 'it needs --ready-file, to which the key goes') ||
    (conflict && `${conflict.setting}: ${conflict.message}`) ||
    (secretNames(config).includes(MODEL_KEY) &&
      `secret:${MODEL_KEY} would send the model's key away; use another name`);
  if (problem) throw new UsageError(`--model-key-sha256: ${problem}`);
}

function checkModelKey(key: string | undefined, hash: string): void {
  const problem =
    (key === undefined && 'it is missing') ||
    (!HEX_32_BYTES.test(String(key)) && 'expected exactly 64 hex digits, as "openssl rand -hex 32" prints them') ||
    (createHash('sha256').update(String(key).toLowerCase()).digest('hex') !== hash.toLowerCase() &&
      "it is not the key that this image's model was encrypted with");
  if (problem) throw new Error(`the secret ${MODEL_KEY}: ${problem}`);
}

/** `undefined` for a gate that does not start locked. */
export function lockOf(config: Config, options: ImageOptions): Lock | undefined {
  checkOptions(config, options);
  const { modelKeySha256: hash } = options;
  const names = [...secretNames(config), ...(hash ? [MODEL_KEY] : [])].sort();
  function check(secrets: Secrets): void {
    withSecrets(config, secrets);
    if (hash) checkModelKey(secrets.get(MODEL_KEY), hash);
  }
  return names.length > 0 ? { names, check } : undefined;
}

/** One write, since the file may be a FIFO. */
export async function sayReady({ readyFile, modelKeySha256 }: ImageOptions, secrets: Secrets): Promise<void> {
  if (!readyFile) return;
  const key = modelKeySha256 ? String(secrets.get(MODEL_KEY)).toLowerCase() : '';
  await writeFile(readyFile, `${key}\n`, { mode: 0o600 }).catch((cause: unknown) => {
    throw new Error(`cannot write --ready-file: ${messageOf(cause)}`, { cause });
  });
}
