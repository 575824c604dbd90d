import { UsageError } from '../util/errors.ts';
import { editDistance, nearest } from '../util/text.ts';
import { isEmpty, type Layer, layerOf } from './layer.ts';
import { SETTINGS } from './schema.ts';

export type Environment = Record<string, string | undefined>;

/** `acme.http-port` is `TEEGATE_ACME_HTTP_PORT`. */
export function variableName(prefix: string, setting: string): string {
  return prefix + setting.toUpperCase().replace(/[.-]/g, '_');
}

/**
 * Refuses a variable that is nearly a setting's, as a misspelt key is refused. Others with the prefix are left
 * alone: Kubernetes, for one, sets `TEEGATE_PORT` and `TEEGATE_SERVICE_HOST` for a service of that name.
 */
export function refuseMisspelt(environment: Environment, prefix: string, known: string[]): void {
  for (const variable of Object.keys(environment)) {
    if (!variable.startsWith(prefix) || known.includes(variable)) continue;
    const meant = nearest(variable, known) ?? '';
    if (editDistance(variable.slice(0, 100).toUpperCase(), meant) <= 2) {
      throw new UsageError(`${variable}: unknown variable; did you mean ${meant}?`);
    }
  }
}

/** An empty variable counts as unset, so that it cannot clear `paths` or a signer by accident. */
export function environmentLayer(environment: Environment): Layer {
  const entries = [...SETTINGS.keys()].map((name) => {
    const place = variableName('TEEGATE_', name);
    return { name, place, value: environment[place] };
  });
  refuseMisspelt(
    environment,
    'TEEGATE_',
    entries.map(({ place }) => place),
  );
  return layerOf(entries.filter(({ value }) => !isEmpty(value)));
}
