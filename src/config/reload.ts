import { isDeepStrictEqual } from 'node:util';
import { readsBodies } from './inference.ts';
import { setValue, valueAt } from './layer.ts';
import { type Config, SETTINGS } from './schema.ts';

/** The config in force after a reload, and the changed settings that wait for a restart. */
export function applyReload(current: Config, wanted: Config): { config: Config; ignored: string[] } {
  const config = { ...current };
  const ignored: string[] = [];
  // Whether bodies are read is settled at the start.
  const budgets = readsBodies(current) && readsBodies({ ...current, limits: wanted.limits });
  for (const [name, { reloads }] of SETTINGS) {
    const value = valueAt(wanted, name.split('.'));
    if (isDeepStrictEqual(value, valueAt(current, name.split('.')))) continue;
    if (reloads && (budgets || !name.startsWith('limits.tokens-'))) setValue(config, name, value);
    else ignored.push(name);
  }
  return { config, ignored };
}
