/** The hash by which dstack names an app, in its event `compose-hash`. */
import { parseBounded } from '../util/json.ts';
import { isObject } from '../util/object.ts';
import { hash } from './events.ts';
import { type ImageFile, open, read, reject } from './source.ts';

const MAX_BYTES = 16 * 2 ** 20;
const EXPECTED = "expected dstack's app-compose.json, byte for byte as it is deployed";

/** dstack hashes the file as it is, so one that dstack itself could not read is refused and not tidied. */
export function composeHash(compose: ImageFile): string {
  const file = open(compose, 'the compose file');
  if (file.size > MAX_BYTES) reject(file, `expected at most ${MAX_BYTES} bytes, found ${file.size}`);
  const bytes = read(file, 0, file.size, 'the file');
  let manifest: unknown;
  try {
    manifest = parseBounded(bytes.toString());
  } catch (error) {
    if (error instanceof RangeError) reject(file, `${EXPECTED}, found JSON that ${error.message}`);
    reject(file, `${EXPECTED}, found a file that is not JSON in UTF-8 without a byte-order mark`);
  }
  if (!isObject(manifest) || !('runner' in manifest || 'docker_compose_file' in manifest)) {
    reject(file, `${EXPECTED}, found JSON with neither "runner" nor "docker_compose_file"`);
  }
  return hash('sha256', bytes).toString('hex');
}
