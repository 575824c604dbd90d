import { isDeepStrictEqual } from 'node:util';
import { upstreamsOf } from './inference.ts';
import { setValue, valueAt } from './layer.ts';
import { type Config, SETTINGS } from './schema.ts';

const addressesOf = (config: Config): unknown => upstreamsOf(config).map(({ url, socket }) => [url, socket]);

/** The config in force after a reload, and the changed settings that wait for a restart. */
export function applyReload(current: Config, wanted: Config): { config: Config; ignored: string[] } {
  const config = { ...current };
  const ignored: string[] = [];
  // Headers that are meant for another upstream must not go to this one, nor take the place of its own.
  const sameUpstream = !wanted.upstreams && isDeepStrictEqual(addressesOf(current), addressesOf(wanted));
  for (const [name, { reloads }] of SETTINGS) {
    const value = valueAt(wanted, name.split('.'));
    if (isDeepStrictEqual(value, valueAt(current, name.split('.')))) continue;
    const waits = !sameUpstream && name.startsWith('upstream.');
    if (reloads && !waits) setValue(config, name, value);
    else ignored.push(name);
  }
  return { config, ignored };
}
