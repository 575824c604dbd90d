/** The hash by which dstack names an app, in its event `compose-hash`, and whether that hash fixes what runs. */
import { parseBounded } from '../util/json.ts';
import { isObject, type JsonObject } from '../util/object.ts';
import { quoted } from '../util/text.ts';
import { readYaml } from '../util/yaml.ts';
import { hash } from './events.ts';
import { type ImageFile, open, read, reject, type Source } from './source.ts';

const MAX_BYTES = 16 * 2 ** 20;
const EXPECTED = "expected dstack's app-compose.json, byte for byte as it is deployed";

/** dstack hashes the file as it is, so one that dstack itself could not read is refused and not tidied. */
function readApp(compose: ImageFile): { file: Source; bytes: Buffer; manifest: JsonObject } {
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
  return { file, bytes, manifest };
}

export function composeHash(compose: ImageFile): string {
  return hash('sha256', readApp(compose).bytes).toString('hex');
}

/**
 * Docker's images lie on the VM's disk, and are not hashed again at boot (dstack's dstack-prepare.sh). The host names
 * the KMS and the app's id, and a KMS gives every version of an app the same disk key (system_setup.rs).
 */
function keyGap({
  key_provider: provider,
  kms_enabled,
  local_key_provider_enabled,
  features,
}: JsonObject): string | undefined {
  const byFlag = kms_enabled || local_key_provider_enabled || [features].flat().includes('kms');
  if (!byFlag && (provider ?? 'none') === 'none') return undefined;
  return "it has a key provider, so other software may have had the disk's key and changed the images there";
}

function composeGap({ runner, docker_compose_file: text }: JsonObject, name: string): string | undefined {
  if (!/^(docker|nerdctl)-compose$/.test(String(runner)) || typeof text !== 'string') return 'it runs no Compose file';
  // Reading numbers also resolves `<<`, as Compose does.
  const { value } = readYaml(text, `${name} (docker_compose_file)`, { number: (number) => number });
  if (!isObject(value) || !isObject(value.services)) return 'its Compose file has no services';
  if ('include' in value) return 'its Compose file includes another';
  for (const [service, fields] of Object.entries(value.services)) {
    const { image, build, extends: base } = isObject(fields) ? fields : ({} as JsonObject);
    if (build || base || !/@sha256:[\da-f]{64}$/.test(String(image))) {
      return `the service ${quoted(service)} is not just an image that is named by its digest`;
    }
  }
  // Even with no encrypted variables, app-compose.sh exports the host's PCCS_URL.
  const variable = /\$\{?(\w+)/.exec(JSON.stringify(value).replaceAll('$$', ''))?.[1];
  return variable && `its Compose file reads the variable ${quoted(variable)}, which the hash does not hold`;
}

/** Refuses the usual ways in which an app depends on more than its hash. What its programs fetch cannot be seen. */
export function requireFixedApp(compose: ImageFile): void {
  const { file, manifest } = readApp(compose);
  const gap = keyGap(manifest) ?? composeGap(manifest, file.name);
  if (gap)
    reject(file, `its hash does not cover the workload: ${gap}. Change that, or leave out --pins-cover workload`);
}
