/** A template whose variable is unset leaves a setting empty. That must not take a guard away. */
import { isObject } from '../util/object.ts';
import { type ConfigLayer, holdsNothing, valueAt } from './layer.ts';
import { type Config, SETTINGS } from './schema.ts';

/** These do nothing until they are filled, so the heading alone says that a guard was meant. */
const SECTIONS = ['key-server', 'jwt', 'usage', 'mtls', 'dependencies', 'endorsements', 'secrets'];
const GUARDS = [...SETTINGS].filter(([, { guard }]) => guard).map(([name]) => name.split('.'));

function isNamed(values: unknown, path: PropertyKey[]): boolean {
  const parent = valueAt(values, path.slice(0, -1));
  return isObject(parent) && Object.hasOwn(parent, String(path.at(-1)));
}

/** The paths of the guards that a layer names although none gives them a value. `merged` has no defaults in it. */
export function findBlanks(layers: ConfigLayer[], merged: unknown, config: Config): PropertyKey[][] {
  const ofEntries = (config.upstreams ?? []).flatMap((_, index) =>
    GUARDS.filter(([section]) => section === 'upstream').map(([, key = '']) => ['upstreams', index, key]),
  );
  const settings = [...GUARDS, ...ofEntries].filter((path) => {
    const written = valueAt(merged, path);
    // `[]` is how one says that no key has been revoked yet.
    if (path[0] === 'revoked-keys' && Array.isArray(written)) return false;
    // A program's `undefined` leaves the default, which attests every GPU.
    if (path[1] === 'gpus' && layers.every(({ values }) => valueAt(values, path) === undefined)) return false;
    // Text such as "," or "{}" shows that it is empty only once it is parsed.
    const isBlank = written === undefined || holdsNothing(valueAt(config, path));
    return isBlank && layers.some(({ values }) => isNamed(values, path));
  });
  const sections = SECTIONS.map((name) => [name]).filter(
    (path) =>
      holdsNothing(valueAt(merged, path)) &&
      layers.some(({ values }) => isNamed(values, path) && holdsNothing(valueAt(values, path))),
  );
  return [...settings, ...sections];
}
