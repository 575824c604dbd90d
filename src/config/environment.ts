import { UsageError } from '../util/errors.ts';
import { editDistance, nearest } from '../util/text.ts';
import { type ConfigLayer, layerOf } from './layer.ts';
import { SETTINGS } from './schema.ts';

export type Environment = Record<string, string | undefined>;

/** `acme.http-port` is `TEEGATE_ACME_HTTP_PORT`. */
export function variableName(prefix: string, setting: string): string {
  return prefix + setting.toUpperCase().replace(/[.-]/g, '_');
}

/** As `NAME=value`: what Kubernetes sets for each service in the namespace, and Docker for each linked container. */
const LINKS = [
  /^[^=]+_PORT=(tcp|udp|sctp):\/\/(\d+(\.\d+){3}|\[[\da-f:.]+\]):\d+$/,
  /^[^=]+_PORT_\d+_(TCP|UDP|SCTP)[_=]/,
  /^[^=]+_SERVICE_(HOST|PORT)[_=]/,
  /^[^=]+_NAME=\/[\w.-]+\/[\w.-]+$/,
  /^[^=]+_ENV_\w/,
];

/** A service named teegate-metrics puts `TEEGATE_METRICS_PORT=tcp://10.0.0.1:9090` in every pod, which is no setting. */
export function withoutServiceLinks(environment: Environment): Environment {
  const entries = Object.entries(environment);
  return Object.fromEntries(entries.filter(([name, value]) => !LINKS.some((link) => link.test(`${name}=${value}`))));
}

/** Refuses a variable that is nearly a setting's, as a misspelt key is refused. Others with the prefix are left alone. */
export function refuseMisspelt(environment: Environment, prefix: string, known: string[]): void {
  for (const variable of Object.keys(environment)) {
    if (!variable.startsWith(prefix) || known.includes(variable)) continue;
    const meant = nearest(variable, known) ?? '';
    if (editDistance(variable.slice(0, 100).toUpperCase(), meant) <= 2) {
      throw new UsageError(`${variable}: unknown variable; did you mean ${meant}?`);
    }
  }
}

/** An empty variable leaves the file's value in force, so it cannot clear `paths` or a signer by accident. */
export function environmentLayer(environment: Environment): ConfigLayer {
  const entries = [...SETTINGS.keys()].map((name) => {
    const place = variableName('TEEGATE_', name);
    return { name, place, value: environment[place] };
  });
  refuseMisspelt(
    environment,
    'TEEGATE_',
    entries.map(({ place }) => place),
  );
  return layerOf(entries.filter(({ value }) => value !== undefined));
}
