/** The two files that attestation-server's images carry. */
import { readBytes } from '../../disk/read.ts';
import { readingFrom, UsageError } from '../../util/errors.ts';
import { isObject } from '../../util/object.ts';
import { didYouMean } from '../../util/text.ts';
import { BUILD_FIELDS } from '../sigstore/signer.ts';
import { parseUrls } from './hosts.ts';
import { parseJsonFile } from './json.ts';

/** In attestation-server's order. The last has no counterpart in Fulcio's certificates. */
const FIELDS = [...BUILD_FIELDS, 'DeploymentEnvironment'] as const;
const MAX_FILE_BYTES = 64 * 1024;

export type BuildInfo = Partial<Record<(typeof FIELDS)[number], string>>;

async function readJson(path: string): Promise<unknown> {
  return parseJsonFile(await readBytes(path, MAX_FILE_BYTES), (problem) => new UsageError(`${path}: ${problem}`));
}

/** Reads `build-info.json`. Empty fields are left out. */
export async function readBuildInfo(path: string): Promise<BuildInfo> {
  const info = await readJson(path);
  if (!isObject(info)) throw new UsageError(`${path}: expected a JSON object of build fields`);
  for (const [key, value] of Object.entries(info)) {
    if (!FIELDS.some((field) => field === key)) {
      throw new UsageError(`${path}: unknown field "${key}"${didYouMean(key, FIELDS, String)}`);
    }
    if (typeof value !== 'string' && value !== null) throw new UsageError(`${path}: ${key} must be a quoted string`);
  }
  return Object.fromEntries(FIELDS.filter((field) => info[field]).map((field) => [field, info[field]]));
}

/** Reads `endorsements.json`, a JSON array of HTTPS URLs. */
export async function readEndorsementUrls(path: string): Promise<string[]> {
  const list = await readJson(path);
  return readingFrom(path, () => parseUrls(list).map((url) => url.href));
}
