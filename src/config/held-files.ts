/**
 * The files that say whom the gate trusts. Each is read with the config and never again, so that the config digest can
 * cover its content, and whoever replaces it later changes nothing.
 */
import { type HeldFile, readText } from '../disk/read.ts';
import { heldFile } from './fields.ts';
import { valueAt } from './layer.ts';
import { type Config, SETTINGS } from './schema.ts';

const MAX_BYTES = 2 ** 20;

/** With the dotted name of its setting. */
export function heldFilesOf(config: Config): [name: string, file: HeldFile][] {
  const names = [...SETTINGS].flatMap(([name, { kind }]) => (kind === heldFile ? name : []));
  const ofEntries = (config.upstreams ?? []).flatMap((_, index) =>
    names.filter((name) => name.startsWith('upstream.')).map((name) => name.replace('.', `s.${index}.`)),
  );
  return [...names, ...ofEntries].flatMap((name): [string, HeldFile][] => {
    const file = valueAt(config, name.split('.')) as HeldFile | undefined;
    return file ? [[name, file]] : [];
  });
}

/**
 * A key set and the mTLS authorities rotate while a gate runs. They get no prompt or secret, but they decide who may
 * call under a secret, so they are held only where there is an owner.
 */
export async function holdFiles(config: Config): Promise<void> {
  const rotating = config.secrets['owner-public-key'] ? [] : [config.jwt['jwks-file'], config.mtls.ca];
  for (const [, file] of heldFilesOf(config))
    if (!rotating.includes(file)) file.text = await readText(file.path, MAX_BYTES);
}
