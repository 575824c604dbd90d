/** The files that verification flags name. A bad one is the user's mistake, not the evidence's. */

import { readdir, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { readBytes, readText, TooLargeError } from '../../disk/read.ts';
import { messageOf, readingFrom, UsageError } from '../../util/errors.ts';
import { readYaml } from '../../util/yaml.ts';
import { attempt, malformed } from '../../verify/core/fail.ts';
import { readSupply } from '../../verify/input/supplies.ts';
import { MAX_INPUT_BYTES } from '../../verify/input/types.ts';
import { parseCollateralFile } from '../../verify/intel/collateral.ts';
import { parsePolicies } from '../../verify/policy/several.ts';
import type { IntelCollateral, Policy } from '../../verify/types.ts';

const MAX_POLICY_BYTES = 2 ** 20;
const MAX_FOLDER_FILES = 1024;

/** Evidence that is too large is malformed evidence, whereas a missing file is bad usage. */
export async function readEvidenceFile(path: string): Promise<Uint8Array> {
  return readBytes(path, MAX_INPUT_BYTES).catch((error: unknown) => {
    if (error instanceof TooLargeError) malformed(error.message);
    throw error;
  });
}

/** Writes in place, so that the path may be a pipe or a device. */
export async function saveEvidence(path: string, evidence: object): Promise<void> {
  await writeFile(path, `${JSON.stringify(evidence, null, 2)}\n`).catch((cause: unknown) => {
    throw new UsageError(`cannot write ${path}: ${messageOf(cause)}`, { cause });
  });
}

/** A file holds one policy, or a list of them. */
export async function readPolicyFile(path: string): Promise<Policy[]> {
  const text = await readText(path, MAX_POLICY_BYTES);
  // Every value is read as text, or YAML would take hex such as 00e1 for a number.
  const { value } = readYaml(text, path);
  return readingFrom(path, () => {
    if (!value) throw new Error('the policy is empty');
    return parsePolicies(value);
  });
}

export async function readCollateralFile(path: string): Promise<IntelCollateral[]> {
  const text = await readText(path, MAX_INPUT_BYTES);
  return readingFrom(path, () => parseCollateralFile(text));
}

/** A folder may hold other things too, but must hold something of use. */
async function readFolder(folder: string): Promise<Uint8Array[]> {
  const names = await readdir(folder);
  if (names.length > MAX_FOLDER_FILES) throw new UsageError(`${folder} has more than ${MAX_FOLDER_FILES} files`);
  const files: Uint8Array[] = [];
  for (const path of names.sort().map((name) => join(folder, name))) {
    const entry = await stat(path).catch(() => undefined);
    if (!entry?.isFile() || entry.size > MAX_INPUT_BYTES) continue;
    const bytes = await readBytes(path, MAX_INPUT_BYTES);
    if (attempt(() => readSupply(bytes))) files.push(bytes);
    else if (/\/[^./][^/]*\.(pem|der|crt|cer|crl)$/i.test(path)) readingFrom(path, () => readSupply(bytes));
  }
  if (files.length === 0) throw new UsageError(`${folder} holds no certificates or CRLs, and no RIMs or OCSP answers`);
  return files;
}

export async function readCertificateFiles(paths: string[]): Promise<Uint8Array[]> {
  const files: Uint8Array[] = [];
  for (const path of paths) {
    if ((await stat(path).catch(() => undefined))?.isDirectory()) files.push(...(await readFolder(path)));
    else {
      const bytes = await readBytes(path, MAX_INPUT_BYTES);
      readingFrom(path, () => readSupply(bytes));
      files.push(bytes);
    }
  }
  return files;
}
