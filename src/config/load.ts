import { existsSync } from 'node:fs';
import { readText } from '../disk/read.ts';
import { UsageError } from '../util/errors.ts';
import { attestationServerLayer } from './attestation-server.ts';
import { type Environment, environmentLayer, withoutServiceLinks } from './environment.ts';
import { type ConfigLayer, isEmpty, layerOf } from './layer.ts';
import { resolveConfig } from './resolve.ts';
import type { Config } from './schema.ts';
import { yamlLayer } from './yaml.ts';

const MAX_CONFIG_BYTES = 2 ** 20;

/** Where sev-shim and attestation-server look when they are given no file. */
const DEFAULT_FILES = ['/mnt/ramdisk/shim.yml', 'config/config.toml', 'config.toml'];

async function fileLayers(path: string | undefined, environment: Environment): Promise<ConfigLayer[]> {
  const has = (prefix: string): boolean => Object.keys(environment).some((name) => name.startsWith(prefix));
  const file = path === undefined ? undefined : { path, source: await readText(path, MAX_CONFIG_BYTES) };
  if (file ? /\.toml$/i.test(file.path) : has('ATTESTATION_SERVER_')) {
    return [attestationServerLayer(file, environment)];
  }
  if (file) return [yamlLayer(file.source, file.path)];
  if (has('TEEGATE_')) return [];
  throw new UsageError('no config: pass -c FILE, or try "teegate demo"');
}

/** An empty name is refused, or the gate would start on its variables alone, without the file's guards. */
function chooseFile(path: string | undefined, environment: Environment): string | undefined {
  const { TEEGATE_CONFIG, ATTESTATION_SERVER_CONFIG_FILE } = environment;
  const names = Object.entries({ '-c': path, TEEGATE_CONFIG, ATTESTATION_SERVER_CONFIG_FILE });
  const [place, name] = names.find(([, value]) => value !== undefined) ?? [];
  if (place && isEmpty(name)) throw new UsageError(`${place}: it is empty; name the config file, or remove it`);
  return name ?? DEFAULT_FILES.find(existsSync);
}

/** Reads the file, then the environment over it, then `flags` (by setting name) over both. */
export async function loadConfig(
  path: string | undefined,
  variables: Environment = process.env,
  flags: Record<string, unknown> = {},
): Promise<Config> {
  const environment = withoutServiceLinks(variables);
  const chosen = chooseFile(path, environment);
  const given = Object.entries(flags).filter(([, value]) => value !== undefined);
  const layers = [
    ...(await fileLayers(chosen, environment)),
    environmentLayer(environment),
    layerOf(given.map(([name, value]) => ({ name, value, place: `--${name.replace('.', '-')}` }))),
  ];
  return resolveConfig(layers, chosen ?? 'environment');
}
